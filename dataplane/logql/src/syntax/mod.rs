//! Query text: reading it by recursive descent, and the pieces for writing it.
//!
//! What a token means depends on its place (`!=`, `-`, keywords as label names), so the parser asks for the token
//! that it wants next, and no separate pass splits the text. Every tree that it builds has a bounded depth.

mod log;
mod metric;
mod text;
mod tokens;

use logboom_model::Error;

pub use text::unquote;
pub(crate) use text::{Joined, Quoted, Spelled, spelled};

use crate::Query;
use crate::regex::RegexBudget;

/// The longest query that a user may send.
pub const MAX_QUERY_BYTES: usize = 128 << 10;
/// Canonical text is longer than its source by spaces and escapes: at most four bytes for one.
const MAX_CANONICAL_BYTES: usize = 8 * MAX_QUERY_BYTES;
/// Keeps recursion over the tree well inside a thread's stack.
const MAX_DEPTH: usize = 64;

/// Why a text is not a query, and where.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("parse error at line {line}, col {column}: {message}")]
pub struct ParseError {
    /// Counted from 1.
    pub line: usize,
    /// In characters, counted from 1.
    pub column: usize,
    /// What was expected, or what is wrong.
    pub message: String,
}

impl From<ParseError> for Error {
    fn from(error: ParseError) -> Self {
        Self::invalid(error.to_string())
    }
}

type Parsed<T> = Result<T, ParseError>;

/// Who wrote the text.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    User,
    /// Logboom itself.
    Node,
}

pub(crate) struct Parser<'a> {
    text: &'a str,
    /// Where the next token starts: never at a space or a comment.
    at: usize,
    source: Source,
    depth: usize,
    stages: usize,
    operators: usize,
    regexes: RegexBudget,
}

impl<'a> Parser<'a> {
    /// Applies `rule`, which must use up the text.
    pub(crate) fn whole<T>(text: &'a str, source: Source, rule: fn(&mut Self) -> Parsed<T>) -> Parsed<T> {
        let mut parser = Self { text, at: 0, source, depth: 0, stages: 0, operators: 0, regexes: Default::default() };
        let limit = if source == Source::User { MAX_QUERY_BYTES } else { MAX_CANONICAL_BYTES };
        if text.len() > limit {
            return Err(parser.error_at(0, format!("the query has {} bytes, and the limit is {limit}", text.len())));
        }
        parser.advance(0);
        let value = rule(&mut parser)?;
        if parser.rest().is_empty() { Ok(value) } else { Err(parser.expected("an operator or the end of the query")) }
    }

    pub(crate) fn query(&mut self) -> Parsed<Query> {
        let is_log = self.look_ahead(|parser| {
            while parser.eat("(") {}
            parser.eat("{")
        });
        if is_log { self.log_query().map(Query::Log) } else { self.metric_query().map(Query::Metric) }
    }

    pub(crate) fn longest_regex(&mut self) -> Parsed<usize> {
        self.query().map(|_| self.regexes.longest_pattern)
    }

    fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        if self.depth == MAX_DEPTH {
            return Err(self.error_at(self.at, format!("the query nests more than {MAX_DEPTH} levels deep")));
        }
        self.depth += 1;
        let result = rule(self);
        self.depth -= 1;
        result
    }

    fn parenthesised<T>(&mut self, rule: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        self.expect("(")?;
        let value = self.nested(rule)?;
        self.expect(")").map(|()| value)
    }

    /// One or more items with commas between them.
    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn error_at(&self, at: usize, message: impl Into<String>) -> ParseError {
        let before = &self.text[..at];
        ParseError {
            line: before.matches('\n').count() + 1,
            column: before.chars().rev().take_while(|&c| c != '\n').count() + 1,
            message: message.into(),
        }
    }
}
