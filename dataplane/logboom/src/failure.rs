//! How a command fails: what it shows, and its exit status.

use std::process::ExitCode;

use logboom_model::{Code, Error};
use unicode_width::UnicodeWidthStr;

use crate::output::harmless;

/// How much of a long query is shown on either side of its mistake.
const EXCERPT_CHARS: usize = 50;

/// The exit status of a client command. A member or an agent fails with 1.
pub fn status(error: &anyhow::Error) -> ExitCode {
    ExitCode::from(match error.downcast_ref::<Error>().map(|error| error.code) {
        Some(Code::Invalid | Code::NotFound | Code::TooLarge) => 2,
        Some(Code::Unavailable | Code::Busy | Code::Timeout) => 3,
        Some(Code::Unauthenticated | Code::Forbidden) => 4,
        _ => 1,
    })
}

/// Adds to a node's syntax error the line of `query` that it is in, and a caret.
pub fn point_at(query: &str, error: Error) -> Error {
    match excerpt(query, &error.message) {
        Some(excerpt) => Error { message: format!("{}\n{excerpt}", error.message), ..error },
        None => error,
    }
}

fn excerpt(query: &str, message: &str) -> Option<String> {
    let (line, rest) = message.split_once("parse error at line ")?.1.split_once(", col ")?;
    let (line, column) = (line.parse::<usize>().ok()?, rest.split_once(':')?.0.parse::<usize>().ok()?);
    let text: Vec<_> = query.split('\n').nth(line.checked_sub(1)?)?.trim_end_matches('\r').chars().collect();
    let at = column.checked_sub(1)?.min(text.len());
    let (from, to) = (at.saturating_sub(EXCERPT_CHARS), text.len().min(at + EXCERPT_CHARS));
    let show = |part: &[char]| harmless(String::from_iter(part).replace('\t', " ").as_bytes());
    let cut = |is_cut| if is_cut { "..." } else { "" };
    let before = format!("  {}{}", cut(from > 0), show(&text[from..at]));
    Some(format!("{before}{}{}\n{}^", show(&text[at..to]), cut(to < text.len()), " ".repeat(before.width())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caret_is_under_the_mistake() {
        let long = format!("{{a=\"{}\" b}} |= \"{0}\"", "x".repeat(60));
        let cut = format!("  ...{}\" b}} |= \"{}...\n{}^", "x".repeat(48), "x".repeat(43), " ".repeat(55));
        for (query, want) in [
            ("{job=", "  {job=\n       ^"),
            ("{a=\"b\"}\r\n\t|= oops\r\n", "   |= oops\n      ^"),
            ("{a=\"日本\x1b\" b}", "  {a=\"日本\\u001b\" b}\n                  ^"),
            (&long, &cut),
        ] {
            let error = point_at(query, logboom_logql::parse(query).unwrap_err().into());
            assert_eq!(error.message.split_once('\n').unwrap().1, want);
        }
        assert_eq!(excerpt("a", "parse error at line 0, col 9: from a stranger"), None);
    }
}
