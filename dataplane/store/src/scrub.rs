//! Reads every segment now and then, to find damage before a query or a second failure does. Repair mends it.

use std::sync::Arc;
use std::time::Duration;

use logboom_model::Result;
use logboom_segment::Segment;
use tokio::time::Instant;

use crate::Store;
use crate::catalog::file_name;
use crate::pace::Pace;

/// The first scrub starts no later than this, so that a store which is often restarted still gets one.
const FIRST_SCRUB_AFTER: Duration = Duration::from_secs(600);

impl Store {
    pub(crate) async fn scrub(self: Arc<Self>) {
        let (mut pace, mut last, mut longest_wait) = (Pace::new(), Instant::now(), FIRST_SCRUB_AFTER);
        loop {
            let due = || last.elapsed() >= self.cluster.settings().store.scrub_interval.0.min(longest_wait);
            self.cluster.changed().until(due).await;
            (last, longest_wait) = (Instant::now(), Duration::MAX);
            // Held weakly, so that a long scrub keeps no deleted file on the disk.
            let segments: Vec<_> = self.catalog.lock().segments().map(Arc::downgrade).collect();
            for segment in segments {
                let Some(segment) = segment.upgrade() else { continue };
                if let Err(error) = self.verify(&segment, &mut pace).await {
                    tracing::error!(file = file_name(segment.summary().id), %error, "the scrub found a damaged segment");
                }
            }
        }
    }

    async fn verify(&self, segment: &Arc<Segment>, pace: &mut Pace) -> Result<()> {
        let shared = segment.clone();
        self.host().io(move || shared.verify_footer()).await?;
        for part in 0..segment.part_count() {
            let shared = segment.clone();
            let bytes = self.host().io(move || shared.verify_part(part)).await?;
            self.metrics.scrubbed_bytes.inc_by(bytes);
            pace.spend(bytes, self.cluster.settings().store.repair_rate).await;
        }
        Ok(())
    }
}
