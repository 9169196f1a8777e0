//! Finds the level of an entry. This runs for every line, so nothing here allocates, and the look into a line is bounded.

use std::sync::LazyLock;

use aho_corasick::{AhoCorasick, MatchKind};
use logboom_model::Metadata;
use logboom_model::text::Quoted;
use memchr::memchr2;

/// The names of the labels, metadata and fields that hold a level, best first.
pub const LEVEL_FIELDS: [&str; 9] =
    ["level", "LEVEL", "Level", "severity", "SEVERITY", "Severity", "lvl", "LVL", "Lvl"];

/// How much of a line is searched. Loggers write the level before the message, or soon after it.
const SEARCHED_BYTES: usize = 2048;

const UNKNOWN: &str = "unknown";

/// What counts as a level in running text. Other spellings, such as `information`, are too often ordinary words.
const WORDS: [&str; 9] = ["info", "error", "err", "warn", "warning", "debug", "trace", "fatal", "critical"];

const PREFIX_BYTES: usize = 3;

/// The beginnings of [`WORDS`], in every mix of cases: a search that is told to ignore case does not use SIMD.
static WORD_PREFIXES: LazyLock<AhoCorasick> = LazyLock::new(|| {
    let cased = |word: &str, capitals: u8| -> [u8; PREFIX_BYTES] {
        std::array::from_fn(|at| word.as_bytes()[at] ^ ((capitals >> at & 1) * (b'a' - b'A')))
    };
    let prefixes = WORDS.iter().flat_map(|word| (0..1 << PREFIX_BYTES).map(move |capitals| cased(word, capitals)));
    let prefixes = std::collections::BTreeSet::from_iter(prefixes);
    AhoCorasick::builder().match_kind(MatchKind::LeftmostFirst).build(prefixes).expect("a few short patterns")
});

/// The usual name of a level. What is no known level passes through.
pub fn normalised(value: &str) -> &str {
    recognised(value.as_bytes()).unwrap_or(value)
}

/// The value of the best of [`LEVEL_FIELDS`].
pub fn in_pairs<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> Option<&'a str> {
    let ranked = pairs.filter_map(|(name, value)| Some((LEVEL_FIELDS.iter().position(|field| *field == name)?, value)));
    ranked.filter(|(_, value)| !value.is_empty()).min().map(|(_, value)| normalised(value))
}

/// A level field, or else OpenTelemetry's severity.
#[inline]
pub fn in_metadata(metadata: Metadata<'_>) -> Option<&str> {
    if metadata.is_empty() {
        return None;
    }
    let get = |wanted| metadata.iter().find_map(|(name, value)| (name == wanted).then_some(value));
    let numbered = |number: &str| {
        let group = number.parse::<usize>().ok()?.checked_sub(1)? / 4;
        ["trace", "debug", "info", "warn", "error", "fatal"].get(group).copied()
    };
    in_pairs(metadata.iter())
        .or_else(|| get("severity_number").map(|number| numbered(number).unwrap_or(UNKNOWN)))
        .or_else(|| recognised(get("severity_text")?.as_bytes()))
}

/// A level field of a JSON or logfmt line, or else the first word that is a level.
pub fn in_line(line: &[u8]) -> &'static str {
    let head = &line[..line.len().min(SEARCHED_BYTES)];
    let field = if head.trim_ascii_start().starts_with(b"{") { in_json(head) } else { in_logfmt(head) };
    field.or_else(|| in_words(line, head)).unwrap_or(UNKNOWN)
}

fn recognised(value: &[u8]) -> Option<&'static str> {
    let mut buffer = [0; "information".len()];
    let lower = buffer.get_mut(..value.len())?;
    lower.iter_mut().zip(value).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
    Some(match &*lower {
        b"info" | b"inf" | b"information" => "info",
        b"error" | b"err" => "error",
        b"warn" | b"wrn" | b"warning" => "warn",
        b"debug" | b"dbg" => "debug",
        b"trace" | b"trc" => "trace",
        b"fatal" => "fatal",
        b"critical" => "critical",
        _ => return None,
    })
}

/// Looks at the strings of the object and of the objects directly in it.
fn in_json(mut rest: &[u8]) -> Option<&'static str> {
    let mut depth = 0;
    loop {
        let byte = *rest.split_off_first()?;
        match byte {
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            b'"' => {
                let key;
                Quoted { raw: key, rest, .. } = Quoted::read(rest)?;
                if depth <= 2
                    && LEVEL_FIELDS.iter().any(|field| field.as_bytes() == key)
                    && let Some(value) = rest.trim_ascii_start().strip_prefix(b":")
                    && let Some(value) = value.trim_ascii_start().strip_prefix(b"\"")
                    && let Some(level) = recognised(Quoted::read(value)?.raw)
                {
                    return Some(level);
                }
            }
            _ => {}
        }
    }
}

fn in_logfmt(mut rest: &[u8]) -> Option<&'static str> {
    loop {
        let (before, after) = rest.split_at(memchr::memchr(b'=', rest)?);
        let is_level = LEVEL_FIELDS.iter().any(|field| {
            before.strip_suffix(field.as_bytes()).is_some_and(|lead| lead.last().is_none_or(u8::is_ascii_whitespace))
        });
        let value;
        (value, rest) = match &after[1..] {
            [b'"', text @ ..] => Quoted::read(text).map(|string| (string.raw, string.rest))?,
            text => text.split_at(memchr2(b' ', b'\t', text).unwrap_or(text.len())),
        };
        if is_level && let Some(level) = recognised(value.trim_ascii_end()) {
            return Some(level);
        }
    }
}

/// A word must stand alone, so that a path, a file name or an identifier does not count. It begins within `head`.
fn in_words(line: &[u8], head: &[u8]) -> Option<&'static str> {
    WORD_PREFIXES.find_iter(head).find_map(|prefix| {
        let (before, rest) = line.split_at(prefix.start());
        let opens = match before {
            // The end of a colour code.
            [] | [.., b'0'..=b'9', b'm'] => true,
            [.., byte] => b" \t\n[({<\"'=|".contains(byte),
        };
        let stands = |word: &&&str| {
            rest.split_at_checked(word.len()).is_some_and(|(found, after)| {
                found.eq_ignore_ascii_case(word.as_bytes())
                    && after.first().is_none_or(|byte| b" \t\r\n])}>\"':,!|\x1b".contains(byte))
            })
        };
        recognised(opens.then(|| WORDS.iter().find(stands))??.as_bytes())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_beats_a_word_and_the_first_word_beats_later_ones() {
        for (line, want) in [
            (r#"{"msg":"an error \"level\":\"info\" \\","level":"WARNING"}"#, "warn"),
            (r#" { "log" : { "Severity" : "dbg" } }"#, "debug"),
            (r#"{"a":{"b":{"level":"dbg"}},"lvl":"inf"}"#, "info"),
            (r#"{"a":[{"level":"dbg"}],"msg":"level","level":30}"#, "unknown"),
            (r#"{"level":"notice","msg":"fatal: no disk"}"#, "fatal"),
            (r#"{"level":"wrn"#, "unknown"),
            (r#"{"msg":"\"#, "unknown"),
            (r#"msg="an error level=info" level=wrn"#, "warn"),
            ("error sublevel=dbg url=/?level=dbg lvl=\"TRC\"", "trace"),
            ("error level=dbg\r", "debug"),
            ("2025-06-15 12:00:00,123 INFO retrying after error", "info"),
            ("[Sun Dec 04] [eRRor] mod_jk", "error"),
            ("WARNING:root:low disk", "warn"),
            ("\x1b[31mCRITICAL\x1b[0m down", "critical"),
            ("GET /error 200 terror error.log trace_id=1 information errors", "unknown"),
            ("err", "error"),
            ("=", "unknown"),
            ("", "unknown"),
        ] {
            assert_eq!(in_line(line.as_bytes()), want, "{line}");
        }
    }

    #[test]
    fn only_the_head_of_a_line_is_searched_and_its_end_cuts_no_word() {
        let at = |column: usize, word: &str| in_line(format!("{}{word}", " ".repeat(column)).as_bytes());
        assert_eq!(at(SEARCHED_BYTES - 3, "warning"), "warn");
        assert_eq!(at(SEARCHED_BYTES - 3, "errand"), "unknown");
        assert_eq!(at(SEARCHED_BYTES, "error"), "unknown");
    }
}
