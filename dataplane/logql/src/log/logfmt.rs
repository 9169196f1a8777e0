//! Reads `key=value` and `key="quoted value"` pairs in place.

use std::fmt;

use super::json::{Escaped, Problem};

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct LogfmtFlags {
    /// Stop at a malformed pair and mark the entry.
    pub strict: bool,
    /// Give labels for bare keys and empty values.
    pub keep_empty: bool,
}

impl fmt::Display for LogfmtFlags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.strict { " --strict" } else { "" })?;
        f.write_str(if self.keep_empty { " --keep-empty" } else { "" })
    }
}

/// The pairs of a line. After a malformed one, reading resumes at the next space.
pub(super) struct Pairs<'a>(pub &'a [u8]);

impl<'a> Pairs<'a> {
    fn take_while(&mut self, test: impl Fn(u8) -> bool) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(self.0.iter().position(|&byte| !test(byte)).unwrap_or(self.0.len()));
        self.0 = rest;
        taken
    }

    fn word(&mut self) -> &'a [u8] {
        self.take_while(|byte| byte > b' ' && byte != b'=' && byte != b'"')
    }

    fn pair(&mut self) -> Result<(&'a [u8], Escaped<'a>), Problem> {
        let key = self.word();
        if key.is_empty() {
            return Err("a pair has no key");
        }
        if let Some(quoted) = self.0.strip_prefix(b"=\"") {
            self.0 = &[];
            let (value, rest) = Escaped::read(quoted).ok_or("a quoted value is not closed")?;
            self.0 = rest;
            return Ok((key, value));
        }
        self.0 = self.0.strip_prefix(b"=").unwrap_or(self.0);
        let raw = self.word();
        match self.0.first() {
            Some(b'=') => Err("a pair has a second ="),
            Some(b'"') => Err("a pair has a stray quote"),
            _ => Ok((key, Escaped { raw, has_escapes: false })),
        }
    }
}

impl<'a> Iterator for Pairs<'a> {
    type Item = Result<(&'a [u8], Escaped<'a>), Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        self.take_while(|byte| byte <= b' ');
        if self.0.is_empty() {
            return None;
        }
        let pair = self.pair();
        if pair.is_err() {
            self.take_while(|byte| byte > b' ');
        }
        Some(pair)
    }
}
