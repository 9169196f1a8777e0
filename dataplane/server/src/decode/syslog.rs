//! One syslog message, of RFC 5424 or RFC 3164. Its text is kept byte for byte, and nothing is an error: what follows
//! neither form is all text.
//!
//! ```text
//! <PRI>1 TIME HOST APP PROCID MSGID [ID name="value"]… TEXT
//! <PRI>Mmm dd hh:mm:ss HOST APP[PROCID]: TEXT
//! ```

use logboom_model::{Labels, MetadataBuf, Timestamp};

use super::Sink;
use crate::json::line_text;

const SEVERITIES: [&str; 8] = ["emergency", "alert", "critical", "error", "warning", "notice", "info", "debug"];

const FACILITIES: [&str; 24] = [
    "kern", "user", "mail", "daemon", "auth", "syslog", "lpr", "news", "uucp", "cron", "authpriv", "ftp", "ntp",
    "audit", "alert", "clock", "local0", "local1", "local2", "local3", "local4", "local5", "local6", "local7",
];

/// The longest field of a header, which RFC 5424 allows for a host.
const MAX_FIELD_BYTES: usize = 255;

/// Decodes the messages of one sender.
pub struct Syslog {
    /// The labels of every message. They win over the header's.
    common: Labels,
    now: Timestamp,
    /// The host and the app of the last message, with their labels.
    stream: (String, String, Labels),
    metadata: MetadataBuf,
}

#[derive(Default)]
struct Message<'a> {
    time: Option<Timestamp>,
    host: &'a str,
    app: &'a str,
    text: &'a [u8],
}

impl Syslog {
    /// A message gets `now` unless its own time names the year and the zone.
    pub fn new(common: &Labels, now: Timestamp) -> Self {
        let stream = (String::new(), String::new(), common.clone());
        Self { common: common.clone(), now, stream, metadata: MetadataBuf::default() }
    }

    /// Hands over one message: its host and app as labels, and the rest of its header as metadata.
    pub fn decode(&mut self, frame: &[u8], sink: &mut impl Sink) {
        let metadata = &mut self.metadata;
        metadata.clear();
        let mut message = Message { text: frame, ..Message::default() };
        if let Some((priority, rest)) = priority(frame) {
            message = modern(rest, metadata).unwrap_or_else(|| {
                metadata.clear();
                traditional(rest, metadata)
            });
            metadata.set("facility", FACILITIES[priority / 8]);
            metadata.set("severity", SEVERITIES[priority % 8]);
        }
        let Message { time, host, app, text } = message;
        if self.stream.0 != host || self.stream.1 != app {
            let named = [("host", host), ("app", app)].into_iter().filter(|(_, value)| !value.is_empty());
            self.stream = (host.into(), app.into(), self.common.iter().chain(named).collect());
        }
        sink(&self.stream.2, time.unwrap_or(self.now), text, metadata);
    }
}

fn priority(frame: &[u8]) -> Option<(usize, &[u8])> {
    let rest = frame.strip_prefix(b"<")?;
    let end = rest.iter().take(4).position(|byte| *byte == b'>')?;
    let priority = str::from_utf8(&rest[..end]).ok()?.parse().ok()?;
    (priority < FACILITIES.len() * SEVERITIES.len()).then(|| (priority, &rest[end + 1..]))
}

/// Takes printable text up to one of `ends`, which is left, or up to the end.
fn name<'a>(rest: &mut &'a [u8], ends: &[u8]) -> Option<&'a str> {
    let length = rest.iter().take(MAX_FIELD_BYTES + 1).take_while(|byte| !ends.contains(byte)).count();
    let text = str::from_utf8(rest.split_off(..length)?).ok()?;
    ((1..=MAX_FIELD_BYTES).contains(&length) && !text.contains(char::is_control)).then_some(text)
}

/// Takes a field and the space after it. `-` is an empty one.
fn field<'a>(rest: &mut &'a [u8]) -> Option<&'a str> {
    let text = name(rest, b" ")?;
    rest.split_off_first();
    Some(if text == "-" { "" } else { text })
}

fn rfc_3339(text: &str) -> Option<Timestamp> {
    text.parse::<jiff::Timestamp>().ok()?.as_nanosecond().try_into().ok().map(Timestamp)
}

fn modern<'a>(rest: &'a [u8], metadata: &mut MetadataBuf) -> Option<Message<'a>> {
    let rest = &mut rest.strip_prefix(b"1 ")?;
    let time = match field(rest)? {
        "" => None,
        time => Some(rfc_3339(time)?),
    };
    let (host, app) = (field(rest)?, field(rest)?);
    for (name, value) in [("procid", field(rest)?), ("msgid", field(rest)?)] {
        if !value.is_empty() {
            metadata.set(name, value);
        }
    }
    match rest.strip_prefix(b"-") {
        Some(after) => *rest = after,
        None => elements(rest, metadata)?,
    }
    let text = if rest.is_empty() { rest } else { rest.strip_prefix(b" ")? };
    Some(Message { time, host, app, text: text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text) })
}

/// Takes structured data. The parameter `b` of the element `a` becomes the metadata `a_b`.
fn elements(rest: &mut &[u8], metadata: &mut MetadataBuf) -> Option<()> {
    loop {
        *rest = rest.strip_prefix(b"[")?;
        let id = name(rest, b" ]")?;
        while *rest.split_off_first()? == b' ' {
            let key = name(rest, b"= ]")?;
            *rest = rest.strip_prefix(b"=\"")?;
            let mut value = Vec::new();
            loop {
                match (*rest.split_off_first()?, rest.first()) {
                    (b'"', Some(b' ' | b']')) => break,
                    (b'\\', Some(b'"' | b'\\' | b']')) => value.extend(rest.split_off_first()),
                    (byte, _) => value.push(byte),
                }
            }
            metadata.set(&format!("{id}_{key}"), &line_text(&value));
        }
        if !rest.starts_with(b"[") {
            return Some(());
        }
    }
}

/// RFC 3164 only describes what senders did, so each part may be missing. Without a time, there is no host.
fn traditional<'a>(rest: &'a [u8], metadata: &mut MetadataBuf) -> Message<'a> {
    let mut message = Message { text: rest, ..Message::default() };
    if let Some((time, mut rest)) = traditional_time(rest) {
        (message.time, message.text) = (time, rest);
        if tag(rest).is_none()
            && let Some(host) = field(&mut rest)
        {
            (message.host, message.text) = (host, rest);
        }
    }
    if let Some((app, procid, text)) = tag(message.text) {
        (message.app, message.text) = (app, text);
        procid.into_iter().for_each(|procid| metadata.set("procid", procid));
    }
    message
}

fn traditional_time(mut rest: &[u8]) -> Option<(Option<Timestamp>, &[u8])> {
    const FORM: &[u8] = b"Aaa _0 00:00:00 ";
    let fits = |(form, byte): (&u8, &u8)| match form {
        b'A' | b'a' => byte.is_ascii_alphabetic(),
        b'_' => byte.is_ascii_digit() || *byte == b' ',
        b'0' => byte.is_ascii_digit(),
        _ => byte == form,
    };
    match rest.split_at_checked(FORM.len()) {
        Some((time, after)) if FORM.iter().zip(time).all(fits) => Some((None, after)),
        _ => Some((Some(rfc_3339(field(&mut rest)?)?), rest)),
    }
}

/// Splits `app[procid]: text`. The colon must end its word, so that an IPv6 address or a URL is no tag.
fn tag(mut rest: &[u8]) -> Option<(&str, Option<&str>, &[u8])> {
    let (app, mut procid) = (name(&mut rest, b" [:")?, None);
    if let Some(mut inside) = rest.strip_prefix(b"[") {
        procid = Some(name(&mut inside, b" ]")?);
        rest = inside.strip_prefix(b"]")?;
    }
    match rest {
        [b':', b' ', text @ ..] => Some((app, procid, text)),
        [b':', text @ ..] if text.is_empty() || procid.is_some() => Some((app, procid, text)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::samples::{Damage, collect, seeded};
    use super::*;

    const FULL: &str = r#"<165>1 1970-01-01T01:00:01.5+01:00 db1 pay 42 ID7 [a@1 b="\"\]\n" c=""][d] sent "#;

    /// Writes `labels time metadata|text`, without the facility and the common label.
    fn decode(frame: &[u8]) -> String {
        let mut syslog = Syslog::new(&Labels::from_iter([("job", "s")]), Timestamp(7));
        let entries = collect(|mut sink| {
            syslog.decode(b"<0>1 - earlier earlier 1 1 -", &mut |_: &Labels, _, _: &[u8], _: &MetadataBuf| {});
            syslog.decode(frame, &mut sink);
            Ok(())
        });
        let [entry] = &entries.unwrap()[..] else { panic!("not one entry") };
        assert!(frame.ends_with(&entry.line) && entry.labels.get("job") == Some("s"));
        let pairs = entry.labels.iter().filter(|(name, _)| *name != "job").chain(entry.metadata.iter());
        let pairs: String = pairs.map(|(name, value)| format!(" {name}={value}")).collect();
        format!("{}{pairs}|{}", entry.timestamp.0, entry.line.escape_ascii())
    }

    #[test]
    fn headers_become_labels_and_metadata_and_the_text_stays_as_it_is() {
        let user = "facility=user severity=notice";
        let full = r#"app=pay host=db1 a_1_b="]\n a_1_c= facility=local4 msgid=ID7 procid=42 severity=notice|sent "#;
        for (frame, want) in [
            (FULL.as_bytes(), format!("1500000000 {full}")),
            (b"<13>1 - - - - - -", format!("7 {user}|")),
            (b"<13>1 - h - - - - \xef\xbb\xbf \xff", format!("7 host=h {user}| \\xff")),
            (b"<13>1 - h a 1 - [open", format!("7 {user}|1 - h a 1 - [open")),
            (
                b"<34>Oct  1 22:14:15 h su[9]: [a b] x",
                "7 app=su host=h facility=auth procid=9 severity=critical|[a b] x".into(),
            ),
            (b"<13>Oct 11 22:14:15 su: x", format!("7 app=su {user}|x")),
            (b"<13>Oct 11 22:14:15 fe80::1 no tag", format!("7 host=fe80::1 {user}|no tag")),
            (b"<13>1970-01-01T00:00:01Z h cron: x", format!("1000000000 app=cron host=h {user}|x")),
            (b"<13>just text", format!("7 {user}|just text")),
            (b"<192>x", "7|<192>x".into()),
            (b"no priority: x", "7|no priority: x".into()),
        ] {
            assert_eq!(decode(frame), want);
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_damaged_message_is_still_one_entry(damage in Damage::any()) {
            for frame in [FULL, "<34>Oct  1 22:14:15 h su[9]: x"] {
                decode(&damage.apply(frame.into()));
            }
        }
    }
}
