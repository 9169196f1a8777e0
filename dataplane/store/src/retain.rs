//! Deletes what is past retention, by age or to free space, oldest first.
//!
//! A tenant has one horizon for the whole cluster, and queries stop at it. So an answer never depends on which copy is
//! read or on how lines happen to be grouped in files, and repair never brings back what was deleted.

use logboom_model::{Result, Timestamp};
use logboom_segment::Summary;

use crate::{Store, plan};

impl Store {
    pub(crate) async fn retain(&self) -> Result<()> {
        self.delete_before(Timestamp::MIN).await?;
        // The horizon would pass all that the bucket holds before it freed a byte here. Local copies make room instead.
        if self.has_bucket() || self.catalog.lock().stubs().next().is_some() {
            return Ok(());
        }
        let space = self.cluster.measure_space().await?;
        let excess =
            plan::allowance(&self.cluster.settings(), self.catalog.lock().held_bytes(), space).min(0).unsigned_abs();
        let horizon = plan::horizon_freeing(excess, self.catalog.lock().segments().map(|segment| segment.summary()));
        // Never into the future, where it would refuse lines that are being written now.
        let Some(horizon) = horizon.map(|horizon| horizon.min(self.host().now())) else { return Ok(()) };
        tracing::warn!(excess_bytes = excess, before = %horizon, "deleting the oldest lines to free space");
        // On a disk with no room at all, the horizon can be saved only after the deletion.
        let _ = self.cluster.evict_before(horizon).await;
        self.delete_before(horizon).await?;
        self.cluster.evict_before(horizon).await
    }

    /// Deletes what is before `floor` or before its tenant's horizon. Also sweeps up garbage that a crash left.
    async fn delete_before(&self, floor: Timestamp) -> Result<()> {
        let partitions = self.catalog.lock().partitions();
        for partition in partitions {
            let horizon = self.cluster.horizon_of(&partition.tenant).max(floor);
            let is_expired = |summary: &Summary| plan::expiry(summary) <= horizon;
            self.metrics.expired_bytes.inc_by(self.delete(&partition, |shelf| shelf.segments_where(is_expired)).await?);
            self.delete_stubs(&partition, |shelf| shelf.stubs_where(is_expired)).await?;
            self.collect_garbage(&partition).await?;
        }
        Ok(())
    }
}
