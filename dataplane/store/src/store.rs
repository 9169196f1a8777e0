//! One store: its state, its start, its round of upkeep, and what it shows to queries.

use std::sync::Arc;
use std::time::Duration;

use logboom_cluster::proto::{self, Pulse, Stock};
use logboom_cluster::{Cluster, Vitals};
use logboom_host::{Disk, Host};
use logboom_model::codec::Wire;
use logboom_model::status::Phase;
use logboom_model::{Code, Coverage, Day, Error, Result, TenantId, TimeRange, Timestamp};
use logboom_segment::scan::Piece;
use logboom_segment::{IndexCache, Partition, Segment};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;

use crate::catalog::{Catalog, EXTENSION, file_name};
use crate::repair::{Progress, Repair};

/// The pause between rounds of upkeep while something is waited for.
const BUSY_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Metrics {
    pub consumed_bytes: Counter,
    pub compacted_bytes: Counter,
    pub repaired_bytes: Counter,
    pub scrubbed_bytes: Counter,
    pub expired_bytes: Counter,
    pub damage: Counter,
}

/// One store.
pub struct Store {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) catalog: Mutex<Catalog>,
    /// Held while the folder and the catalog differ.
    pub(crate) changing: tokio::sync::Mutex<()>,
    /// Held from the first copy of a hand-over to its last.
    pub(crate) publishing: tokio::sync::Mutex<()>,
    pub(crate) progress: Mutex<Progress>,
    pub(crate) metrics: Metrics,
    indexes: Arc<IndexCache>,
}

impl Store {
    /// Opens the segments and starts the store's tasks.
    pub async fn open(cluster: Arc<Cluster>, registry: &mut Registry) -> Result<Arc<Self>> {
        let mut counter = |name: &str, help: &str| {
            let counter = Counter::default();
            registry.register(format!("logboom_store_{name}"), help, counter.clone());
            counter
        };
        let metrics = Metrics {
            consumed_bytes: counter("consumed_bytes", "Bytes of lines that this store took from ingesters"),
            compacted_bytes: counter("compacted_bytes", "Bytes that merges wrote"),
            repaired_bytes: counter("repaired_bytes", "Bytes fetched from other stores"),
            scrubbed_bytes: counter("scrubbed_bytes", "Bytes whose checksums the scrub verified"),
            expired_bytes: counter("expired_bytes", "Bytes that retention deleted"),
            damage: counter("damage", "Damaged segments that were replaced or set aside"),
        };
        let (host, disk) = (cluster.host().clone(), cluster.disk().clone());
        let (catalog, unreadable) = host.io(move || load(&*disk)).await?;
        for (name, error) in unreadable {
            tracing::error!(file = name, %error, "setting a damaged segment aside; other copies stand in for it");
            metrics.damage.inc();
            // What the file covered is unknown, so the store counts as missing until it has compared everything.
            cluster.lost_data().await?;
            let disk = cluster.disk().clone();
            host.io(move || disk.rename(&name, &format!("{name}.damaged"))).await?;
        }
        tracing::info!(segments = catalog.segments().count(), "opened the segments");
        let store = Arc::new(Self {
            cluster,
            catalog: Mutex::new(catalog),
            changing: tokio::sync::Mutex::default(),
            publishing: tokio::sync::Mutex::default(),
            progress: Mutex::default(),
            metrics,
            indexes: Arc::default(),
        });
        store.cluster.spawn_duty(store.clone().consume());
        store.cluster.spawn_duty(store.clone().keep_up());
        store.cluster.spawn_duty(store.clone().scrub());
        Ok(store)
    }

    pub(crate) fn host(&self) -> &Host {
        self.cluster.host()
    }

    /// Retention, repair and compaction, one after the other, so that none undoes another's work.
    async fn keep_up(self: Arc<Self>) {
        let mut retrier = self.cluster.retrier("look after segments");
        let mut repair = Repair::new();
        loop {
            let seen = self.circumstances();
            let mut busy = false;
            if self.cluster.phase() != Phase::Starting {
                let retained = self.retain().await;
                let repaired = repair.pass(&self).await;
                busy = repaired.is_busy;
                let compacted = self.compact(&repaired.leads).await;
                match retained.and(repaired.outcome).and(compacted) {
                    Ok(()) => retrier.reset(),
                    Err(error) => {
                        retrier.persist(&error).await;
                        continue;
                    }
                }
            }
            let interval = self.cluster.settings().store.repair_interval.0;
            let pause = if busy { interval.min(BUSY_INTERVAL) } else { interval };
            let _ = tokio::time::timeout(pause, self.cluster.changed().until(|| self.circumstances() != seen)).await;
        }
    }

    /// What calls for a round at once when it changes.
    fn circumstances(&self) -> impl PartialEq + use<> {
        let stores = self.cluster.tier(self.cluster.role());
        let standings: Vec<_> = stores
            .iter()
            .map(|peer| peer.pulse().map(|pulse| (pulse.state, pulse.writing_factor, pulse.standing.clone())))
            .collect();
        (
            standings,
            self.cluster.settings(),
            self.catalog.lock().segments().filter(|segment| segment.is_damaged()).count(),
        )
    }

    /// What this store has of a tenant on the days of `range`. Batches that arrived before `arrived_since` may be left out.
    pub fn stock(&self, tenant: &TenantId, range: TimeRange, arrived_since: Timestamp) -> Vec<Stock> {
        let mut stock = Vec::new();
        for (partition, shelf) in self.catalog.lock().within(tenant, range) {
            let (mut damaged, intact): (Vec<_>, Vec<_>) =
                shelf.segments.iter().partition(|segment| segment.is_damaged());
            damaged.retain(|segment| segment.summary().time.overlaps(range));
            let entry = |segments: &[&Arc<Segment>], damaged| {
                let coverage: Coverage = match arrived_since {
                    Timestamp::MIN => segments.iter().map(|segment| &segment.summary().coverage).collect(),
                    since => segments
                        .iter()
                        .map(|segment| segment.coverage_since(since))
                        .collect::<Vec<_>>()
                        .iter()
                        .collect(),
                };
                let (day, shard, size) =
                    (partition.day.0, partition.shard.into(), segments.iter().map(|s| s.summary().size).sum());
                (!coverage.is_empty()).then(|| Stock { day, shard, coverage: coverage.to_wire().into(), size, damaged })
            };
            stock.extend(entry(&intact, None));
            stock.extend(damaged.iter().filter_map(|segment| entry(&[segment], Some(file_name(segment.summary().id)))));
        }
        stock
    }

    /// The work of reading each record of `assigned` once. An assignment that is marked as damaged is salvaged.
    ///
    /// Fails if something has gone since [`Self::stock`] listed it, and the query must be planned again.
    pub fn pieces(&self, tenant: &TenantId, assigned: &[Stock]) -> Result<Vec<Piece>> {
        let (catalog, mut pieces) = (self.catalog.lock(), Vec::new());
        for stock in assigned {
            let partition = Partition { tenant: tenant.clone(), day: Day(stock.day), shard: stock.shard as u8 };
            let (mut left, salvage) = (Coverage::from_wire(&stock.coverage)?, stock.damaged.is_some());
            let segments = catalog.shelf(&partition).into_iter().flat_map(|shelf| &shelf.segments);
            for segment in segments.filter(|segment| salvage || !segment.is_damaged()) {
                let only = left.intersection(&segment.summary().coverage);
                pieces.extend(Piece::of_segment(segment, &only, salvage, &self.indexes));
                left = left.minus(&only);
            }
            if !left.is_empty() {
                return Err(Error::new(Code::NotFound, format!("some segments of {partition} have just moved")));
            }
        }
        Ok(pieces)
    }
}

impl Vitals for Store {
    fn report(&self, pulse: &mut Pulse) {
        let (catalog, progress) = (self.catalog.lock(), *self.progress.lock());
        pulse.held_bytes = catalog.segments().map(|segment| segment.summary().size).sum();
        pulse.damaged_files = catalog.segments().filter(|segment| segment.is_damaged()).count() as u64;
        (pulse.lacking_bytes, pulse.under_replicated) = (progress.lacking_bytes, progress.under_replicated);
        let settled = self.cluster.phase() == Phase::Whole && self.changing.try_lock().is_ok();
        pulse.drained = pulse.state() == proto::State::Draining && pulse.held_bytes == 0 && settled;
    }
}

/// Opens every segment, and lists the files that do not open. One from a later release is an error.
fn load(disk: &dyn Disk) -> Result<(Catalog, Vec<(String, Error)>)> {
    let (mut catalog, mut unreadable) = (Catalog::default(), Vec::new());
    for name in disk.list()?.into_iter().filter(|name| name.ends_with(EXTENSION)) {
        match Segment::open(disk.open(&name)?) {
            Ok(segment) if file_name(segment.summary().id) == name => catalog.insert(Arc::new(segment)),
            Ok(_) => unreadable.push((name, Error::new(Code::Damaged, "its name is not its id"))),
            Err(error) if error.code == Code::Damaged => unreadable.push((name, error)),
            Err(error) => return Err(error.context(name)),
        }
    }
    Ok((catalog, unreadable))
}
