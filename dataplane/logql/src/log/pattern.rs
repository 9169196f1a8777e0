//! Patterns such as `<ip> - <_> "<method> <_>`, for the `pattern` parser and for `|>`.
//!
//! Each literal is taken at its first occurrence. Nothing backtracks, so matching is linear.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use logboom_model::is_label_name;
use memchr::memmem::Finder;

use crate::quantity::split_while;
use crate::syntax::Quoted;

#[derive(Debug, Clone)]
pub(crate) struct Pattern {
    source: String,
    /// The literal before the first capture, which may be empty.
    prefix: Box<Finder<'static>>,
    captures: Arc<[Capture]>,
}

#[derive(Debug)]
struct Capture {
    /// `None` for `<_>`.
    name: Option<String>,
    /// The literal that ends it. Only the last capture can lack one.
    until: Option<Finder<'static>>,
}

/// Splits `text` into the literal before its first capture, that capture's name, and the rest.
fn split_at_capture(text: &str) -> (&str, Option<&str>, &str) {
    let found = text.match_indices('<').find_map(|(at, _)| {
        let (name, rest) = split_while(&text[at + 1..], |c| c.is_ascii_alphanumeric() || c == '_');
        Some((&text[..at], Some(name), rest.strip_prefix('>').filter(|_| is_label_name(name))?))
    });
    found.unwrap_or((text, None, ""))
}

impl Pattern {
    fn parse(source: String) -> Result<Self, String> {
        let (prefix, mut next, mut rest) = split_at_capture(&source);
        let (mut captures, mut names) = (Vec::new(), HashSet::new());
        while let Some(name) = next {
            let literal;
            (literal, next, rest) = split_at_capture(rest);
            if literal.is_empty() && next.is_some() {
                return Err("invalid pattern: two captures need some text between them".into());
            }
            if name != "_" && !names.insert(name) {
                return Err(format!("invalid pattern: the capture <{name}> appears twice"));
            }
            let until = (!literal.is_empty()).then(|| Finder::new(literal).into_owned());
            captures.push(Capture { name: (name != "_").then(|| name.to_owned()), until });
        }
        Ok(Self { prefix: Box::new(Finder::new(prefix).into_owned()), captures: captures.into(), source })
    }

    fn has_names(&self) -> bool {
        self.captures.iter().any(|capture| capture.name.is_some())
    }

    /// For the `pattern` stage.
    pub(crate) fn parser(source: String) -> Result<Self, String> {
        let pattern = Self::parse(source)?;
        if pattern.has_names() { Ok(pattern) } else { Err("invalid pattern: it needs a capture such as <name>".into()) }
    }

    /// For `|>` and `!>`.
    pub(crate) fn filter(source: String) -> Result<Self, String> {
        let pattern = Self::parse(source)?;
        if pattern.has_names() { Err("invalid pattern: a filter's only capture is <_>".into()) } else { Ok(pattern) }
    }

    pub(super) fn literals(&self) -> impl Iterator<Item = &[u8]> {
        let ends = self.captures.iter().filter_map(|capture| capture.until.as_ref());
        std::iter::once(&*self.prefix).chain(ends).map(Finder::needle)
    }

    /// Whether the pattern covers `line` to its end, with at least a byte for each capture.
    pub(super) fn fits(&self, line: &[u8]) -> bool {
        let Some(start) = self.prefix.find(line) else { return false };
        let mut rest = &line[start + self.prefix.needle().len()..];
        for capture in self.captures.iter() {
            let Some(until) = &capture.until else { return !rest.is_empty() };
            let Some(at @ 1..) = until.find(rest) else { return false };
            rest = &rest[at + until.needle().len()..];
        }
        rest.is_empty()
    }

    /// Gives the name and value of each named capture.
    pub(super) fn capture(&self, line: &[u8], mut found: impl FnMut(&str, &[u8])) {
        let Some(mut rest) = line.strip_prefix(self.prefix.needle()).filter(|_| !line.is_empty()) else { return };
        for capture in self.captures.iter() {
            let end = capture.until.as_ref().and_then(|until| Some((until.find(rest)?, until.needle().len())));
            if let Some(name) = &capture.name {
                found(name, end.map_or(rest, |(at, _)| &rest[..at]));
            }
            let Some((at, literal_bytes)) = end else { return };
            rest = &rest[at + literal_bytes..];
        }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Quoted(&self.source).fmt(f)
    }
}
