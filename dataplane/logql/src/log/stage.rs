//! The stages of a pipeline, and what each one reads and changes.

use std::fmt;

use super::fields::CLASH_SUFFIX;
use super::{Assignment, Extractor, LabelSource, LineFilter, Predicate};
use crate::Matcher;
use crate::syntax::Joined;
use crate::template::Template;

#[derive(Debug, Clone)]
pub(crate) enum Stage {
    Line(LineFilter),
    Filter(Predicate),
    Extract(Extractor),
    Unpack,
    Decolorize,
    LineFormat(Template),
    LabelFormat(Vec<Assignment>),
    Drop(Vec<LabelChoice>),
    Keep(Vec<LabelChoice>),
}

/// An item of `drop` or `keep`.
#[derive(Debug, Clone)]
pub(crate) enum LabelChoice {
    Named(String),
    Matching(Matcher),
}

/// The labels that can affect a result. Parsers skip the others.
#[derive(Debug, Clone)]
pub(crate) enum Needs {
    All,
    Only(Vec<String>),
}

impl Needs {
    #[inline]
    pub(crate) fn includes(&self, name: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(names) => names.iter().any(|known| known == name),
        }
    }

    /// A quick test on a key that has not been made a name yet: its last letter or digit will end the name.
    #[inline]
    pub(super) fn rules_out(&self, key: &[u8]) -> bool {
        match (self, key.last()) {
            (Self::Only(names), Some(last)) if last.is_ascii_alphanumeric() => {
                !names.iter().any(|name| name.as_bytes().last() == Some(last))
            }
            _ => false,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        matches!(self, Self::Only(names) if names.is_empty())
    }

    fn add_all(&mut self, other: &Self) {
        match other {
            Self::All => *self = Self::All,
            Self::Only(names) => names.iter().for_each(|name| self.add(name)),
        }
    }

    /// Adds `name`, and the names that become it after a clash.
    pub(crate) fn add(&mut self, name: &str) {
        /// Beyond this, looking a name up costs more than extracting it.
        const MAX_NAMES: usize = 64;
        for name in std::iter::successors(Some(name), |name| name.strip_suffix(CLASH_SUFFIX)) {
            match self {
                _ if self.includes(name) => {}
                Self::Only(names) if names.len() < MAX_NAMES => names.push(name.to_owned()),
                _ => *self = Self::All,
            }
        }
    }
}

impl LabelChoice {
    pub(super) fn covers(&self, name: &str, value: &str) -> bool {
        match self {
            Self::Named(chosen) => chosen == name,
            Self::Matching(matcher) => matcher.name() == name && matcher.matches(value),
        }
    }
}

impl Stage {
    pub(super) fn rewrites_line(&self) -> bool {
        matches!(self, Self::Unpack | Self::Decolorize | Self::LineFormat(_))
    }

    /// Whether the stage works on labels alone, so that it treats entries with the same labels alike.
    pub(super) fn sees_only_labels(&self) -> bool {
        match self {
            Self::LabelFormat(assignments) => assignments.iter().all(|assignment| assignment.template().is_none()),
            _ => matches!(self, Self::Filter(_) | Self::Drop(_) | Self::Keep(_)),
        }
    }

    /// Adds the labels whose values decide something other than their own fate.
    pub(super) fn add_needs(&self, needs: &mut Needs) {
        match self {
            Self::Filter(predicate) => predicate.for_each_test(&mut |name, _| needs.add(name)),
            Self::LineFormat(template) => needs.add_all(&template.reads),
            Self::LabelFormat(assignments) => assignments.iter().for_each(|assignment| match &assignment.source {
                LabelSource::Label(name) => needs.add(name),
                LabelSource::Template(template) => needs.add_all(&template.reads),
            }),
            Self::Line(_) | Self::Extract(_) | Self::Unpack | Self::Decolorize | Self::Drop(_) | Self::Keep(_) => {}
        }
    }
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(filter) => filter.fmt(f),
            Self::Filter(predicate) => write!(f, "| {predicate}"),
            Self::Extract(extractor) => write!(f, "| {extractor}"),
            Self::Unpack => f.write_str("| unpack"),
            Self::Decolorize => f.write_str("| decolorize"),
            Self::LineFormat(template) => write!(f, "| line_format {template}"),
            Self::LabelFormat(assignments) => write!(f, "| label_format {}", Joined(assignments, ", ")),
            Self::Drop(choices) => write!(f, "| drop {}", Joined(choices, ", ")),
            Self::Keep(choices) => write!(f, "| keep {}", Joined(choices, ", ")),
        }
    }
}

impl fmt::Display for LabelChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(name) => f.write_str(name),
            Self::Matching(matcher) => matcher.fmt(f),
        }
    }
}
