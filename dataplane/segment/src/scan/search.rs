//! Finds the rows that contain a query's literals by searching all lines at once, never line by line.

use std::ops::Range;

use logboom_logql::Prefilter;
use logboom_model::Column;
use memchr::memmem::Finder;

use crate::filter::{Gram, grams_of};

pub(crate) struct Literal {
    finder: Finder<'static>,
    pub grams: Vec<Gram>,
}

/// A line must contain a literal of each clause.
#[derive(Default)]
pub(crate) struct Search {
    pub clauses: Vec<Vec<Literal>>,
}

impl Search {
    pub fn new(prefilter: &Prefilter) -> Self {
        let literal = |text: &Vec<u8>| Literal { finder: Finder::new(text).into_owned(), grams: grams_of(text) };
        Self { clauses: prefilter.clauses().iter().map(|clause| clause.iter().map(literal).collect()).collect() }
    }

    /// Whether every line passes, unread.
    pub fn is_empty(&self) -> bool {
        self.clauses.is_empty()
    }

    /// Replaces `found` by those of `rows` that pass, in order. `lines` is not read if the search is empty.
    pub fn find(&self, lines: &Column, rows: Range<usize>, found: &mut Vec<usize>) {
        found.clear();
        let Some((first, others)) = self.clauses.split_first() else {
            return found.extend(rows);
        };
        let span = lines.span(rows);
        for Literal { finder, .. } in first {
            let mut from = span.start;
            while let Some(hit) = finder.find(&lines.bytes()[from..span.end]).map(|hit| from + hit) {
                let row = lines.row_at(hit);
                from = lines.span(row..row + 1).end;
                // Lines have no separator, so a hit may straddle two.
                if hit + finder.needle().len() <= from {
                    found.push(row);
                }
            }
        }
        if first.len() > 1 {
            found.sort_unstable();
            found.dedup();
        }
        for clause in others {
            found.retain(|row| clause.iter().any(|literal| literal.finder.find(lines.get(*row)).is_some()));
        }
    }
}
