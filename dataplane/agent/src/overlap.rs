//! Resuming a container's log by time: passes over exactly the lines that were delivered.
//!
//! Times alone cannot tell. Several lines may share one, and they step back where the runtime stamped standard
//! output and standard error apart. But a log is always replayed in the same order, so the last delivered line is an
//! anchor: whatever comes before it is old, and whatever comes after it is new, whatever their times.

use std::time::Duration;

use logboom_model::Timestamp;
use serde::{Deserialize, Serialize};

use crate::pipeline::Raw;

/// How far times may step back within one log.
pub(crate) const MAX_INVERSION: Duration = Duration::from_secs(2);

/// Bounds what is held while the anchor is looked for.
const MAX_HELD_BYTES: usize = 8 << 20;

/// One line of a log: the `nth` with the time `at`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Anchor {
    pub at: i64,
    pub nth: u32,
}

/// Gives each line of a log its anchor.
#[derive(Debug, Default)]
pub(crate) struct Counter {
    /// The last two times, one for each of the streams that may interleave.
    recent: [Anchor; 2],
}

impl Counter {
    pub fn after(anchor: Anchor) -> Self {
        Self { recent: [anchor, Anchor::default()] }
    }

    pub fn count(&mut self, time: Timestamp) -> Anchor {
        if self.recent[0].at != time.0 {
            self.recent.swap(0, 1);
        }
        if self.recent[0].at != time.0 {
            self.recent[0] = Anchor { at: time.0, nth: 0 };
        }
        self.recent[0].nth += 1;
        self.recent[0]
    }
}

/// Filters one replay of a log. Once it is past the anchor, it lets everything through.
#[derive(Debug)]
pub(crate) struct Overlap<M> {
    sought: Option<Anchor>,
    /// Lines with a later time than the anchor's. They are old if the anchor follows them, and otherwise new.
    held: Vec<Raw<M>>,
    held_bytes: usize,
    missed: bool,
}

impl<M> Overlap<M> {
    pub fn new(delivered: Option<Anchor>) -> Self {
        Self { sought: delivered, held: Vec::new(), held_bytes: 0, missed: false }
    }

    pub fn push(&mut self, anchor: Anchor, line: Raw<M>, mut new: impl FnMut(Raw<M>)) {
        let Some(sought) = self.sought else { return new(line) };
        if anchor == sought {
            *self = Self::new(None);
        } else if anchor.at > sought.at {
            self.held_bytes += size_of_val(&line) + line.text.len();
            self.held.push(line);
            if Timestamp(anchor.at) > Timestamp(sought.at) + MAX_INVERSION || self.held_bytes > MAX_HELD_BYTES {
                self.give_up(new);
            }
        }
    }

    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    /// For when the replay has reached the log's present end: if lines are held, the anchor is not in this log.
    pub fn give_up(&mut self, new: impl FnMut(Raw<M>)) {
        if self.is_holding() {
            (self.sought, self.missed) = (None, true);
            std::mem::take(&mut self.held).into_iter().for_each(new);
        }
    }

    /// Whether new lines came without the anchor before them, so that some between may be gone. True only once.
    pub fn take_missed(&mut self) -> bool {
        std::mem::take(&mut self.missed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn replay(times: &[i64], delivered: Option<Anchor>) -> (Vec<(usize, Anchor)>, bool) {
        let (mut counter, mut overlap, mut new) = (Counter::default(), Overlap::new(delivered), Vec::new());
        for (at, time) in times.iter().enumerate() {
            let anchor = counter.count(Timestamp(*time));
            overlap
                .push(anchor, Raw::new(Timestamp(*time), Vec::new(), false, (at, anchor)), |line| new.push(line.mark));
        }
        overlap.give_up(|line| new.push(line.mark));
        (new, overlap.take_missed())
    }

    #[test]
    fn resuming_after_any_line_gives_exactly_the_rest_through_ties_and_inversions() {
        let times = [10, 10, 12, 11, 12, 11, 15, 9, 20, 20, 20];
        let (all, _) = replay(&times, None);
        assert_eq!(all.len(), times.len(), "a live stream is never filtered");
        for (at, anchor) in &all {
            assert_eq!(replay(&times, Some(*anchor)), (all[at + 1..].to_vec(), false), "after line {at}");
        }
    }

    #[test]
    fn without_its_anchor_a_log_gives_its_later_lines_and_is_suspect() {
        let (new, missed) = replay(&[5, 11, 12], Some(Anchor { at: 10, nth: 1 }));
        assert_eq!((new.iter().map(|(at, _)| *at).collect::<Vec<_>>(), missed), (vec![1, 2], true));
    }
}
