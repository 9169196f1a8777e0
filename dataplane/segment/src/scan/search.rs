//! Finds the rows that contain a query's literals: in plain lines all at once, and in columnar ones by their patterns.

use std::ops::Range;

use logboom_logql::Prefilter;
use logboom_model::{Column, Result};

use crate::columnar::{Body, LineReader, Match, Needle};
use crate::filter::{Gram, grams_of};
use crate::find::find_rows;

pub(crate) struct Literal {
    needle: Needle,
    pub grams: Vec<Gram>,
}

/// A line must contain a literal of each clause.
#[derive(Default)]
pub(crate) struct Search {
    pub clauses: Vec<Vec<Literal>>,
}

fn has_any(clause: &[Literal], line: &[u8]) -> bool {
    clause.iter().any(|literal| literal.needle.finder.find(line).is_some())
}

impl Search {
    pub fn new(prefilter: &Prefilter) -> Self {
        let literal = |text: &Vec<u8>| Literal { needle: Needle::new(text), grams: grams_of(text) };
        Self { clauses: prefilter.clauses().iter().map(|clause| clause.iter().map(literal).collect()).collect() }
    }

    /// Whether every line passes, unread.
    pub fn is_empty(&self) -> bool {
        self.clauses.is_empty()
    }

    /// Appends those of `rows` that pass to `found`, in order.
    pub fn find(&self, lines: &Column, rows: Range<usize>, found: &mut Vec<usize>) {
        let Some((first, others)) = self.clauses.split_first() else {
            return found.extend(rows);
        };
        let mut hits = Vec::new();
        for literal in first {
            find_rows(lines, &literal.needle.finder, rows.clone(), |row| hits.push(row));
        }
        if first.len() > 1 {
            hits.sort_unstable();
            hits.dedup();
        }
        found.extend(hits.into_iter().filter(|row| others.iter().all(|clause| has_any(clause, lines.get(*row)))));
    }

    /// Keeps those of `found` that pass. Only lines that the patterns leave in doubt are rebuilt.
    pub fn narrow(&self, lines: &mut LineReader, body: &mut Body<'_>, found: &mut Vec<usize>) -> Result<()> {
        let (mut matches, mut in_doubt) = (Vec::new(), Vec::new());
        for clause in &self.clauses {
            matches.clear();
            matches.resize(found.len(), Match::No);
            clause.iter().try_for_each(|literal| lines.search(&literal.needle, found, body, &mut matches))?;
            if matches.contains(&Match::Maybe) {
                in_doubt.push(clause);
            }
            // No branch here: whether a row matches cannot be predicted.
            let mut kept = 0;
            for (at, matched) in matches.iter().enumerate() {
                found[kept] = found[at];
                kept += usize::from(*matched != Match::No);
            }
            found.truncate(kept);
            if found.is_empty() {
                return Ok(());
            }
        }
        if !in_doubt.is_empty() {
            let mut line = Vec::new();
            for row in std::mem::take(found) {
                line.clear();
                lines.put_line(row, body, &mut line)?;
                found.extend(in_doubt.iter().all(|clause| has_any(clause, &line)).then_some(row));
            }
        }
        Ok(())
    }
}
