//! The segments that one store has, by partition. The folder is the only manifest: a file is there or it is not.

use std::collections::BTreeMap;
use std::sync::Arc;

use logboom_model::{Coverage, Day, TenantId, TimeRange};
use logboom_segment::{Partition, Segment, SegmentId, Summary};
use tokio::time::Instant;

use crate::plan;

pub(crate) const EXTENSION: &str = ".seg";

pub(crate) fn file_name(id: SegmentId) -> String {
    format!("{id}{EXTENSION}")
}

/// The segments of one partition.
#[derive(Debug, Clone)]
pub(crate) struct Shelf {
    /// Those that cover most come first.
    pub segments: Vec<Arc<Segment>>,
    pub last_added: Instant,
    /// This store means to delete them, so no other may count on this copy.
    pub leaving: bool,
}

impl Shelf {
    pub fn intact(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.segments.iter().filter(|segment| !segment.is_damaged())
    }

    pub fn summaries(&self) -> Vec<Summary> {
        self.intact().map(|segment| segment.summary().clone()).collect()
    }

    /// The segments whose every batch is also in intact ones that stay.
    pub fn garbage(&self) -> Vec<Arc<Segment>> {
        let intact = self.summaries();
        let kept = plan::needed(intact.iter());
        let covered: Coverage = kept.iter().map(|summary| &summary.coverage).collect();
        let is_garbage = |segment: &&Arc<Segment>| {
            let summary = segment.summary();
            kept.iter().all(|kept| kept.id != summary.id) && covered.covers(&summary.coverage)
        };
        self.segments.iter().filter(is_garbage).cloned().collect()
    }
}

#[derive(Debug, Default)]
pub(crate) struct Catalog(BTreeMap<Partition, Shelf>);

impl Catalog {
    pub fn shelves(&self) -> impl Iterator<Item = (&Partition, &Shelf)> {
        self.0.iter()
    }

    pub fn shelf(&self, partition: &Partition) -> Option<&Shelf> {
        self.0.get(partition)
    }

    /// The shelves of a tenant whose days touch `range`.
    pub fn within(&self, tenant: &TenantId, range: TimeRange) -> impl Iterator<Item = (&Partition, &Shelf)> {
        let (days, tenant) = (range.days(), tenant.clone());
        let partition = |day: &Day, shard| Partition { tenant: tenant.clone(), day: *day, shard };
        let last = partition(days.end(), u8::MAX);
        self.0.range(partition(days.start(), 0)..).take_while(move |(partition, _)| **partition <= last)
    }

    pub fn segments(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.0.values().flat_map(|shelf| &shelf.segments)
    }

    pub fn set_leaving(&mut self, partition: &Partition, leaving: bool) {
        self.0.entry(partition.clone()).and_modify(|shelf| shelf.leaving = leaving);
    }

    /// Adds a segment, in place of any other with its id.
    pub fn insert(&mut self, segment: Arc<Segment>) {
        let (summary, now) = (segment.summary(), Instant::now());
        let empty = || Shelf { segments: Vec::new(), last_added: now, leaving: false };
        let shelf = self.0.entry(summary.partition.clone()).or_insert_with(empty);
        shelf.segments.retain(|known| known.summary().id != summary.id);
        let at = shelf.segments.partition_point(|known| plan::rank(known.summary()) < plan::rank(summary));
        shelf.segments.insert(at, segment);
        shelf.last_added = now;
    }

    /// Takes out this very segment, and returns whether it was there.
    pub fn remove(&mut self, segment: &Arc<Segment>) -> bool {
        let partition = &segment.summary().partition;
        let Some(shelf) = self.0.get_mut(partition) else { return false };
        let removed = shelf.segments.extract_if(.., |known| Arc::ptr_eq(known, segment)).count() > 0;
        if shelf.segments.is_empty() {
            self.0.remove(partition);
        }
        removed
    }
}
