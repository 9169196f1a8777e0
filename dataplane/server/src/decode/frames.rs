//! Cuts the bytes of a TCP connection into messages: at each newline or, for syslog, by a length before each (RFC 6587).

use logboom_model::{Labels, MetadataBuf, Timestamp};

use super::Sink;
use super::syslog::Syslog;

/// The most digits of a length.
const MAX_LENGTH_DIGITS: usize = 9;

/// Describes a body that is made of messages, one after another.
#[derive(Debug, Clone)]
pub struct Messages {
    /// The length of each.
    pub lengths: Vec<usize>,
    /// Otherwise each is a plain line.
    pub is_syslog: bool,
    /// What the [`Framer`] was given. A longer message may lack its end, so it is left whole for admission to refuse.
    pub max_bytes: usize,
    /// The listener's.
    pub labels: Labels,
    /// The time of receipt.
    pub now: Timestamp,
}

impl Messages {
    /// Hands over an entry for each message of `body`.
    pub fn decode(&self, mut body: &[u8], sink: &mut impl Sink) {
        let (mut syslog, no_metadata) = (Syslog::new(&self.labels, self.now), MetadataBuf::default());
        for message in self.lengths.iter().map_while(|length| body.split_off(..*length)) {
            if self.is_syslog && message.len() <= self.max_bytes {
                syslog.decode(message, sink);
            } else {
                sink(&self.labels, self.now, message, &no_metadata);
            }
        }
    }
}

/// Finds the messages of one connection, whose bytes come in any pieces.
#[derive(Debug)]
pub struct Framer {
    /// Whether a message may begin with its length.
    counts_octets: bool,
    /// The rest of a message that was too long.
    skipping: Option<End>,
}

/// Where a message ends.
#[derive(Debug, Clone, Copy)]
enum End {
    AtNewline,
    After(usize),
}

impl End {
    /// The length of the message, and that with its delimiter, if all of it is in `bytes`.
    fn within(self, bytes: &[u8]) -> Option<(usize, usize)> {
        match self {
            Self::AtNewline => memchr::memchr(b'\n', bytes).map(|at| (at, at + 1)),
            Self::After(length) => (length <= bytes.len()).then_some((length, length)),
        }
    }
}

impl Framer {
    /// For lines: every byte but the newlines is kept, and an empty line is a message.
    pub fn lines() -> Self {
        Self { counts_octets: false, skipping: None }
    }

    /// For syslog: a message loses the line break at its end, and an empty one is none.
    pub fn syslog() -> Self {
        Self { counts_octets: true, skipping: None }
    }

    /// Gives each message that is complete in `bytes`, and returns how many bytes it is done with. A message of more
    /// than `max_bytes` is given as soon as more than that has come, perhaps without its end, which is then skipped.
    /// If the connection has `ended`, what is left counts as a message.
    pub fn split(&mut self, bytes: &[u8], max_bytes: usize, ended: bool, mut take: impl FnMut(&[u8])) -> usize {
        let mut rest = bytes;
        while !rest.is_empty() {
            let skipped = self.skipping.take();
            let (end, text) = skipped.map_or_else(|| self.begin(rest), |end| (end, rest));
            let (length, used) = match end.within(text) {
                Some(found) => found,
                None if skipped.is_some() || ended || text.len() > max_bytes => {
                    self.skipping =
                        Some(if let End::After(length) = end { End::After(length - text.len()) } else { end });
                    (text.len(), text.len())
                }
                None => break,
            };
            if skipped.is_none() {
                self.trimmed(&text[..length], max_bytes).into_iter().for_each(&mut take);
            }
            rest = &text[used..];
        }
        bytes.len() - rest.len()
    }

    /// Reads `LENGTH <`, if that is how `bytes` begin.
    fn begin<'a>(&self, bytes: &'a [u8]) -> (End, &'a [u8]) {
        let digits = bytes.iter().take(MAX_LENGTH_DIGITS).take_while(|byte| byte.is_ascii_digit()).count();
        if self.counts_octets && digits > 0 && bytes[digits..].starts_with(b" <") {
            let length = bytes[..digits].iter().fold(0, |length, digit| length * 10 + usize::from(digit - b'0'));
            return (End::After(length), &bytes[digits + 1..]);
        }
        (End::AtNewline, bytes)
    }

    fn trimmed<'a>(&self, message: &'a [u8], max_bytes: usize) -> Option<&'a [u8]> {
        if !self.counts_octets || message.len() > max_bytes {
            return Some(message);
        }
        let message = message.strip_suffix(b"\n").unwrap_or(message);
        Some(message.strip_suffix(b"\r").unwrap_or(message)).filter(|message| !message.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAX_BYTES: usize = 12;

    /// The messages, with `!` for one that is too long, when `text` comes `piece` bytes at a time.
    fn messages(mut framer: Framer, text: &str, piece: usize) -> String {
        let (mut buffer, mut found) = (Vec::new(), Vec::new());
        for bytes in text.as_bytes().chunks(piece).chain([&[][..]]) {
            buffer.extend(bytes);
            let used = framer.split(&buffer, MAX_BYTES, bytes.is_empty(), |message| {
                found.push(if message.len() > MAX_BYTES { "!".into() } else { message.escape_ascii().to_string() });
            });
            buffer.drain(..used);
            assert!(buffer.len() <= MAX_BYTES + MAX_LENGTH_DIGITS + 1);
        }
        found.join("|")
    }

    #[test]
    fn messages_do_not_depend_on_how_the_bytes_arrive() {
        let [lines, syslog] = [Framer::lines, Framer::syslog];
        for (framer, text, want) in [
            (lines, "a\r\n\n3 <b\nlast", r"a\r||3 <b|last"),
            (lines, "twelve bytes\nthirteen byte\nfar more than twice too long\nok\n", "twelve bytes|!|!|ok"),
            (syslog, "<1>a\r\n\n6 <1>b\nc5 <1>d\n7 days\n", r"<1>a|<1>b\nc|<1>d|7 days"),
            (syslog, "30 <1>with a\nnewline and too long4 <1>a", "!|<1>a"),
            (syslog, "0 <1>a\n9 <1>cut", "<1>a|<1>cut"),
        ] {
            for piece in 1..=text.len() {
                assert_eq!(messages(framer(), text, piece), want, "{piece} bytes at a time");
            }
        }
    }
}
