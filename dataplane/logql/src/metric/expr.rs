//! The tree of a metric query, and its canonical text.

use std::fmt;
use std::sync::Arc;

use logboom_model::Labels;

use super::{Aggregation, Binary, RangeQuery, RangeSpec};
use crate::regex::Regex;
use crate::syntax::{Joined, Quoted};

#[derive(Debug)]
pub(crate) enum Expr {
    Number(f64),
    Vector(f64),
    Range(Arc<RangeSpec>),
    Aggregation(Box<Aggregation>),
    Binary(Box<Binary>),
    LabelReplace(Box<LabelReplace>),
}

#[derive(Debug)]
pub(crate) struct LabelReplace {
    pub input: Expr,
    pub target: String,
    pub replacement: String,
    pub source: String,
    pub pattern: String,
    pub regex: Regex,
}

impl Expr {
    pub(crate) fn is_scalar(&self) -> bool {
        match self {
            Self::Number(_) => true,
            Self::Binary(binary) => binary.right.is_scalar() && binary.left.is_scalar(),
            _ => false,
        }
    }

    /// Appends the leaves from left to right.
    pub(super) fn plan_ranges(&self, parent: Option<&Aggregation>, ranges: &mut Vec<RangeQuery>) {
        match self {
            Self::Number(_) | Self::Vector(_) => {}
            Self::Range(spec) => ranges.push(RangeQuery::new(spec, parent)),
            Self::Aggregation(aggregation) => aggregation.input.plan_ranges(Some(aggregation), ranges),
            Self::Binary(binary) => [&binary.left, &binary.right].iter().for_each(|it| it.plan_ranges(None, ranges)),
            Self::LabelReplace(replace) => replace.input.plan_ranges(None, ranges),
        }
    }
}

impl fmt::Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) if *number == 0.0 || (1e-6..1e15).contains(&number.abs()) => write!(f, "{number}"),
            Self::Number(number) => write!(f, "{number:e}"),
            Self::Vector(number) => write!(f, "vector({})", Self::Number(*number)),
            Self::Range(spec) => spec.fmt(f),
            Self::Aggregation(aggregation) => aggregation.fmt(f),
            Self::Binary(binary) => binary.fmt(f),
            Self::LabelReplace(it) => {
                let strings = [&it.target, &it.replacement, &it.source, &it.pattern].map(Quoted);
                write!(f, "label_replace({}, {})", it.input, Joined(&strings, ", "))
            }
        }
    }
}

/// A choice of labels: `by` and `without`, or `on` and `ignoring`. The default keeps none.
#[derive(Debug, Clone, Default)]
pub(crate) struct Grouping {
    pub without: bool,
    /// Sorted, each once.
    pub names: Vec<String>,
}

impl Grouping {
    pub(crate) fn new(without: bool, mut names: Vec<String>) -> Self {
        names.sort();
        names.dedup();
        Self { without, names }
    }

    pub(super) fn keeps(&self, name: &str) -> bool {
        self.names.binary_search_by(|known| known.as_str().cmp(name)).is_ok() != self.without
    }

    pub(super) fn apply(&self, labels: &Labels) -> Labels {
        if labels.iter().all(|(name, _)| self.keeps(name)) {
            return labels.clone();
        }
        labels.iter().filter(|(name, _)| self.keeps(name)).collect()
    }

    /// The same, but it does not keep `name`.
    pub(super) fn excluding(mut self, name: Option<&str>) -> Self {
        if self.without {
            self.names.extend(name.map(str::to_owned));
        } else {
            self.names.retain(|known| Some(known.as_str()) != name);
        }
        Self::new(self.without, self.names)
    }
}

impl fmt::Display for Grouping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", if self.without { "without" } else { "by" }, Joined(&self.names, ", "))
    }
}
