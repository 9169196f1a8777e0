//! Object storage. A settled segment is shipped to the bucket by one store, and from then on a small *stub* stands for
//! it on the stores, so that their copies may go.
//!
//! All work on the bucket is a task of its own. However slow the bucket is, it holds up nothing else.

mod deletions;
mod duty;
mod evict;
mod file;
mod names;
mod object;
mod remote;
mod restore;
mod retention;
mod rewrite;
mod ship;
mod stub;
mod sweep;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use logboom_bucket::Connector;
use logboom_cluster::{Cluster, proto};
use logboom_host::Host;
use logboom_model::{Error, Result, TenantId, TimeRange, Timestamp};
use logboom_segment::Partition;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio::sync::Notify;

use crate::Store;
pub(crate) use file::{Appetite, Visit};
pub(crate) use object::Opened;
use remote::Remote;
use restore::Restore;
pub(crate) use restore::restore_again;
pub(crate) use stub::{EXTENSION as STUB_EXTENSION, Stub};
use sweep::Leftovers;

/// Scans that read the bucket mostly wait, so they share this many threads, and leave the cores' turns to others.
const LANES: usize = 8;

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
    restore: Option<Restore>,
    /// The bucket whose record of retention this store agrees with.
    retained_url: Option<String>,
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

impl Archive {
    pub async fn open(cluster: &Arc<Cluster>, connector: Connector, registry: &mut Registry) -> Result<Self> {
        let mut gauge = |name: &str, help: &str| {
            let gauge = Gauge::default();
            registry.register(format!("logboom_bucket_{name}"), help, gauge.clone());
            gauge
        };
        retention::check_version(cluster).await?;
        Ok(Self {
            failing: gauge("failing", "1 if the store's work on the bucket fails, or an object is lost"),
            shipped_bytes: gauge("shipped_bytes", "Bytes of the objects that the store has the stubs of"),
            unshipped_bytes: gauge("unshipped_bytes", "Bytes of the store's segments that the bucket does not have"),
            remote: Arc::new(Remote::new(cluster.clone(), connector, registry)),
            lanes: cluster.host().with_lanes(LANES),
            state: Mutex::new(State { restore: Restore::begin(cluster).await?, ..State::default() }),
            wake: Notify::new(),
        })
    }

    pub fn visit(&self, appetite: Appetite) -> Arc<Visit> {
        Visit::new(self.remote.clone(), appetite)
    }

    /// Does nothing unless this store is restoring.
    fn with_restore<T>(&self, act: impl FnOnce(&mut Restore) -> T) -> Option<T> {
        self.state.lock().restore.as_mut().map(act)
    }

    fn is_restoring(&self) -> bool {
        self.state.lock().restore.is_some()
    }

    /// When this store began to restore, if it has yet to find out what the bucket holds.
    pub fn blind_since(&self) -> Option<Timestamp> {
        self.with_restore(|restore| restore.blind_since())?
    }

    /// When this store began to restore, and an object that it cannot read and that bears on a tenant's `range`.
    pub fn unread(&self, tenant: &TenantId, range: TimeRange) -> Option<(Timestamp, String)> {
        self.with_restore(|restore| restore.unread(tenant, range))?
    }

    fn bars(&self, partition: &Partition) -> bool {
        self.with_restore(|restore| restore.bars(&partition.tenant)) == Some(true)
    }

    fn lacks(&self, partition: &Partition) -> bool {
        self.with_restore(|restore| restore.lacks(partition)) == Some(true)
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
        let is_foreign = self.state.lock().duties.as_ref().is_some_and(|duties| duties.foreign.contains(partition));
        !is_foreign || self.blind_since().is_some() || self.lacks(partition)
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
            restoring: self.is_restoring(),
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

    /// Whether this store verifies an object that has no stub: it leads the partition, has yet to restore it, or holds
    /// none of it.
    fn finishes_uploads_of(&self, partition: &Partition) -> bool {
        self.archive.leads(partition) || self.archive.lacks(partition) || self.catalog.lock().shelf(partition).is_none()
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
}
