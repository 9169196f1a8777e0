//! Log queries: a selector, and a pipeline of stages that filter lines, extract labels and rewrite both.
//!
//! No line can fail a log query. A stage that cannot do its job sets `__error__` and passes the line on.

mod extractor;
mod fields;
mod ip;
mod json;
mod label_format;
mod line_filter;
mod logfmt;
mod miner;
mod pattern;
mod pipeline;
mod predicate;
mod prefilter;
mod projection;
mod screen;
mod stage;
mod survey;

use std::fmt;
use std::sync::Arc;

use logboom_model::{Labels, Metadata, Timestamp};

pub(crate) use extractor::{Extraction, Extractor};
pub(crate) use fields::{ERROR, ERROR_DETAILS, Failure, Fields};
pub(crate) use ip::IpRange;
pub(crate) use json::JsonPath;
pub(crate) use label_format::{Assignment, LabelSource};
pub(crate) use line_filter::{LineFilter, LineOp, Term};
pub(crate) use logfmt::LogfmtFlags;
pub use miner::Miner;
pub(crate) use pattern::Pattern;
pub(crate) use pipeline::{Pipeline, Plan};
pub(crate) use predicate::{Comparison, Predicate};
pub use prefilter::Prefilter;
pub use projection::{Projection, Sieve, Syntax};
pub(crate) use stage::{LabelChoice, Needs, Stage};
pub use survey::{Field, Survey};

use crate::syntax::{Parser, Quoted, Source};
use crate::{ParseError, Selector};
use fields::Origin;

/// A query that returns lines.
#[derive(Debug, Clone)]
pub struct LogQuery(Arc<Parts>);

#[derive(Debug)]
struct Parts {
    selector: Selector,
    stages: Vec<Stage>,
    prefilter: Prefilter,
}

impl LogQuery {
    pub(crate) fn new(selector: Selector, stages: Vec<Stage>) -> Self {
        Self(Arc::new(Parts { selector, prefilter: Prefilter::new(&stages), stages }))
    }

    /// Parses a user's query where only a log query makes sense.
    pub fn parse(text: &str) -> Result<Self, ParseError> {
        Parser::whole(text, Source::User, Parser::log_query)
    }

    /// Selects every stream, even one without labels. The filter is a text, or a regex if its flag is set.
    pub fn everything(filter: Option<(&str, bool)>) -> Result<Self, ParseError> {
        let text = match filter {
            None => "{}".to_owned(),
            Some((text, is_regex)) => format!("{{}} {} {}", if is_regex { "|~" } else { "|=" }, Quoted(text)),
        };
        // The place in a text that the user never saw would mislead.
        Parser::whole(&text, Source::Node, Parser::log_query).map_err(|error| ParseError { column: 1, ..error })
    }

    /// Picks the streams.
    pub fn selector(&self) -> &Selector {
        &self.0.selector
    }

    /// What a raw line must contain to have a chance.
    pub fn prefilter(&self) -> &Prefilter {
        &self.0.prefilter
    }

    /// Runs the pipeline. Each thread needs its own.
    pub fn runner(&self) -> Runner {
        Runner(Pipeline::new(Plan::new(self.stages(), Needs::All)))
    }

    pub(crate) fn stages(&self) -> &[Stage] {
        &self.0.stages
    }
}

/// Every line of the selector's streams.
impl From<Selector> for LogQuery {
    fn from(selector: Selector) -> Self {
        Self::new(selector, Vec::new())
    }
}

impl fmt::Display for LogQuery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.selector().fmt(f)?;
        self.stages().iter().try_for_each(|stage| write!(f, " {stage}"))
    }
}

/// An entry that passed a pipeline. The three label sets have no name in common.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Output {
    /// What is left of its stream's labels.
    pub stream: Labels,
    /// What is left of its structured metadata.
    pub metadata: Labels,
    /// The labels that the pipeline added.
    pub parsed: Labels,
    /// The line, which need not be UTF-8.
    pub line: Vec<u8>,
}

/// Runs a log query's pipeline on the entries of one stream after another. It does not apply the selector.
#[derive(Debug)]
pub struct Runner(Pipeline);

impl Runner {
    /// Names the stream of the entries that follow.
    pub fn set_stream(&mut self, labels: &Labels) {
        self.0.fields.set_stream(labels);
    }

    /// The entry after the pipeline, unless a filter rejects it.
    pub fn process(&mut self, timestamp: Timestamp, line: &[u8], metadata: Metadata<'_>) -> Option<Output> {
        if !self.0.admits(line) {
            return None;
        }
        let line = self.0.run(timestamp, line, metadata)?.to_vec();
        let [stream, metadata, parsed] =
            [Origin::Stream, Origin::Metadata, Origin::Parsed].map(|origin| self.0.fields.labels(origin));
        Some(Output { stream, metadata, parsed, line })
    }
}
