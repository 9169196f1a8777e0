//! Compares the bucket with this store's stubs. One pass restores a new cluster, finishes what a crash left, removes
//! what is superseded or past retention, and notices what is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::{StreamExt, stream};
use logboom_model::{Code, Error, Result, TenantId, Timestamp};
use logboom_segment::Partition;
use tokio::time::Instant;

use super::names::{self, Half};
use super::object::is_loss;
use super::stub::Stub;
use crate::erase::Cleared;
use crate::plan::ObjectId;
use crate::{Store, plan};

const PARTITIONS_AT_ONCE: usize = 8;

/// A superseded object stays for so many of `store.repairInterval`, in which the other stores get the new stubs.
const ROUNDS_OF_GRACE: u32 = 2;

/// The sizes of those halves of a shipped segment that the bucket lists.
#[derive(Debug, Clone, Copy, Default)]
struct Listed {
    segment: Option<u64>,
    stub: Option<u64>,
}

type Listing = BTreeMap<ObjectId, Listed>;

/// What is left to do in a partition.
#[derive(Debug, Clone, Default)]
pub(super) struct Leftovers {
    /// Counts the reasons to look, so that one which arises during a sweep is not forgotten.
    pub reasons: u64,
    /// Since when each is known to be superseded.
    superseded: BTreeMap<ObjectId, Instant>,
}

/// What the bucket has of some partitions, and what was left to do in them before it was asked.
pub(super) struct Listings {
    listings: BTreeMap<Partition, Listing>,
    before: BTreeMap<Partition, Leftovers>,
}

impl Listings {
    pub fn objects(&self) -> impl Iterator<Item = (Partition, BTreeSet<ObjectId>)> {
        self.listings.iter().map(|(partition, listing)| (partition.clone(), listing.keys().copied().collect()))
    }
}

impl Store {
    /// Lists `only` one partition, or all.
    pub(super) async fn list_partitions(&self, only: Option<&Partition>) -> Result<Listings> {
        let before: BTreeMap<_, _> = match (only, &self.archive.state.lock().unswept) {
            (Some(only), unswept) => unswept.get(only).map(|left| (only.clone(), left.clone())).into_iter().collect(),
            (None, unswept) => unswept.clone(),
        };
        let mut listings = BTreeMap::<_, Listing>::new();
        for (name, size) in self.archive.remote.list(only.map_or(names::SEGMENTS.into(), names::folder)).await? {
            let Some((partition, object, half)) = names::parse_object(&name) else { continue };
            let listed = listings.entry(partition).or_default().entry(object).or_default();
            *(if half == Half::Stub { &mut listed.stub } else { &mut listed.segment }) = Some(size);
        }
        let expected: Vec<_> = match only {
            Some(partition) => vec![partition.clone()],
            None => self.catalog.lock().partitions().into_iter().chain(before.keys().cloned()).collect(),
        };
        expected.into_iter().for_each(|partition| _ = listings.entry(partition).or_default());
        Ok(Listings { listings, before })
    }

    /// Sweeps those of the partitions that are this store's concern.
    pub(super) async fn sweep(&self, Listings { listings, before }: Listings) -> Result<()> {
        let sweeps: Vec<_> =
            listings.iter().map(|(it, listing)| self.sweep_and_note(it, listing, before.get(it))).collect();
        let outcomes: Vec<_> = stream::iter(sweeps).buffer_unordered(PARTITIONS_AT_ONCE).collect().await;
        outcomes.into_iter().collect()
    }

    async fn sweep_and_note(&self, partition: &Partition, listing: &Listing, before: Option<&Leftovers>) -> Result<()> {
        let mut left = before.cloned().unwrap_or_default();
        let finished = match self.archive.concerns(partition) {
            true if self.archive.bars(partition) => Ok(false),
            true => self.sweep_partition(partition, listing, &mut left.superseded).await,
            false => Ok(true),
        };
        let unswept = &mut self.archive.state.lock().unswept;
        let reasons = unswept.remove(partition).map_or(0, |now| now.reasons);
        if finished != Ok(true) || reasons != left.reasons {
            unswept.insert(partition.clone(), Leftovers { reasons, ..left });
        }
        finished.map(drop)
    }

    /// Returns whether nothing is left to wait for.
    async fn sweep_partition(
        &self,
        partition: &Partition,
        listing: &Listing,
        superseded_since: &mut BTreeMap<ObjectId, Instant>,
    ) -> Result<bool> {
        let (writes, removable_before) = (self.archive_writes(), self.removable_before(&partition.tenant));
        if partition.day.range().end <= removable_before {
            self.archive.with_restore(|restore| restore.took_stubs(partition, &BTreeMap::new()));
            for object in listing.keys().filter(|_| writes) {
                self.remove_object(partition, *object).await?;
            }
            return Ok(true);
        }

        let mut stubs = self.catalog.lock().stubs_of(partition);
        let held: BTreeSet<_> = stubs.iter().map(|stub| stub.shipment.object).collect();
        let listed = |stub: &Stub| listing.get(&stub.shipment.object).copied().unwrap_or_default();
        let is_there = |stub: &Stub| listed(stub).segment == Some(stub.summary().size);
        let (mut finished, mut outcome, mut unread) = (true, Ok(()), BTreeMap::new());
        for stub in &stubs {
            outcome = outcome.and(self.recheck(stub, is_there(stub)).await);
        }
        for (object, listed) in listing.iter().filter(|(object, _)| !held.contains(object)) {
            match self.learn(partition, *object, *listed).await {
                Ok(Some(stub)) => stubs.push(Arc::new(stub)),
                Ok(None) => finished &= !writes,
                Err(error) => {
                    outcome = Err(error.clone());
                    unread.insert(*object, error);
                }
            }
        }

        let (mut needed, superseded) =
            plan::split_superseded(stubs, |stub| (&stub.shipment, is_there(stub) && !stub.is_lost()));
        let expired: Vec<_> = needed.extract_if(.., |stub| plan::expiry(stub.summary()) <= removable_before).collect();
        let horizon = self.cluster.horizon_of(&partition.tenant);
        let is_new =
            |stub: &&Arc<Stub>| !held.contains(&stub.shipment.object) && plan::expiry(stub.summary()) > horizon;
        self.add_stubs(partition, needed.iter().filter(is_new).cloned().collect()).await?;
        self.archive.with_restore(|restore| restore.took_stubs(partition, &unread));
        if !writes {
            return outcome.map(|()| finished);
        }

        for stub in needed.iter().filter(|stub| held.contains(&stub.shipment.object)) {
            if is_there(stub) && listed(stub).stub.is_none() {
                self.publish_stub(stub).await?;
            }
        }
        let grace = self.cluster.settings().store.repair_interval.0.saturating_mul(ROUNDS_OF_GRACE);
        let mut has_waited = |stub: &&Arc<Stub>| {
            superseded_since.entry(stub.shipment.object).or_insert_with(Instant::now).elapsed() >= grace
        };
        let (due, waiting): (Vec<_>, Vec<_>) = superseded.iter().partition(&mut has_waited);
        for stub in due.into_iter().chain(&expired) {
            self.remove_object(partition, stub.shipment.object).await?;
        }
        outcome.map(|()| finished && waiting.is_empty())
    }

    pub(super) fn removable_before(&self, tenant: &TenantId) -> Timestamp {
        self.cluster.policy(tenant).retention.horizon(self.bucket_now())
    }

    /// Notes whether the object of a stub is lost, or is back. A listing may be older than the stub.
    async fn recheck(&self, stub: &Stub, is_listed: bool) -> Result<()> {
        match (stub.is_lost(), is_listed) {
            (false, false) => self.confirm(stub).await.map(drop),
            (true, true) => {
                let object = (stub.shipment.object, stub.summary().size);
                match self.verify_object(&stub.summary().partition, object, Cleared::new()).await {
                    Err(error) if !is_loss(&error) => Err(error),
                    verified => {
                        stub.set_lost(!verified.is_ok_and(|found| found.shipment == stub.shipment));
                        Ok(())
                    }
                }
            }
            (false, true) | (true, false) => Ok(()),
        }
    }

    /// The stub of an object that this store did not know. `None` calls for another look later.
    async fn learn(&self, partition: &Partition, object: ObjectId, listed: Listed) -> Result<Option<Stub>> {
        let (remote, name) = (&self.archive.remote, names::object(partition, object, Half::Stub));
        let mut damage = None;
        if let Some(size) = listed.stub {
            match remote.fetch(name.clone(), size).await.and_then(|bytes| Stub::decode(&bytes)) {
                Ok(stub) if (&stub.summary().partition, stub.shipment.object) == (partition, object) => {
                    return Ok(Some(stub));
                }
                Ok(_) => return Err(Error::invalid(format!("{name} is the stub of another object"))),
                Err(error) if error.code == Code::NotFound => return Ok(None),
                Err(error) if error.code == Code::Damaged => damage = Some(error.context(&name)),
                Err(error) => return Err(error.context(&name)),
            }
        }
        // Without a stub, its upload was cut short, or is just being verified by another store.
        let finishes = damage.is_some() || (self.archive_writes() && self.finishes_uploads_of(partition));
        let Some(size) = listed.segment.filter(|_| finishes) else { return damage.map_or(Ok(None), Err) };
        match self.verify_object(partition, (object, size), Cleared::new()).await {
            Ok(stub) if self.archive_writes() => self.publish_stub(&stub).await.map(|()| Some(stub)),
            Ok(stub) => Ok(Some(stub)),
            Err(error) if is_loss(&error) && damage.is_none() => match remote.size(name).await {
                // Nobody has ever verified it, so nobody counts on it.
                Err(absent) if absent.code == Code::NotFound => {
                    self.remove_object(partition, object).await.map(|()| None)
                }
                other => other.map(|_| None),
            },
            Err(error) => Err(error),
        }
    }

    /// The segment goes first, or a crash would leave what looks like an unfinished upload.
    async fn remove_object(&self, partition: &Partition, object: ObjectId) -> Result<()> {
        for half in [Half::Segment, Half::Stub] {
            self.archive.remote.remove(names::object(partition, object, half)).await?;
        }
        Ok(())
    }
}
