//! The two standing tasks of a store with a bucket: one watches it, and one works on it in rounds.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use logboom_model::Result;
use logboom_model::settings::ObjectStorage;
use logboom_model::status::Phase;
use logboom_model::topology::State;
use logboom_segment::Partition;
use tokio::time::Instant;

use crate::Store;
use crate::erase::Orders;

/// The whole bucket is listed once in so many of `store.repairInterval`.
const ROUNDS_PER_LISTING: u32 = 30;

/// Each is of another partition, and takes up to 16 MiB of memory.
const UPLOADS_AT_ONCE: usize = 4;

/// Bounds a partition's turn, so that a busy one leaves time to the others.
const SHIPMENTS_PER_TURN: usize = 4;

/// Local copies are dropped at least this often while there is much to ship.
const EVICTION_INTERVAL: Duration = Duration::from_secs(10);

/// What one round remembers for the next.
#[derive(Default)]
struct Memory {
    /// When all was last listed, and under which settings.
    listed: Option<(Instant, ObjectStorage)>,
    /// The ledger that the bucket has.
    shipped_digest: Option<u64>,
}

impl Store {
    /// Keeps asking the bucket whether it is there, so that the status says so before a query finds out.
    pub(crate) async fn watch_bucket(self: Arc<Self>) {
        let (remote, mut retrier) = (&self.archive.remote, self.cluster.retrier("reach the bucket"));
        loop {
            self.cluster.changed().until(|| self.has_bucket()).await;
            let (settings, was_away) = (self.cluster.settings(), remote.absence().is_some());
            if let Err(error) = remote.probe().await {
                retrier.persist(&error).await;
                continue;
            }
            if was_away {
                self.archive.wake.notify_one();
            }
            retrier.reset();
            let changed =
                || remote.absence().is_some() || self.cluster.settings().object_storage != settings.object_storage;
            let _ = tokio::time::timeout(settings.store.repair_interval.0, self.cluster.changed().until(changed)).await;
        }
    }

    pub(crate) async fn keep_archive(self: Arc<Self>) {
        let (mut retrier, mut memory) = (self.cluster.retrier("look after the bucket"), Memory::default());
        loop {
            let is_able = || {
                let is_placed = self.archive.state.lock().duties.is_some() || self.archive.restoring_since().is_some();
                let serves = self.cluster.phase() != Phase::Starting && self.cluster.state() != State::Draining;
                self.has_bucket() && is_placed && serves
            };
            self.cluster.changed().until(is_able).await;
            let outcome = self.archive_round(&mut memory).await;
            // An absence is the probe's to report.
            let failure = outcome.err().filter(|_| self.archive.remote.absence().is_none());
            self.archive.state.lock().failure.clone_from(&failure);
            self.tally();
            match failure {
                Some(error) => {
                    self.archive.remote.disconnect();
                    retrier.persist(&error).await;
                }
                None => {
                    retrier.reset();
                    self.archive.wake.notified().await;
                }
            }
        }
    }

    /// No step depends on the one before it, so one object that cannot be dealt with stops no other work.
    async fn archive_round(self: &Arc<Self>, memory: &mut Memory) -> Result<()> {
        if self.archive.restoring_since().is_some() && self.others_have_restored() {
            return self.end_restoring().await;
        }
        self.archive.remote.absence().map_or(Ok(()), Err)?;
        let mut outcome = self.compare_with_bucket(memory).await;
        if self.archive.restoring_since().is_some() {
            return outcome;
        }
        let (partitions, mut evicted) = (self.catalog.lock().partitions(), Instant::now());
        for partitions in partitions.chunk_by(|a, b| a.tenant == b.tenant) {
            let orders = self.orders(&partitions[0].tenant);
            for partitions in partitions.chunks(UPLOADS_AT_ONCE) {
                outcome = outcome.and(self.tend(partitions, &orders).await);
                self.archive.remote.absence().map_or(Ok(()), Err)?;
                if evicted.elapsed() >= EVICTION_INTERVAL {
                    (outcome, evicted) = (outcome.and(self.evict().await), Instant::now());
                }
            }
        }
        outcome.and(self.evict().await)
    }

    /// Rewrites take turns, since each needs room on the disk.
    async fn tend(self: &Arc<Self>, partitions: &[Partition], orders: &Orders) -> Result<()> {
        let writes = self.archive_writes();
        let shipped = join_all(partitions.iter().filter(|_| writes).map(|it| self.ship_some(it, orders))).await;
        let mut outcome: Result<()> = shipped.into_iter().collect();
        for partition in partitions {
            let rewrites = writes && self.archive.leads(partition);
            outcome = outcome.and(self.erase_objects(partition, orders, rewrites).await);
            if rewrites {
                outcome = outcome.and(self.join_objects(partition).await);
            }
        }
        outcome
    }

    async fn ship_some(&self, partition: &Partition, orders: &Orders) -> Result<()> {
        for _ in 0..SHIPMENTS_PER_TURN {
            if !self.ship_next(partition, orders).await? {
                return Ok(());
            }
        }
        self.archive.wake.notify_one();
        Ok(())
    }

    async fn compare_with_bucket(&self, memory: &mut Memory) -> Result<()> {
        let (settings, digest) = (self.cluster.settings(), self.ledger.get().digest());
        let (bucket, interval) = (&settings.object_storage, settings.store.repair_interval.0);
        let is_fresh =
            |(at, of): &(Instant, _)| of == bucket && at.elapsed() < interval.saturating_mul(ROUNDS_PER_LISTING);
        let is_restoring = self.archive.restoring_since().is_some();
        let lists_all = is_restoring || !memory.listed.as_ref().is_some_and(is_fresh);
        let mut outcome = Ok(());
        if lists_all || memory.shipped_digest != Some(digest) {
            outcome = self.exchange_deletions_with_bucket().await;
            memory.shipped_digest = outcome.is_ok().then_some(digest);
        }
        if !lists_all {
            let unswept: Vec<_> = self.archive.state.lock().unswept.keys().cloned().collect();
            for partition in &unswept {
                outcome = outcome.and(self.sweep(self.list_partitions(Some(partition)).await?).await);
            }
            return outcome;
        }
        // A partition that fails stays among the unswept, so there is no need to list all the others again.
        outcome = outcome.and(self.sweep(self.list_partitions(None).await?).await);
        memory.listed = Some((Instant::now(), bucket.clone()));
        self.archive.state.lock().is_swept = true;
        if is_restoring && outcome.is_ok() {
            tracing::info!(url = bucket.url, "read the bucket");
            self.end_restoring().await?;
        }
        outcome
    }
}
