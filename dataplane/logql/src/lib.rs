//! LogQL: parsing, log pipelines and metric evaluation. No I/O happens here.
//!
//! [`parse`] gives a [`Query`]. A scan serves a [`LogQuery`] in three steps, each dearer than the last: its
//! [`Selector`] picks streams, its [`Prefilter`] picks blocks and lines, and a [`Runner`] runs the pipeline.
//!
//! A [`MetricQuery`] is a tree whose leaves are [`RangeQuery`]s. Wherever the data is, an [`Accumulator`] turns a
//! leaf's entries into a [`Partial`]. Partials merge in any order, and [`MetricQuery::evaluate`] finishes the job.
//!
//! Queries are cheap to clone, and display as canonical text that [`parse_trusted`] reads back.

mod log;
mod metric;
mod quantity;
mod regex;
mod selector;
mod syntax;
mod template;

use std::fmt;

pub use log::{Field, LogQuery, Miner, Output, Prefilter, Projection, Runner, Sieve, Survey, Syntax};
pub use metric::{Accumulator, Budget, Grid, MetricQuery, Partial, RangeQuery, Series, Shortcut, Verdict};
pub use selector::{Matcher, Selector};
pub use syntax::{MAX_QUERY_BYTES, ParseError, unquote};

use syntax::{Parser, Source};

/// Any LogQL query.
#[derive(Debug, Clone)]
pub enum Query {
    /// Returns lines.
    Log(LogQuery),
    /// Returns numbers.
    Metric(MetricQuery),
}

// Queries are shared between threads, and their workers are moved to them.
const _: () = {
    const fn shared<T: Send + Sync>() {}
    const fn moved<T: Send>() {}
    shared::<Query>();
    moved::<(Runner, Accumulator, Partial)>();
};

/// Parses a user's query.
pub fn parse(text: &str) -> Result<Query, ParseError> {
    Parser::whole(text, Source::User, Parser::query)
}

/// Parses the canonical text of a query that another node has accepted. Its selectors may match every stream.
pub fn parse_trusted(text: &str) -> Result<Query, ParseError> {
    Parser::whole(text, Source::Node, Parser::query)
}

/// The size of the longest regex in the canonical text of a query. A matcher's list of plain values is no regex.
pub fn longest_regex(text: &str) -> Result<usize, ParseError> {
    Parser::whole(text, Source::Node, Parser::longest_regex)
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Log(query) => query.fmt(f),
            Self::Metric(query) => query.fmt(f),
        }
    }
}
