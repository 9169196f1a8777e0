//! The two standing tasks of a store with a bucket: one watches it, and one works on it in rounds.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use logboom_model::settings::ObjectStorage;
use logboom_model::status::Phase;
use logboom_model::topology::State;
use logboom_model::{Result, Settings};
use logboom_segment::Partition;
use tokio::time::Instant;

use super::names;
use super::retention::Record;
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

/// Shipping gets another turn after this much rewriting.
const MAX_REWRITING_TIME: Duration = Duration::from_secs(60);

/// What calls for a look at the whole bucket when it changes.
#[derive(PartialEq)]
struct Terms {
    bucket: ObjectStorage,
    retention: Record,
    applies_retention: bool,
}

/// What one round remembers for the next.
#[derive(Default)]
struct Memory {
    /// When all was last listed, and under which terms.
    listed: Option<(Instant, Terms)>,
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
                let is_placed = self.archive.is_restoring() || self.archive.state.lock().duties.is_some();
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
        if self.archive.is_restoring() && self.others_have_restored() {
            return self.end_restoring().await;
        }
        self.archive.remote.absence().map_or(Ok(()), Err)?;
        let settings = self.cluster.settings();
        let is_agreed = self.applies_retention() && self.has_listed(memory, &settings);
        let agreed =
            if is_agreed || !self.archive_writes() { Ok(()) } else { self.agree_on_retention(&settings).await };
        let compared = self.compare_with_bucket(memory, &settings).await;
        // Shipping comes before rewriting: disks fill without it.
        let partitions = self.catalog.lock().partitions();
        let shipped = self.ship_and_evict(&partitions).await;
        compared.and(shipped).and(self.rewrite(&partitions).await).and(agreed)
    }

    async fn ship_and_evict(&self, partitions: &[Partition]) -> Result<()> {
        let (mut outcome, mut evicted) = (Ok(()), Instant::now());
        for partitions in partitions.chunk_by(|a, b| a.tenant == b.tenant).filter(|_| self.archive_writes()) {
            let orders = self.orders(&partitions[0].tenant, self.agreed_now());
            for partitions in partitions.chunks(UPLOADS_AT_ONCE) {
                let shipped = join_all(partitions.iter().map(|partition| self.ship_some(partition, &orders))).await;
                outcome = outcome.and(shipped.into_iter().collect());
                if evicted.elapsed() >= EVICTION_INTERVAL {
                    (outcome, evicted) = (outcome.and(self.evict().await), Instant::now());
                }
            }
        }
        outcome.and(self.evict().await)
    }

    /// One partition at a time, since each needs room on the disk.
    async fn rewrite(self: &Arc<Self>, partitions: &[Partition]) -> Result<()> {
        let (mut outcome, began) = (Ok(()), Instant::now());
        for partitions in partitions.chunk_by(|a, b| a.tenant == b.tenant) {
            let orders = self.orders(&partitions[0].tenant, self.bucket_now());
            for partition in partitions {
                let rewrites = self.archive_writes() && self.archive.leads(partition);
                outcome = outcome.and(self.erase_objects(partition, &orders, rewrites).await);
                if rewrites {
                    outcome = outcome.and(self.join_objects(partition).await);
                }
                // After a failure it goes on, or the next round might end at the same place.
                if outcome.is_ok() && began.elapsed() > MAX_REWRITING_TIME {
                    self.archive.wake.notify_one();
                    return outcome;
                }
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

    fn terms(&self, settings: &Settings) -> Terms {
        let (bucket, retention) = (settings.object_storage.clone(), Record::of(settings));
        Terms { bucket, retention, applies_retention: self.applies_retention() }
    }

    /// Whether the last listing of the whole bucket still holds.
    fn has_listed(&self, memory: &Memory, settings: &Settings) -> bool {
        let interval = settings.store.repair_interval.0.saturating_mul(ROUNDS_PER_LISTING);
        memory.listed.as_ref().is_some_and(|(at, terms)| at.elapsed() < interval && *terms == self.terms(settings))
    }

    async fn compare_with_bucket(&self, memory: &mut Memory, settings: &Settings) -> Result<()> {
        let digest = self.ledger.get().digest();
        let lists_all = self.archive.blind_since().is_some() || !self.has_listed(memory, settings);
        let mut outcome = Ok(());
        if lists_all || memory.shipped_digest != Some(digest) {
            outcome = self.exchange_deletions_with_bucket().await;
            memory.shipped_digest = outcome.is_ok().then_some(digest);
        }
        if lists_all {
            let listings = self.list_partitions(None).await?;
            self.archive.with_restore(|restore| restore.listed(listings.objects()));
            // A partition that fails stays among the unswept, so there is no need to list all the others again.
            outcome = outcome.and(self.sweep(listings).await);
            memory.listed = Some((Instant::now(), self.terms(settings)));
            self.archive.state.lock().is_swept = true;
        } else {
            let unswept: Vec<_> = self.archive.state.lock().unswept.keys().cloned().collect();
            for partition in unswept.iter().filter(|partition| !self.archive.bars(partition)) {
                outcome = outcome.and(self.sweep(self.list_partitions(Some(partition)).await?).await);
            }
        }
        outcome = outcome.and(self.advance_restore(lists_all).await);
        for folder in [names::SEGMENTS, names::DELETIONS].into_iter().filter(|_| lists_all && self.archive_writes()) {
            outcome = outcome.and(self.archive.remote.remove_unfinished(folder, names::is_ours).await);
        }
        outcome
    }
}
