//! Stream selectors, and the tests on label values that they are made of. An absent label counts as empty.

use std::fmt;
use std::sync::Arc;

use logboom_model::Labels;

use crate::ParseError;
use crate::regex::{Purpose, Regex, RegexBudget, plain_alternatives};
use crate::syntax::{Joined, Parser, Quoted, Source, spelled};

spelled! {
    /// How a matcher compares.
    MatchOp { Regex = "=~", NotRegex = "!~", NotEqual = "!=", Equal = "=" }
}

/// A test on the whole value of one label.
#[derive(Debug, Clone)]
pub struct Matcher {
    name: String,
    op: MatchOp,
    value: String,
    test: Test,
}

#[derive(Debug, Clone)]
enum Test {
    /// Sorted.
    OneOf(Vec<String>),
    /// `.*` or `.+`, which take anything but a line break.
    OneLine {
        min_bytes: usize,
    },
    Regex(Regex),
}

impl Matcher {
    pub(crate) fn new(name: String, op: MatchOp, value: String, regexes: &mut RegexBudget) -> Result<Self, String> {
        let test = match (op, value.as_str()) {
            (MatchOp::Equal | MatchOp::NotEqual, _) => Test::OneOf(vec![value.clone()]),
            (_, ".*") => Test::OneLine { min_bytes: 0 },
            (_, ".+") => Test::OneLine { min_bytes: 1 },
            (_, pattern) => match plain_alternatives(pattern) {
                Some(mut values) => {
                    values.sort();
                    Test::OneOf(values)
                }
                None => Test::Regex(regexes.anchored(pattern, Purpose::Test)?),
            },
        };
        Ok(Self { name, op, value, test })
    }

    /// The label that it tests.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether `value` passes. For an absent label, pass `""`.
    pub fn matches(&self, value: &str) -> bool {
        let found = match &self.test {
            Test::OneOf(values) => values.binary_search_by(|known| known.as_str().cmp(value)).is_ok(),
            Test::OneLine { min_bytes } => value.len() >= *min_bytes && !value.contains('\n'),
            Test::Regex(regex) => regex.compiled.is_match(value),
        };
        found == matches!(self.op, MatchOp::Equal | MatchOp::Regex)
    }

    /// The value that an `=` matcher asks for.
    pub fn equal_to(&self) -> Option<&str> {
        (self.op == MatchOp::Equal).then_some(&self.value)
    }
}

impl fmt::Display for Matcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.name, self.op, Quoted(&self.value))
    }
}

/// Picks the streams that pass all of its matchers.
#[derive(Debug, Clone)]
pub struct Selector(pub(crate) Arc<[Matcher]>);

impl Selector {
    /// Parses a selector that lists series or labels. There, it may match every stream, as `{}` does.
    pub fn parse(text: &str) -> Result<Self, ParseError> {
        Parser::whole(text, Source::User, Parser::selector)
    }

    /// Matches every stream.
    pub fn all() -> Self {
        Self(Arc::default())
    }

    /// Whether the stream with these labels is selected.
    pub fn matches(&self, labels: &Labels) -> bool {
        self.0.iter().all(|matcher| matcher.matches(labels.get(&matcher.name).unwrap_or_default()))
    }

    /// The matchers, as written. A label may have several.
    pub fn matchers(&self) -> &[Matcher] {
        &self.0
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{{{}}}", Joined(&self.0, ", "))
    }
}
