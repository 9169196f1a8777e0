//! Finds texts that every match of a regex must contain.
//!
//! It works on the parsed regex, where case-insensitivity has already become classes, so no flag can mislead it.
//! No literal holds U+FFFD, which also matches bytes that are not UTF-8.

use std::cmp::Reverse;

use regex_syntax::hir::{Class, Hir, HirKind};

/// Texts of which a line holds at least one.
pub(crate) type Clause = Vec<Vec<u8>>;

/// More literals than this are no faster to search for than the regex is.
pub(crate) const MAX_CLAUSE_LITERALS: usize = 16;
/// Enough for the case variants of any letter.
const MAX_CLASS_CHARS: usize = 4;
/// Shorter literals are in most lines.
const MIN_USEFUL_BYTES: usize = 3;
/// A literal grows no further, which keeps the analysis linear.
const LONG_ENOUGH_BYTES: usize = 256;

/// What a filter demands of a line.
#[derive(Debug, Clone, Default)]
pub(crate) struct Demands {
    pub clauses: Vec<Clause>,
    /// Whether a line that satisfies the clauses also passes the filter.
    pub exact: bool,
}

impl Demands {
    /// Of a search for `hir` anywhere in a line.
    pub(crate) fn of_regex(hir: &Hir) -> Self {
        let asserts = !hir.properties().look_set().is_empty();
        if !asserts && hir.properties().minimum_len() == Some(0) {
            return Self { clauses: Vec::new(), exact: true };
        }
        match analyse(hir) {
            Matches::Only(texts) if !asserts && !texts.is_empty() => Self { clauses: vec![texts], exact: true },
            matches => {
                let useful = matches.clauses().into_iter().filter(|clause| shortest(clause) >= MIN_USEFUL_BYTES);
                Self { clauses: useful.collect(), exact: false }
            }
        }
    }

    /// Of a filter that passes a line when any of `alternatives` does.
    pub(crate) fn any(mut alternatives: Vec<Self>) -> Self {
        if alternatives.len() == 1 {
            return alternatives.remove(0);
        }
        if alternatives.iter().any(|demands| demands.exact && demands.clauses.is_empty()) {
            return Self { clauses: Vec::new(), exact: true };
        }
        let exact = alternatives.iter().all(|demands| demands.exact && demands.clauses.len() == 1);
        let clause = union_of_best(alternatives.into_iter().map(|demands| demands.clauses));
        Self { exact: exact && clause.is_some(), clauses: clause.into_iter().collect() }
    }
}

/// Orders clauses from the one that fewest lines are likely to satisfy.
pub(crate) fn rank(clause: &Clause) -> impl Ord + use<> {
    (Reverse(shortest(clause)), clause.len())
}

fn shortest(clause: &Clause) -> usize {
    clause.iter().map(Vec::len).min().unwrap_or(0)
}

fn union(clauses: impl Iterator<Item = Option<Clause>>) -> Option<Clause> {
    let mut all = Vec::new();
    for clause in clauses {
        all.extend(clause?);
        all.sort();
        all.dedup();
        if all.len() > MAX_CLAUSE_LITERALS {
            return None;
        }
    }
    Some(all)
}

fn union_of_best(alternatives: impl Iterator<Item = Vec<Clause>>) -> Option<Clause> {
    union(alternatives.map(|clauses| clauses.into_iter().min_by_key(rank)))
}

/// What is known of the texts that a part of a regex matches.
enum Matches {
    /// It matches these and no others.
    Only(Clause),
    /// Each of them satisfies these clauses.
    Contain(Vec<Clause>),
}

impl Matches {
    const UNKNOWN: Self = Self::Contain(Vec::new());

    fn clauses(self) -> Vec<Clause> {
        match self {
            Self::Only(texts) if shortest(&texts) > 0 => vec![texts],
            Self::Only(_) => Vec::new(),
            Self::Contain(clauses) => clauses,
        }
    }

    fn texts(&self) -> Option<Clause> {
        match self {
            Self::Only(texts) => Some(texts.clone()),
            Self::Contain(_) => None,
        }
    }
}

fn analyse(hir: &Hir) -> Matches {
    match hir.kind() {
        HirKind::Empty | HirKind::Look(_) => Matches::Only(vec![Vec::new()]),
        HirKind::Literal(_) | HirKind::Class(_) if super::mentions_replacement(hir) => Matches::UNKNOWN,
        HirKind::Literal(literal) => Matches::Only(vec![literal.0.to_vec()]),
        HirKind::Class(Class::Unicode(class)) => {
            let chars = class.iter().flat_map(|range| range.start()..=range.end());
            let texts: Clause = chars.take(MAX_CLASS_CHARS + 1).map(|c| c.to_string().into_bytes()).collect();
            if texts.len() > MAX_CLASS_CHARS { Matches::UNKNOWN } else { Matches::Only(texts) }
        }
        HirKind::Class(Class::Bytes(_)) => Matches::UNKNOWN,
        HirKind::Capture(capture) => analyse(&capture.sub),
        HirKind::Repetition(repetition) => match (repetition.min, repetition.max) {
            (0, Some(1)) => union([analyse(&repetition.sub).texts(), Some(vec![Vec::new()])].into_iter())
                .map_or(Matches::UNKNOWN, Matches::Only),
            (0, _) => Matches::UNKNOWN,
            _ => Matches::Contain(analyse(&repetition.sub).clauses()),
        },
        HirKind::Concat(parts) => concatenation(parts),
        HirKind::Alternation(branches) => {
            let branches: Vec<_> = branches.iter().map(analyse).collect();
            match union(branches.iter().map(Matches::texts)) {
                Some(texts) => Matches::Only(texts),
                None => {
                    Matches::Contain(union_of_best(branches.into_iter().map(Matches::clauses)).into_iter().collect())
                }
            }
        }
    }
}

/// Joins neighbours into longer literals for as long as their combinations fit a clause.
fn concatenation(parts: &[Hir]) -> Matches {
    let mut run: Clause = vec![Vec::new()];
    let mut before_run: Option<Vec<Clause>> = None;
    for part in parts {
        let (next_run, clauses) = match analyse(part) {
            Matches::Only(tails)
                if run.len() * tails.len() <= MAX_CLAUSE_LITERALS && shortest(&run) < LONG_ENOUGH_BYTES =>
            {
                run = run.iter().flat_map(|head| tails.iter().map(move |tail| [&head[..], tail].concat())).collect();
                continue;
            }
            Matches::Only(texts) => (texts, Vec::new()),
            Matches::Contain(clauses) => (vec![Vec::new()], clauses),
        };
        let ended = Matches::Only(std::mem::replace(&mut run, next_run));
        before_run.get_or_insert_default().extend(ended.clauses().into_iter().chain(clauses));
    }
    match before_run {
        None => Matches::Only(run),
        Some(clauses) => Matches::Contain([clauses, Matches::Only(run).clauses()].concat()),
    }
}
