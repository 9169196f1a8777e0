//! Where one partition should be, what a store should fetch of it, and what it may delete.

use logboom_cluster::placement::{self, Candidate};
use logboom_model::Coverage;
use logboom_model::codec::Wire;
use logboom_segment::{Partition, Summary};

use super::needed;

/// One store, and what it has of the partition.
#[derive(Debug, Clone)]
pub(crate) struct Replica<'a> {
    pub store: Candidate<'a>,
    /// Its intact segments. Empty if it did not answer.
    pub segments: &'a [Summary],
    /// It means to delete them.
    pub leaving: bool,
    /// How many more bytes it can take; `None` if it is to hold nothing.
    pub room: Option<u64>,
}

impl Replica<'_> {
    pub fn coverage(&self) -> Coverage {
        self.segments.iter().map(|summary| &summary.coverage).collect()
    }
}

/// All stores, for one partition.
#[derive(Debug)]
pub(crate) struct Replicas<'a> {
    all: Vec<Replica<'a>>,
    /// The best files that any store has, which together cover everything.
    best: Vec<&'a Summary>,
    /// The stores that should hold the partition, best first.
    pub wanted: Vec<&'a str>,
}

impl<'a> Replicas<'a> {
    pub fn new(partition: &Partition, all: Vec<Replica<'a>>, copies: usize) -> Self {
        let best = needed(all.iter().flat_map(|replica| replica.segments));
        let has_room =
            |replica: &&Replica<'_>| replica.room.is_some_and(|room| size_of_all(&lacking(&best, replica)) <= room);
        let mut wanted =
            placement::rank(&partition.to_wire(), None, all.iter().filter(has_room).map(|replica| replica.store));
        wanted.truncate(copies);
        Self { all, best, wanted }
    }

    /// The files that have something which `replica` does not.
    pub fn lacking(&self, replica: &Replica<'_>) -> Vec<&'a Summary> {
        lacking(&self.best, replica)
    }

    /// Files that others have merged, each of which would replace several of `replica`'s.
    pub fn improvements(&self, replica: &Replica<'_>) -> Vec<&'a Summary> {
        let replaced =
            |better: &Summary| replica.segments.iter().filter(|own| better.coverage.covers(&own.coverage)).count();
        let is_new = |better: &Summary| replica.segments.iter().all(|own| !own.coverage.covers(&better.coverage));
        self.best.iter().copied().filter(|better| is_new(better) && replaced(better) >= 2).collect()
    }

    /// The stores that have this very file.
    pub fn sources(&self, file: &Summary) -> impl Iterator<Item = &'a str> {
        let has_it = |replica: &&Replica<'_>| replica.segments.iter().any(|summary| summary.id == file.id);
        self.all.iter().filter(has_it).map(|replica| replica.store.name)
    }

    /// The batches that at least `count` of the stores that `counts` have.
    pub fn held_by(&self, count: usize, counts: impl Fn(&Replica<'_>) -> bool) -> Coverage {
        // at_least[n] is what more than n of the stores so far have.
        let mut at_least = vec![Coverage::default(); count];
        for coverage in self.all.iter().filter(|replica| counts(replica)).map(Replica::coverage) {
            for n in (1..count).rev() {
                let both = at_least[n - 1].intersection(&coverage);
                at_least[n].add(&both);
            }
            at_least[0].add(&coverage);
        }
        at_least.pop().unwrap_or_default()
    }

    /// The batches that a store which is not wanted may delete: those that a full set of copies is keeping.
    pub fn kept_elsewhere(&self, copies: usize) -> Coverage {
        self.held_by(copies, |replica| !replica.leaving && self.wanted.contains(&replica.store.name))
    }

    /// Every batch that any store has.
    pub fn coverage(&self) -> Coverage {
        self.best.iter().map(|summary| &summary.coverage).collect()
    }
}

fn lacking<'a>(best: &[&'a Summary], replica: &Replica<'_>) -> Vec<&'a Summary> {
    let held = replica.coverage();
    best.iter().copied().filter(|summary| !held.covers(&summary.coverage)).collect()
}

fn size_of_all(files: &[&Summary]) -> u64 {
    files.iter().map(|summary| summary.size).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::tests::{partition, segment};

    fn replica<'a>(name: &'a str, segments: &'a [Summary], room: Option<u64>) -> Replica<'a> {
        Replica { store: Candidate { name, zone: "" }, segments, leaving: false, room }
    }

    fn sorted_wanted<'a>(replicas: &Replicas<'a>) -> Vec<&'a str> {
        let mut wanted = replicas.wanted.clone();
        wanted.sort_unstable();
        wanted
    }

    #[test]
    fn a_full_store_keeps_what_it_has_and_gets_nothing_new_and_a_draining_one_neither() {
        let all = [segment(0..4, 10)];
        let stores = vec![
            replica("full", &all, Some(0)),
            replica("tight", &[], Some(9)),
            replica("roomy", &[], Some(10)),
            replica("draining", &all, None),
        ];
        assert_eq!(sorted_wanted(&Replicas::new(&partition(), stores, 3)), ["full", "roomy"]);
    }

    #[test]
    fn a_store_fetches_what_it_lacks_and_what_replaces_several_of_its_files() {
        let (merged, pieces) = ([segment(0..4, 1), segment(4..5, 1)], [segment(0..2, 1), segment(2..4, 1)]);
        let (ahead, behind) = (replica("ahead", &merged, Some(9)), replica("behind", &pieces, Some(9)));
        let replicas = Replicas::new(&partition(), vec![ahead.clone(), behind.clone()], 2);
        assert_eq!((replicas.lacking(&behind), replicas.improvements(&behind)), (vec![&merged[1]], vec![&merged[0]]));
        assert!(replicas.lacking(&ahead).is_empty() && replicas.improvements(&ahead).is_empty());
        assert_eq!(replicas.sources(&merged[0]).collect::<Vec<_>>(), ["ahead"]);
    }

    #[test]
    fn a_copy_may_go_only_where_a_full_set_keeps_it() {
        let (all, some) = ([segment(0..4, 1)], [segment(1..3, 1)]);
        let mut stores = vec![replica("old", &all, None), replica("a", &all, Some(9)), replica("b", &some, Some(9))];
        assert_eq!(Replicas::new(&partition(), stores.clone(), 2).kept_elsewhere(2), some[0].coverage);
        assert!(
            Replicas::new(&partition(), stores.clone(), 3).kept_elsewhere(3).is_empty(),
            "two stores are no set of three"
        );
        stores[1].leaving = true;
        assert!(
            Replicas::new(&partition(), stores, 2).kept_elsewhere(2).is_empty(),
            "two must not count on each other"
        );
    }
}
