//! All YAML goes through here, because `serde_yaml` is no longer maintained and may have to be replaced.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Code, Error, Result};

/// No key is longer, and comparing names takes time by the product of their lengths.
const MAX_COMPARED_CHARS: usize = 64;

/// The text of a file: UTF-8, or UTF-16 as Windows saves it.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => {
            return str::from_utf8(bytes).map(String::from).map_err(|error| {
                let line = bytes[..error.valid_up_to()].split(|byte| *byte == b'\n').count();
                Error::invalid(format!("line {line} is not UTF-8; save the file as UTF-8"))
            });
        }
    };
    let (pairs, rest) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok();
    text.filter(|text| rest.is_empty() && !text.contains('\0'))
        .ok_or_else(|| Error::invalid("it is neither UTF-8 nor UTF-16; save the file as UTF-8"))
}

/// Parses one document. An empty one is an empty map. Errors name the key, the line and the column, and for an unknown
/// key or choice, the nearest known one.
pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let value = serde_yaml::from_str(text).map_err(|error| explain(&error, text))?;
    // Of a repeated name in a map, such as that of a tenant, serde keeps the last without a word.
    match serde_yaml::from_str::<serde_yaml::Value>(text) {
        Err(error) if error.to_string().contains("duplicate entry") => Err(explain(&error, text)),
        _ => Ok(value),
    }
}

/// Renders one document.
pub fn render<T: Serialize>(value: &T) -> Result<String> {
    serde_yaml::to_string(value).map_err(|error| Error::new(Code::Internal, error.to_string()))
}

fn explain(error: &serde_yaml::Error, text: &str) -> Error {
    let mut message = error.to_string();
    if error.location().is_some() && !message.contains(" at line ") {
        message.push_str(" at line 1 column 1");
    }
    let message = with_nearest(&message).or_else(|| in_plain_words(&message)).unwrap_or(message);
    let hint = text.lines().zip(1..).find_map(|(line, number)| Some(format!("; line {number} {}", pasted(line)?)));
    Error::invalid(message + &hint.unwrap_or_default())
}

/// What a line has that came with copying it, and that an editor hardly shows.
fn pasted(line: &str) -> Option<&'static str> {
    let indented = line.trim_start_matches(' ');
    match line {
        _ if line.starts_with("```") => Some("is a Markdown fence: remove it"),
        _ if indented.starts_with('\t') => Some("is indented with a tab: use spaces"),
        _ if indented.starts_with('\u{a0}') || line.contains(":\u{a0}") => {
            Some("has a no-break space: use a plain one")
        }
        _ => None,
    }
}

/// Rewrites serde's "invalid type: string "a", expected struct B", without the value, which may be a misplaced secret.
fn in_plain_words(message: &str) -> Option<String> {
    let (key, rest) = message.split_once("invalid type: ")?;
    let (wanted, place) = rest.rsplit_once(", expected ")?.1.split_once(" at line ")?;
    let wanted = match wanted {
        "u8" | "u16" | "u32" | "u64" | "usize" => "a whole number from 0 up, without quotes",
        "f64" => "a number, without quotes",
        "a boolean" => "true or false, without quotes",
        "a sequence" => "a list, as in [a, b]",
        _ if wanted == "a map" || wanted.starts_with("struct ") => "keys with values, as in {key: value}",
        _ => wanted,
    };
    Some(format!("{key}expected {wanted} at line {place}"))
}

/// Rewrites serde's "unknown field `a`, expected one of `b`, `c` at line 1 column 2", which it gives only as text.
fn with_nearest(message: &str) -> Option<String> {
    let (unknown, rest) = message.rsplit_once("`, expected ")?;
    let (_, given) = unknown.split_once("unknown field `").or_else(|| unknown.split_once("unknown variant `"))?;
    let (list, place) = rest.rsplit_once('`')?;
    let known: Vec<_> = list.split('`').skip(1).step_by(2).collect();
    let plain = |name: &str| -> String {
        name.chars().filter(char::is_ascii_alphanumeric).take(MAX_COMPARED_CHARS).collect::<String>().to_lowercase()
    };
    let likeness = |name: &str| strsim::jaro_winkler(&plain(given), &plain(name));
    let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))?;
    Some(format!("{unknown}`{place}; the nearest known one is `{nearest}` (all: {})", known.join(", ")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::agent::Agent;
    use crate::{Settings, Topology};

    #[test]
    fn an_unknown_key_is_refused_with_its_line_and_the_nearest_known_one() {
        let settings = |text| parse::<Settings>(text).map(drop);
        let agent = |text| parse::<Agent>(text).map(drop);
        let topology = |text| parse::<Topology>(text).map(drop);
        for (outcome, line, nearest) in [
            (settings("retention:\n  maxSize: 1Gi\n  perod: 1d"), 3, "period"),
            (settings("# mine\nRetension: {}"), 2, "retention"),
            (settings("limits:\n  max_line_size: 1"), 2, "maxLineSize"),
            (settings("limit: {}"), 1, "limits"),
            (settings("disk: {reserved: 1}"), 1, "reserve"),
            (settings("retry:\n  jitter: ful"), 2, "full"),
            (agent("client:\n  url: x"), 2, "urls"),
            (agent("configs:\n  a:\n    files:\n      path: [x]"), 4, "paths"),
            (agent("configs:\n  a:\n    stages:\n    - multilne: {}"), 4, "multiline"),
            (topology("cluster: a\nreplication: 1"), 2, "replicationFactor"),
            (topology("members:\n- name: a\n  rol: store"), 3, "role"),
            (topology("members:\n- name: a\n  state: draining"), 3, "Draining"),
        ] {
            let message = outcome.unwrap_err().message;
            assert!(message.contains(&format!("at line {line} ")), "{message}");
            assert!(message.contains(&format!("the nearest known one is `{nearest}`")), "{message}");
        }
    }

    #[test]
    fn other_mistakes_are_named_in_plain_words_with_their_line() {
        for (text, want) in [
            ("retention:\n  maxSize: 1Gi\n  period: soon", "retention.period: \"soon\" is not a duration"),
            ("retention:\n  maxSize: 1Gi\n  period: soon", "at line 3 "),
            (
                "retention: {maxDiskPercent: '90'}",
                "maxDiskPercent: expected a whole number from 0 up, without quotes at",
            ),
            ("retry: me:secret", "retry: expected keys with values, as in {key: value} at line 1 column 8"),
            ("tenants:\n  a: {}\n  a: {}", "tenants: duplicate entry with key \"a\""),
            ("retry:\n\tmin: 1s", "line 2 is indented with a tab"),
            ("retry:\n  min:\u{a0}1s", "line 2 has a no-break space"),
            ("```yaml\nretry: {}\n```", "line 1 is a Markdown fence"),
        ] {
            let message = parse::<Settings>(text).unwrap_err().message;
            assert!(message.contains(want), "{text}: {message}");
        }
    }

    #[test]
    fn files_are_utf_8_or_utf_16_and_others_are_refused() {
        for text in ["a: é\r\n", "\u{feff}a: é"] {
            for unit in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_eq!(decode(&text.encode_utf16().flat_map(unit).collect::<Vec<_>>()).unwrap(), text);
            }
            assert_eq!(decode(text.as_bytes()).unwrap(), text);
        }
        for (bytes, want) in [(&b"a: 1\nb: caf\xe9"[..], "line 2"), (b"\xff\xfea", "UTF-8"), (b"a\0\0\0", "UTF-8")] {
            assert!(decode(bytes).unwrap_err().message.contains(want), "{bytes:?}");
        }
    }
}
