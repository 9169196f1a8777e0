//! Object storage. A settled segment is shipped to the bucket by one store, and from then on a small *stub* stands for
//! it on the stores, so that their copies may go.
//!
//! All work on the bucket is a task of its own. However slow the bucket is, it holds up nothing else.

mod evict;
mod file;
mod names;
mod object;
mod remote;
mod restore;
mod rewrite;
mod ship;
mod stub;
mod sweep;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use logboom_bucket::Connector;
use logboom_cluster::{Cluster, proto};
use logboom_host::Host;
use logboom_model::status::Phase;
use logboom_model::topology::State as MemberState;
use logboom_model::{Error, Result, TenantId, TimeRange, Timestamp};
use logboom_segment::Partition;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::Store;
pub(crate) use file::{Appetite, Visit};
pub(crate) use object::Opened;
use remote::Remote;
pub(crate) use stub::{EXTENSION as STUB_EXTENSION, Stub};
use sweep::Leftovers;

/// Scans that read the bucket mostly wait, so they share this many threads, and leave the cores' turns to others.
const LANES: usize = 8;

/// The whole bucket is listed once in so many of `store.repairInterval`.
const ROUNDS_PER_LISTING: u32 = 30;

/// Local copies are dropped at least this often while there is much to ship.
const EVICTION_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Archive {
    pub remote: Arc<Remote>,
    pub lanes: Host,
    state: Mutex<State>,
    wake: Notify,
    failing: Gauge,
    shipped_bytes: Gauge,
    unshipped_bytes: Gauge,
}

#[derive(Default)]
struct State {
    restoring_since: Option<Timestamp>,
    /// As of the last pass of repair.
    duties: Option<Duties>,
    /// The whole bucket has been swept since this process started.
    is_swept: bool,
    unswept: BTreeMap<Partition, Leftovers>,
    /// Copies up to here were dropped for room, and repair is not to fetch them again.
    crowded_out_before: Timestamp,
    /// Why the last round failed.
    failure: Option<Error>,
    /// Objects that are lost, and that no others stand in for.
    lost: Vec<String>,
}

/// This store's part in the partitions that any store holds.
#[derive(Debug, Default)]
pub(crate) struct Duties {
    /// It merges, ships and rewrites these for all.
    pub leads: BTreeSet<Partition>,
    /// These are for other stores.
    pub foreign: BTreeSet<Partition>,
}

/// What one round remembers for the next.
#[derive(Default)]
struct Memory {
    /// When all was last listed, and of which bucket.
    listed: Option<(Instant, Option<String>)>,
    /// The ledger that the bucket has.
    shipped_digest: Option<u64>,
}

impl Archive {
    pub async fn open(cluster: &Arc<Cluster>, connector: Connector, registry: &mut Registry) -> Result<Self> {
        let mut gauge = |name: &str, help: &str| {
            let gauge = Gauge::default();
            registry.register(format!("logboom_bucket_{name}"), help, gauge.clone());
            gauge
        };
        Ok(Self {
            failing: gauge("failing", "1 if the store's work on the bucket fails, or an object is lost"),
            shipped_bytes: gauge("shipped_bytes", "Bytes of the objects that the store has the stubs of"),
            unshipped_bytes: gauge("unshipped_bytes", "Bytes of the store's segments that the bucket does not have"),
            remote: Arc::new(Remote::new(cluster.clone(), connector, registry)),
            lanes: cluster.host().with_lanes(LANES),
            state: Mutex::new(State { restoring_since: restore::begin(cluster).await?, ..State::default() }),
            wake: Notify::new(),
        })
    }

    pub fn visit(&self, appetite: Appetite) -> Arc<Visit> {
        Visit::new(self.remote.clone(), appetite)
    }

    /// When this store first started, if it has yet to read the bucket.
    pub fn restoring_since(&self) -> Option<Timestamp> {
        self.state.lock().restoring_since
    }

    /// Has the next round compare a partition with the bucket.
    pub fn sweep_soon(&self, partition: &Partition) {
        self.state.lock().unswept.entry(partition.clone()).or_default().reasons += 1;
    }

    /// Whether the bucket has nothing of a tenant's days but what the stubs say.
    pub fn is_swept(&self, tenant: &TenantId, range: TimeRange) -> bool {
        let state = self.state.lock();
        state.is_swept && !state.unswept.keys().any(|it| it.tenant == *tenant && range.days().contains(&it.day))
    }

    fn concerns(&self, partition: &Partition) -> bool {
        let state = self.state.lock();
        state.restoring_since.is_some()
            || state.duties.as_ref().is_none_or(|duties| !duties.foreign.contains(partition))
    }

    fn leads(&self, partition: &Partition) -> bool {
        self.state.lock().duties.as_ref().is_some_and(|duties| duties.leads.contains(partition))
    }

    fn problem(&self) -> Option<String> {
        let state = self.state.lock();
        let lost = |first| format!("{} objects are missing or damaged, among them {first}", state.lost.len());
        let failure = self.remote.absence().or_else(|| state.failure.clone());
        failure.map(|error| error.message).or_else(|| state.lost.first().map(lost))
    }

    pub fn report(&self) -> proto::Bucket {
        proto::Bucket {
            error: self.problem(),
            restoring: self.restoring_since().is_some(),
            shipped_bytes: self.shipped_bytes.get() as u64,
            unshipped_bytes: self.unshipped_bytes.get() as u64,
        }
    }
}

impl Store {
    pub(crate) fn has_bucket(&self) -> bool {
        self.cluster.settings().object_storage.url.is_some()
    }

    pub(crate) fn archive_writes(&self) -> bool {
        self.has_bucket() && !self.cluster.settings().object_storage.read_only
    }

    /// Whether this store verifies an object that has no stub: it leads the partition, or nobody holds any of it.
    fn finishes_uploads_of(&self, partition: &Partition) -> bool {
        self.archive.leads(partition) || self.catalog.lock().shelf(partition).is_none()
    }

    /// Starts a round of work on the bucket, as soon as the last one has ended.
    pub(crate) fn wake_archive(&self, duties: Duties) {
        self.archive.state.lock().duties = Some(duties);
        self.archive.wake.notify_one();
        self.tally();
    }

    fn tally(&self) {
        let (mut shipped, mut unshipped, mut lost) = (0, 0, Vec::new());
        for (_, shelf) in self.catalog.lock().shelves().filter(|_| self.has_bucket()) {
            shipped += shelf.stubs.iter().map(|stub| stub.summary().size).sum::<u64>();
            unshipped += shelf.unshipped().iter().map(|segment| segment.summary().size).sum::<u64>();
            lost.extend(shelf.stubs.iter().filter(|stub| stub.is_lost()).map(|stub| stub.object_name()));
        }
        let archive = &self.archive;
        archive.state.lock().lost = lost;
        archive.shipped_bytes.set(shipped as i64);
        archive.unshipped_bytes.set(unshipped as i64);
        archive.failing.set((self.has_bucket() && archive.problem().is_some()).into());
    }

    /// Keeps asking the bucket whether it is there, so that the status says so before a query finds out.
    pub(crate) async fn watch_bucket(self: Arc<Self>) {
        let (remote, mut retrier) = (&self.archive.remote, self.cluster.retrier("reach the bucket"));
        loop {
            self.cluster.changed().until(|| self.has_bucket()).await;
            let settings = self.cluster.settings();
            if let Err(error) = remote.probe().await {
                retrier.persist(&error).await;
                continue;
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
                let serves = self.cluster.phase() != Phase::Starting && self.cluster.state() != MemberState::Draining;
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
            for partition in partitions {
                let writes = self.archive_writes();
                while writes
                    && self.ship_next(partition, &orders).await.unwrap_or_else(|error| {
                        outcome = Err(error);
                        false
                    })
                {
                    if evicted.elapsed() >= EVICTION_INTERVAL {
                        (outcome, evicted) = (outcome.and(self.evict().await), Instant::now());
                    }
                }
                let rewrites = writes && self.archive.leads(partition);
                outcome = outcome.and(self.erase_objects(partition, &orders, rewrites).await);
                if rewrites {
                    outcome = outcome.and(self.join_objects(partition).await);
                }
                self.archive.remote.absence().map_or(Ok(()), Err)?;
            }
        }
        outcome.and(self.evict().await)
    }

    async fn compare_with_bucket(&self, memory: &mut Memory) -> Result<()> {
        let (settings, digest) = (self.cluster.settings(), self.ledger.get().digest());
        let (url, interval) = (&settings.object_storage.url, settings.store.repair_interval.0);
        let is_fresh =
            |(at, of): &(Instant, _)| of == url && at.elapsed() < interval.saturating_mul(ROUNDS_PER_LISTING);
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
        memory.listed = Some((Instant::now(), url.clone()));
        self.archive.state.lock().is_swept = true;
        if is_restoring && outcome.is_ok() {
            tracing::info!(url, "read the bucket");
            self.end_restoring().await?;
        }
        outcome
    }
}
