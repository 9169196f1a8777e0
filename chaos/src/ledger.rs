//! The checker: what was pushed and acknowledged, and whether an answer agrees with that. No I/O.
//!
//! An answer must hold each line that was acknowledged before it began, may hold any other that was sent before it
//! ended, and holds none twice.

use std::fmt;

use logboom_harness::Row;

use crate::lines::{self, Batch, Selection};

/// How many lines of each kind a violation quotes.
const MAX_EXAMPLES: usize = 5;

#[derive(Debug, Default)]
pub struct Ledger {
    sent: u64,
    /// In the order of their acknowledgements.
    acknowledged: Vec<Batch>,
}

/// A moment, as the number of acknowledgements before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(usize);

/// The rows of one answer or stream so far.
#[derive(Debug)]
pub struct Tally {
    selection: Selection,
    /// By line number.
    seen: Vec<bool>,
    violation: Violation,
}

/// Where an answer is wrong.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Violation {
    pub lost: Vec<u64>,
    pub duplicated: Vec<u64>,
    /// Rows that were changed, never sent, or not asked for.
    pub foreign: Vec<String>,
}

impl Ledger {
    /// The next batch, which counts as sent from now on.
    pub fn issue(&mut self) -> Batch {
        self.sent += 1;
        Batch(self.sent - 1)
    }

    pub fn acknowledge(&mut self, batch: Batch) {
        self.acknowledged.push(batch);
    }

    pub fn mark(&self) -> Mark {
        Mark(self.acknowledged.len())
    }

    pub fn acknowledged_since(&self, mark: Mark) -> usize {
        self.acknowledged.len() - mark.0
    }

    pub fn newest_chapter(&self) -> u64 {
        Batch(self.sent.saturating_sub(1)).chapter()
    }

    /// The lines of `selection` that were acknowledged before `mark`.
    pub fn owed(&self, selection: Selection, mark: Mark) -> impl Iterator<Item = u64> {
        self.acknowledged[..mark.0].iter().flat_map(|batch| batch.lines()).filter(move |&line| selection.holds(line))
    }

    /// Checks a count that was asked for at `mark`, and has just arrived.
    pub fn check_count(&self, selection: Selection, mark: Mark, count: usize) -> anyhow::Result<()> {
        let least = self.owed(selection, mark).count();
        let most = (0..Batch(self.sent).lines().start).filter(|&line| selection.holds(line)).count();
        anyhow::ensure!((least..=most).contains(&count), "the count is {count}, and must be {least} to {most}");
        Ok(())
    }
}

impl Tally {
    pub fn new(selection: Selection) -> Self {
        Self { selection, seen: Vec::new(), violation: Violation::default() }
    }

    /// Notes a row as it arrives.
    pub fn record(&mut self, row: &Row, ledger: &Ledger) {
        let Some(line) = &row.line else { return };
        let expected = |&number: &u64| {
            let batch = Batch::of_line(number);
            let labelled = batch.labels().iter().all(|(name, value)| row.labels.get(*name) == Some(value));
            batch.0 < ledger.sent && labelled && self.selection.holds(number)
        };
        let Some(number) = lines::number(line).filter(expected) else {
            return self.violation.foreign.push(format!("{:?} {line}", row.labels));
        };
        self.seen.resize(self.seen.len().max(number as usize + 1), false);
        if std::mem::replace(&mut self.seen[number as usize], true) {
            self.violation.duplicated.push(number);
        }
    }

    /// Fails if a row so far should not have come.
    pub fn check_rows(&self) -> Result<(), Violation> {
        self.violation.clone().into_result()
    }

    /// Also fails if a line that was acknowledged before `mark` has not come.
    pub fn check_whole(&self, ledger: &Ledger, mark: Mark) -> Result<(), Violation> {
        let missing = |&line: &u64| self.seen.get(line as usize) != Some(&true);
        let lost = ledger.owed(self.selection, mark).filter(missing).collect();
        Violation { lost, ..self.violation.clone() }.into_result()
    }
}

impl Violation {
    fn into_result(self) -> Result<(), Self> {
        if self == Self::default() { Ok(()) } else { Err(self) }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn some<T: fmt::Debug>(what: &str, all: &[T]) -> Option<String> {
            let examples = &all[..all.len().min(MAX_EXAMPLES)];
            all.last().map(|last| format!("{} lines {what}, from {examples:?} to {last:?}", all.len()))
        }
        let parts = [some("lost", &self.lost), some("duplicated", &self.duplicated), some("foreign", &self.foreign)];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join("; "))
    }
}

impl std::error::Error for Violation {}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lines 0 to 24 are acknowledged before the mark, 50 to 74 after it, and 25 to 49 are only sent.
    fn ledger() -> (Ledger, Mark) {
        let mut ledger = Ledger::default();
        let [first, _, third] = [(); 3].map(|()| ledger.issue());
        ledger.acknowledge(first);
        let mark = ledger.mark();
        ledger.acknowledge(third);
        (ledger, mark)
    }

    fn row(number: u64) -> Row {
        let mut row = Row::default();
        row.labels = Batch::of_line(number).labels().map(|(name, value)| (name.to_owned(), value)).into();
        row.line = Some(lines::text(number));
        row
    }

    /// How many lines are lost, duplicated and foreign.
    fn judge(selection: Selection, rows: impl IntoIterator<Item = Row>) -> [usize; 3] {
        let ((ledger, mark), mut tally) = (ledger(), Tally::new(selection));
        rows.into_iter().for_each(|row| tally.record(&row, &ledger));
        let Violation { lost, duplicated, foreign } = tally.check_whole(&ledger, mark).err().unwrap_or_default();
        assert_eq!(tally.check_rows().is_ok(), duplicated.is_empty() && foreign.is_empty());
        [lost.len(), duplicated.len(), foreign.len()]
    }

    #[test]
    fn answers_are_judged_by_what_was_acknowledged_before_them() {
        for (what, selection, numbers, want) in [
            ("only what is owed", Selection::All, (0..25).collect::<Vec<_>>(), [0, 0, 0]),
            ("all that was sent", Selection::All, (0..75).rev().collect(), [0, 0, 0]),
            ("nothing", Selection::All, vec![], [25, 0, 0]),
            ("one short", Selection::All, (1..75).collect(), [1, 0, 0]),
            ("one twice", Selection::All, (0..25).chain([7]).collect(), [0, 1, 0]),
            ("one in place of another", Selection::All, (1..25).chain([7]).collect(), [1, 1, 0]),
            ("an unacknowledged one twice", Selection::All, (0..26).chain([25]).collect(), [0, 1, 0]),
            ("one never sent", Selection::All, (0..76).collect(), [0, 0, 1]),
            ("a filter obeyed", Selection::Rare, vec![0], [0, 0, 0]),
            ("a filter ignored", Selection::Rare, vec![0, 1], [0, 0, 1]),
            ("another lane", Selection::Lane(0), (0..26).collect(), [0, 0, 1]),
        ] {
            assert_eq!(judge(selection, numbers.into_iter().map(row)), want, "{what}");
        }
    }

    #[test]
    fn a_changed_row_is_foreign_and_its_line_is_lost() {
        let (mut cut, mut relabelled) = (row(0), row(0));
        cut.line.as_mut().unwrap().pop();
        relabelled.labels.remove("lane");
        for row in [cut, relabelled] {
            assert_eq!(judge(Selection::Rare, [row]), [1, 0, 1]);
        }
    }

    #[test]
    fn a_count_lies_between_the_acknowledged_and_the_sent() {
        let (ledger, mark) = ledger();
        for (count, right) in [(24, false), (25, true), (75, true), (76, false)] {
            assert_eq!(ledger.check_count(Selection::All, mark, count).is_ok(), right, "{count}");
        }
    }
}
