//! Pure rules for changing the replication factor while the cluster runs.
//!
//! A reader may do without some members only if *all* data has enough copies. So each member keeps two numbers: the
//! factor that it writes with, and the one that it is assured of, which is never above what anybody writes with.
//! Going down, all lower their assurance first. Going up, all write more copies first, and are assured only once
//! the older data has them too.

use logboom_model::topology::Factor;
use serde::{Deserialize, Serialize};

use crate::proto::Pulse;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Factors {
    pub writing: Factor,
    pub assured: Factor,
}

/// Another member of the roster: its factors, and the one in its topology. `None` if it does not answer.
pub(crate) type Fellow = Option<(Factors, Factor)>;

pub(crate) fn of(pulse: &Pulse) -> (Factors, Factor) {
    let assured = Factor(pulse.standing.as_ref().map_or(0, |standing| standing.assured_factor));
    (Factors { writing: Factor(pulse.writing_factor), assured }, Factor(pulse.wanted_factor))
}

impl Factors {
    /// What a member with an empty folder begins with: it knows no better than the others.
    pub fn inherited(self, fellows: &[Fellow]) -> Self {
        let theirs = || fellows.iter().flatten().map(|(factors, _)| factors);
        let writing = theirs().map(|factors| factors.writing).max().unwrap_or(self.writing);
        Self { writing, assured: theirs().map(|factors| factors.assured).min().unwrap_or(self.assured) }
    }

    /// The next step towards `wanted` that needs no data to be copied.
    pub fn next(self, wanted: Factor, fellows: &[Fellow]) -> Self {
        let assured =
            fellows.iter().flatten().map(|(factors, _)| factors.writing).fold(self.assured.min(wanted), Factor::min);
        let has_stepped_down =
            |fellow: &Fellow| fellow.is_some_and(|(factors, theirs)| factors.assured.max(theirs) <= wanted);
        let may_follow = if wanted > self.writing {
            fellows.len() + 1 >= wanted.copies()
        } else {
            fellows.iter().all(has_stepped_down)
        };
        Self { writing: if may_follow { wanted } else { self.writing }, assured }
    }

    /// Whether all write with `wanted`, so that only older data stands between this member and being assured of it.
    pub fn await_older_data(self, wanted: Factor, fellows: &[Fellow]) -> bool {
        let has_stepped_up =
            |fellow: &Fellow| fellow.is_some_and(|(factors, theirs)| factors.writing.min(theirs) >= wanted);
        self.assured < wanted && self.writing == wanted && fellows.iter().all(has_stepped_up)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// "313" writes 3 copies, is assured of 1, and wants 3; "-" is silent.
    fn parse(text: &str) -> Fellow {
        let factor = |at: usize| Some(Factor(text.get(at..=at)?.parse().ok()?));
        Some((Factors { writing: factor(0)?, assured: factor(1)? }, factor(2)?))
    }

    #[test]
    fn nobody_writes_fewer_copies_than_anybody_counts_on() {
        for (me, fellows, want, awaits) in [
            ("331", "333 333", "31", false),
            ("311", "311 333", "31", false),
            ("311", "311 -", "31", false),
            ("311", "311 111", "11", false),
            ("113", "113", "11", false),
            ("113", "111 -", "31", false),
            ("313", "313 113", "31", false),
            ("313", "313 333", "31", true),
            ("333", "333 111", "31", false),
        ] {
            let ((factors, wanted), fellows): (_, Vec<_>) =
                (parse(me).unwrap(), fellows.split(' ').map(parse).collect());
            let next = factors.next(wanted, &fellows);
            let got = (format!("{}{}", next.writing.0, next.assured.0), factors.await_older_data(wanted, &fellows));
            assert_eq!(got, (want.into(), awaits), "{me} among {fellows:?}");
        }
    }
}
