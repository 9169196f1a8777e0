//! Takes batches from the ingesters and makes them safe on the stores: next, build, replicate, commit.
//!
//! Nothing is committed until a majority of stores has synced it. A crash before that loses nothing, since the
//! ingesters still have the batches, and a crash after it only has them consumed twice.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::stream::{self, FuturesUnordered};
use futures::{StreamExt, TryStreamExt};
use logboom_cluster::proto::{Chunk, CommitRequest, Lease};
use logboom_cluster::{Peer, rpc};
use logboom_model::codec::Wire;
use logboom_model::topology::Role;
use logboom_model::{Batch, Coverage, Error, Result, Stamp, TenantId};
use logboom_segment::Built;
use tokio::time::Instant;

use crate::Store;
use crate::install::Draft;

/// The pause after the ingesters had nothing.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// Once a majority has a segment, the others get this long. Repair brings it to one that takes longer.
const STRAGGLER_WAIT: Duration = Duration::from_secs(2);

const SEGMENTS_AT_ONCE: usize = 4;

/// The batches under one lease.
struct Aggregate {
    lease: Lease,
    /// By tenant and shard.
    batches: BTreeMap<(TenantId, u8), Vec<(Stamp, Batch)>>,
    /// The size of their lines, and of their encoded form, whichever is larger.
    bytes: u64,
    since: Option<Instant>,
    urgent: bool,
}

impl Store {
    pub(crate) async fn consume(self: Arc<Self>) {
        let mut retrier = self.cluster.retrier("hand over batches");
        loop {
            let able = || self.cluster.refusal().is_none() && self.cluster.require_takers(Role::Store).is_ok();
            self.cluster.changed().until(able).await;
            let aggregate = self.aggregate().await;
            if aggregate.batches.is_empty() {
                continue;
            }
            match self.hand_over(aggregate).await {
                Ok(()) => retrier.reset(),
                Err(error) => retrier.persist(&error).await,
            }
        }
    }

    /// Pulls until there is enough, or it is old enough. Returns nothing after one empty round.
    async fn aggregate(&self) -> Aggregate {
        let lease = Lease { store: self.cluster.name().into(), id: self.host().random() };
        let mut aggregate = Aggregate { lease, batches: BTreeMap::new(), bytes: 0, since: None, urgent: false };
        loop {
            let (settings, before) = (self.cluster.settings(), aggregate.bytes);
            let mut ingesters = self.cluster.tier(Role::Ingester);
            let first = self.host().random() as usize % ingesters.len().max(1);
            ingesters.rotate_left(first);
            for ingester in ingesters.iter().filter(|ingester| ingester.pulse().is_some()) {
                if let Err(error) = pull(ingester, &mut aggregate).await {
                    tracing::debug!(ingester = ingester.name, %error, "cannot pull batches");
                }
                if aggregate.bytes >= settings.store.segment_size.0 {
                    return aggregate;
                }
            }
            let dry = aggregate.bytes == before;
            if aggregate
                .since
                .is_some_and(|since| (dry && aggregate.urgent) || since.elapsed() >= settings.store.segment_age.0)
            {
                return aggregate;
            }
            if dry {
                tokio::time::sleep(POLL_INTERVAL.min(settings.store.segment_age.0)).await;
                if aggregate.since.is_none() {
                    return aggregate;
                }
            }
        }
    }

    async fn hand_over(self: &Arc<Self>, aggregate: Aggregate) -> Result<()> {
        let (mut safe, mut outcome) = (Vec::new(), Ok(()));
        let publishing = self.publishing.lock().await;
        for ((tenant, shard), batches) in aggregate.batches {
            let coverage: Coverage = batches.iter().map(|(stamp, _)| stamp.id).collect();
            let bytes = batches.iter().map(|(_, batch)| batch.line_bytes()).sum();
            match self.publish(tenant.clone(), shard, batches).await {
                Ok(()) => {
                    self.metrics.consumed_bytes.inc_by(bytes);
                    safe.push((tenant, coverage));
                }
                Err(error) => outcome = Err(error),
            }
        }
        drop(publishing);

        // An ingester that hears neither call offers its batches again, which is harmless.
        let (commit, failed) = (CommitRequest { safe: safe.to_wire().into() }, outcome.is_err());
        let conclude = |ingester: Arc<Peer>| {
            let (commit, lease) = (commit.clone(), aggregate.lease.clone());
            async move {
                ingester.call(rpc::BRIEF, |link| async move { link.ingester().commit(commit).await }).await?;
                if failed {
                    ingester.call(rpc::BRIEF, |link| async move { link.ingester().fail(lease).await }).await?;
                }
                Ok::<_, Error>(())
            }
        };
        join_all(self.cluster.tier(Role::Ingester).into_iter().map(conclude)).await;
        outcome
    }

    async fn publish(self: &Arc<Self>, tenant: TenantId, shard: u8, batches: Vec<(Stamp, Batch)>) -> Result<()> {
        let segments = self.host().io(move || logboom_segment::build(&tenant, shard, batches)).await?;
        let replicated: Vec<_> = segments.into_iter().map(|segment| self.replicate(segment)).collect();
        stream::iter(replicated).buffer_unordered(SEGMENTS_AT_ONCE).try_collect().await
    }

    /// Sends a segment to as many stores as there are copies, and to one more for each that fails.
    async fn replicate(self: &Arc<Self>, segment: Built) -> Result<()> {
        let (majority, bytes) = (|| self.cluster.factor().majority(), Bytes::from(segment.bytes));
        let mut stores =
            self.cluster.ranked_for(&segment.partition.tenant, Role::Store, &segment.partition.to_wire(), false);
        stores.retain(|(_, pulse)| pulse.refusal.is_none());
        let mut spare = stores.into_iter();
        let mut next_put = || spare.next().map(|(store, _)| self.put(store, bytes.clone()));
        let mut puts: FuturesUnordered<_> =
            std::iter::from_fn(&mut next_put).take(self.cluster.factor().copies()).collect();
        let (mut stored, mut failures) = (0, Vec::new());
        loop {
            let wait = if stored >= majority() { STRAGGLER_WAIT } else { rpc::BULK };
            match tokio::time::timeout(wait, puts.next()).await {
                Ok(Some(Ok(()))) => stored += 1,
                Ok(Some(Err(error))) => {
                    failures.push(error.message);
                    puts.extend(next_put());
                }
                Ok(None) | Err(_) if stored >= majority() => return Ok(()),
                Ok(None) | Err(_) => {
                    let problem = format!(
                        "only {stored} stores took a segment of {}: {}",
                        segment.partition,
                        failures.join(", ")
                    );
                    return Err(Error::unavailable(problem));
                }
            }
        }
    }

    async fn put(self: &Arc<Self>, store: Arc<Peer>, bytes: Bytes) -> Result<()> {
        let put = async {
            if store.name == self.cluster.name() {
                return Draft::new(self).await?.append(bytes).await?.install().await;
            }
            let starts = (0..bytes.len()).step_by(rpc::CHUNK_BYTES);
            let chunks: Vec<_> =
                starts.map(|at| Chunk { bytes: bytes.slice(at..bytes.len().min(at + rpc::CHUNK_BYTES)) }).collect();
            store.call(rpc::BULK, |link| async move { link.store().put(stream::iter(chunks)).await }).await.map(drop)
        };
        put.await.map_err(|error| error.context(&store.name))
    }
}

async fn pull(ingester: &Peer, aggregate: &mut Aggregate) -> Result<()> {
    let lease = aggregate.lease.clone();
    let mut messages = ingester.call(rpc::BRIEF, |link| async move { link.ingester().next(lease).await }).await?;
    while let Some(leased) = ingester.next(rpc::BRIEF, &mut messages).await? {
        aggregate.urgent |= leased.urgent;
        for (stamp, batch) in Vec::<(Stamp, Batch)>::from_wire(&leased.batches)? {
            aggregate.since.get_or_insert_with(Instant::now);
            aggregate.bytes += batch.line_bytes().max(batch.bytes().len() as u64);
            aggregate
                .batches
                .entry((batch.tenant().clone(), stamp.id.writer.shard()))
                .or_default()
                .push((stamp, batch));
        }
    }
    Ok(())
}
