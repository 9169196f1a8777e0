//! Filters on the text of a line.

use std::fmt;

use memchr::memmem::Finder;

use super::{IpRange, Pattern};
use crate::regex::literals::Demands;
use crate::regex::{Purpose, Regex, RegexBudget};
use crate::syntax::{Joined, Quoted, spelled};

spelled! {
    LineOp { Contains = "|=", NotContains = "!=", Regex = "|~", NotRegex = "!~", Pattern = "|>", NotPattern = "!>" }
}

/// Passes a line that has any of its terms or, if negative, none of them.
#[derive(Debug, Clone)]
pub(crate) struct LineFilter {
    pub op: LineOp,
    pub terms: Vec<Term>,
}

#[derive(Debug, Clone)]
pub(crate) enum Term {
    Text(Box<Finder<'static>>),
    Regex { source: String, regex: Regex, demands: Demands },
    Pattern(Pattern),
    Ip(IpRange),
}

impl LineFilter {
    fn is_positive(&self) -> bool {
        matches!(self.op, LineOp::Contains | LineOp::Regex | LineOp::Pattern)
    }

    pub(super) fn passes(&self, line: &[u8]) -> bool {
        self.terms.iter().any(|term| term.is_in(line)) == self.is_positive()
    }

    pub(super) fn demands(&self) -> Demands {
        if self.is_positive() {
            Demands::any(self.terms.iter().map(Term::demands).collect())
        } else {
            Demands::default()
        }
    }
}

impl Term {
    pub(crate) fn text(text: &[u8]) -> Self {
        Self::Text(Box::new(Finder::new(text).into_owned()))
    }

    pub(crate) fn regex(source: String, regexes: &mut RegexBudget) -> Result<Self, String> {
        let hir = regexes.parse(&source)?;
        Ok(Self::Regex { regex: regexes.compile(&hir, Purpose::Test)?, demands: Demands::of_regex(&hir), source })
    }

    fn is_in(&self, line: &[u8]) -> bool {
        match self {
            Self::Text(finder) => finder.find(line).is_some(),
            Self::Regex { regex, .. } => regex.is_match(line),
            Self::Pattern(pattern) => pattern.fits(line),
            Self::Ip(range) => range.is_in(line),
        }
    }

    fn demands(&self) -> Demands {
        let clause = |literal: &[u8]| (!literal.is_empty()).then(|| vec![literal.to_vec()]);
        match self {
            Self::Text(finder) => Demands { clauses: clause(finder.needle()).into_iter().collect(), exact: true },
            Self::Regex { demands, .. } => demands.clone(),
            Self::Pattern(pattern) => {
                Demands { clauses: pattern.literals().filter_map(clause).collect(), exact: false }
            }
            Self::Ip(_) => Demands::default(),
        }
    }
}

impl fmt::Display for LineFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.op, Joined(&self.terms, " or "))
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(finder) => Quoted(finder.needle()).fmt(f),
            Self::Regex { source, .. } => Quoted(source).fmt(f),
            Self::Pattern(pattern) => pattern.fmt(f),
            Self::Ip(range) => range.fmt(f),
        }
    }
}
