//! Deletes what is past retention, by age or to free space, oldest first.
//!
//! There is one horizon for the whole cluster, and queries stop at it. So an answer never depends on which copy is
//! read or on how lines happen to be grouped in files, and repair never brings back what was deleted.

use logboom_model::{Result, Timestamp};

use crate::catalog::Shelf;
use crate::{Store, plan};

impl Store {
    pub(crate) async fn retain(&self) -> Result<()> {
        self.delete_before(self.cluster.horizon()).await?;
        let excess = self.excess_bytes().await?;
        let horizon = plan::horizon_freeing(excess, self.catalog.lock().segments().map(|segment| segment.summary()));
        // Never into the future, where it would refuse lines that are being written now.
        let Some(horizon) = horizon.map(|horizon| horizon.min(self.host().now())) else { return Ok(()) };
        tracing::warn!(excess_bytes = excess, before = %horizon, "deleting the oldest lines to free space");
        // On a disk with no room at all, the horizon can be saved only after the deletion.
        let _ = self.cluster.evict_before(horizon).await;
        self.delete_before(horizon).await?;
        self.cluster.evict_before(horizon).await
    }

    /// How much must go to keep `retention.maxSize` and `retention.maxDiskPercent`.
    async fn excess_bytes(&self) -> Result<u64> {
        let (retention, space) = (self.cluster.settings().retention.clone(), self.cluster.measure_space().await?);
        let held: u64 = self.catalog.lock().segments().map(|segment| segment.summary().size).sum();
        let over_size = retention.max_size.map(|size| held.saturating_sub(size.0));
        let used = space.total.saturating_sub(space.free);
        let over_percent =
            retention.max_disk_percent.map(|percent| used.saturating_sub(space.total / 100 * u64::from(percent)));
        Ok(over_size.max(over_percent).unwrap_or(0))
    }

    /// Also sweeps up garbage that a crash left.
    async fn delete_before(&self, horizon: Timestamp) -> Result<()> {
        let expired = |shelf: &Shelf| -> Vec<_> {
            shelf.segments.iter().filter(|segment| segment.summary().time.end <= horizon).cloned().collect()
        };
        let partitions: Vec<_> = self.catalog.lock().shelves().map(|(partition, _)| partition.clone()).collect();
        for partition in partitions {
            self.metrics.expired_bytes.inc_by(self.delete(&partition, expired).await?);
            self.collect_garbage(&partition).await?;
        }
        Ok(())
    }
}
