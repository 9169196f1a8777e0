//! Merges small segments, so that the number of files follows bytes and not time. The first store of a partition
//! that answers merges; the others fetch the result in their repair pass.

use std::io::{BufWriter, Write};
use std::sync::Arc;
use std::time::Duration;

use logboom_model::Result;
use logboom_segment::{Partition, Segment};

use crate::install::Draft;
use crate::{Store, plan};

const MAX_SEGMENT_BYTES: u64 = 1 << 30;

/// A segment is at most this fraction of what the store may hold, so that retention frees space in small steps.
const SEGMENTS_PER_DISK: u64 = 32;

/// A partition is done growing once its day is this long over, and it has had no new segment for the second time.
const DAY_OVER_FOR: Duration = Duration::from_secs(3600);
const QUIET_FOR: Duration = Duration::from_secs(60);

/// Bounds a round, so that retention and repair get their turn.
const MERGES_PER_PARTITION: usize = 8;

impl Store {
    pub(crate) async fn compact(self: &Arc<Self>, partitions: &[Partition]) -> Result<()> {
        let mut outcome = Ok(());
        for partition in partitions {
            for _ in 0..MERGES_PER_PARTITION {
                let inputs = self.next_merge(partition);
                if inputs.is_empty() {
                    break;
                }
                if let Err(error) = self.merge(inputs).await {
                    outcome = Err(error.context(format!("merging segments of {partition}")));
                    break;
                }
            }
        }
        outcome
    }

    fn next_merge(&self, partition: &Partition) -> Vec<Arc<Segment>> {
        let (settings, space) = (self.cluster.settings(), self.cluster.space());
        let capacity = settings.retention.max_size.map_or(space.total, |size| size.0.min(space.total));
        let spare = space.free.saturating_sub(settings.disk.reserve.0 / 2);
        let max_bytes = MAX_SEGMENT_BYTES.min(capacity / SEGMENTS_PER_DISK).min(spare);

        let catalog = self.catalog.lock();
        let Some(shelf) = catalog.shelf(partition) else { return Vec::new() };
        let done_growing =
            partition.day.range().end + DAY_OVER_FOR < self.host().now() && shelf.last_added.elapsed() >= QUIET_FOR;
        let summaries = shelf.summaries();
        let chosen = plan::next_merge(&summaries, max_bytes, done_growing);
        chosen
            .iter()
            .filter_map(|summary| shelf.intact().find(|segment| segment.summary().id == summary.id))
            .cloned()
            .collect()
    }

    async fn merge(self: &Arc<Self>, inputs: Vec<Arc<Segment>>) -> Result<()> {
        let bytes = inputs.iter().map(|segment| segment.summary().size).sum();
        let mut draft = Draft::new(self).await?;
        let write = move || -> Result<_> {
            let mut out = BufWriter::new(&mut draft);
            let written = logboom_segment::merge(&inputs, &[], &mut out).and_then(|_| Ok(out.flush()?));
            // Dropping it whole would try a failed write again, on a disk that is full.
            drop(out.into_parts());
            written.map(|()| draft)
        };
        self.host().io(write).await?.install().await?;
        self.metrics.compacted_bytes.inc_by(bytes);
        Ok(())
    }
}
