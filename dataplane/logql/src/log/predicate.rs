//! Filters on labels. The literal in the query picks the type of a comparison.

use std::fmt;

use super::{Failure, Fields, IpRange};
use crate::Matcher;
use crate::quantity::Quantity;
use crate::selector::MatchOp;
use crate::syntax::{Joined, spelled};

spelled! {
    Comparison { Equal = "==", NotEqual = "!=", AtMost = "<=", AtLeast = ">=", Less = "<", Greater = ">" }
}

impl Comparison {
    pub(crate) fn holds(self, left: f64, right: f64) -> bool {
        match self {
            Self::Equal => left == right,
            Self::NotEqual => left != right,
            Self::AtMost => left <= right,
            Self::AtLeast => left >= right,
            Self::Less => left < right,
            Self::Greater => left > right,
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Predicate {
    Text(Matcher),
    Compare { name: String, op: Comparison, quantity: Quantity, value: f64, literal: String },
    Ip { name: String, op: MatchOp, range: IpRange },
    All(Vec<Predicate>),
    Any(Vec<Predicate>),
}

impl Predicate {
    /// A value that does not convert marks the entry and passes.
    pub(crate) fn passes(&self, fields: &mut Fields) -> bool {
        match self {
            Self::Text(matcher) => matcher.matches(fields.get(matcher.name()).unwrap_or_default()),
            Self::Compare { name, op, quantity, value, .. } => match fields.get(name).map(|text| quantity.read(text)) {
                None => false,
                Some(Some(found)) => op.holds(found, *value),
                Some(None) => {
                    fields.fail_first(Failure::LabelFilter, quantity.complaint());
                    true
                }
            },
            Self::Ip { name, op, range } => {
                let agrees = |text: &str| range.contains(text.as_bytes()) == (*op == MatchOp::Equal);
                fields.error().is_some() || fields.get(name).is_some_and(agrees)
            }
            // Every part runs, since a later alternative can pass the entry with the mark that a part left.
            Self::All(parts) => parts.iter().filter(|part| !part.passes(fields)).count() == 0,
            Self::Any(alternatives) => alternatives.iter().any(|alternative| alternative.passes(fields)),
        }
    }

    /// Visits each test with the label that it reads.
    pub(crate) fn for_each_test<'a>(&'a self, visit: &mut impl FnMut(&'a str, &'a Self)) {
        match self {
            Self::Text(matcher) => visit(matcher.name(), self),
            Self::Compare { name, .. } | Self::Ip { name, .. } => visit(name, self),
            Self::All(parts) | Self::Any(parts) => parts.iter().for_each(|part| part.for_each_test(visit)),
        }
    }

    /// The parts that every entry that passes has passed.
    pub(super) fn conjuncts(&self) -> Vec<&Self> {
        if let Self::All(parts) = self { parts.iter().flat_map(Self::conjuncts).collect() } else { vec![self] }
    }
}

impl fmt::Display for Predicate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(matcher) => matcher.fmt(f),
            Self::Compare { name, op, literal, .. } => write!(f, "{name} {op} {literal}"),
            Self::Ip { name, op, range } => write!(f, "{name}{op}{range}"),
            Self::Any(alternatives) => Joined(alternatives, " or ").fmt(f),
            Self::All(parts) => parts.iter().enumerate().try_for_each(|(index, part)| {
                let and = if index == 0 { "" } else { " and " };
                if matches!(part, Self::Any(_)) { write!(f, "{and}({part})") } else { write!(f, "{and}{part}") }
            }),
        }
    }
}
