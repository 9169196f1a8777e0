//! Matches each batch that this ingester decides against the open streams' queries, off the write path.
//!
//! Nothing here ever waits for a subscriber, and nothing is skipped in silence: a subscriber that falls behind, or
//! for which the matcher does, has its subscription ended, and catches up from storage.

mod literals;
mod matcher;
mod selectors;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, stream};
use logboom_cluster::proto::Matches;
use logboom_host::{Host, Signal};
use logboom_logql::LogQuery;
use logboom_model::codec::Wire;
use logboom_model::{Batch, Coverage, Error, Result, Stamp, TenantId, WriterId};
use parking_lot::Mutex;
use tokio::sync::Notify;

use matcher::Matcher;

/// Batches that wait to be matched.
const MAX_QUEUED_BYTES: usize = 32 << 20;

/// Rows that wait for one subscriber.
const MAX_OUTBOX_BYTES: usize = 4 << 20;

/// A smaller batch is matched on the spot, which is quicker than waking a thread.
const INLINE_BYTES: u64 = 4 << 10;
const INLINE_ROWS: usize = 32;

/// How often a subscriber with no matches hears how far matching has come.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Hub {
    writer: WriterId,
    state: Mutex<State>,
    queued: Signal,
}

#[derive(Default)]
struct State {
    audiences: BTreeMap<TenantId, Audience>,
    queue: VecDeque<(Stamp, Batch)>,
    queued_bytes: usize,
    subscriptions: u64,
}

/// The subscribers of one tenant.
#[derive(Default)]
struct Audience {
    /// By the query's text, so that identical queries are matched once.
    groups: BTreeMap<Arc<str>, Group>,
    /// Made anew when the groups have changed.
    matcher: Option<Arc<Matcher>>,
    /// Batches whose matching has begun, and those for which it is done.
    begun: Coverage,
    done: Coverage,
}

struct Group {
    query: LogQuery,
    outboxes: BTreeMap<u64, Outbox>,
}

#[derive(Default)]
struct Outbox {
    rows: Vec<Bytes>,
    bytes: usize,
    overflowed: bool,
    filled: Arc<Notify>,
}

impl Outbox {
    /// `None` stands for more rows than any outbox holds.
    fn put(&mut self, rows: Option<&Bytes>) {
        match rows.filter(|rows| !self.overflowed && self.bytes + rows.len() <= MAX_OUTBOX_BYTES) {
            Some(rows) => {
                self.bytes += rows.len();
                self.rows.push(rows.clone());
            }
            None => (self.overflowed, self.rows) = (true, Vec::new()),
        }
        self.filled.notify_one();
    }
}

impl Hub {
    pub fn start(host: Host, writer: WriterId) -> Arc<Self> {
        let hub = Arc::new(Self { writer, ..Self::default() });
        host.spawn(hub.clone().match_batches(host.clone()));
        hub
    }

    /// Queues a decided batch. Costs next to nothing when its tenant has no subscriber.
    pub fn publish(&self, stamp: Stamp, batch: &Batch) {
        let state = &mut *self.state.lock();
        let Some(audience) = state.audiences.get_mut(batch.tenant()) else { return };
        if state.queued_bytes > MAX_QUEUED_BYTES {
            audience
                .groups
                .values_mut()
                .flat_map(|group| group.outboxes.values_mut())
                .for_each(|outbox| outbox.put(None));
            return;
        }
        state.queued_bytes += batch.bytes().len();
        state.queue.push_back((stamp, batch.clone()));
        self.queued.raise();
    }

    /// The matches of every batch that is published from now on. Dropping the stream unsubscribes.
    pub fn subscribe(
        self: &Arc<Self>,
        tenant: TenantId,
        query: LogQuery,
    ) -> impl Stream<Item = Result<Matches>> + use<> {
        let (text, filled): (Arc<str>, _) = (query.to_string().into(), Arc::new(Notify::new()));
        let state = &mut *self.state.lock();
        state.subscriptions += 1;
        let (id, audience) = (state.subscriptions, state.audiences.entry(tenant.clone()).or_default());
        let group = audience.groups.entry(text.clone()).or_insert_with(|| {
            audience.matcher = None;
            Group { query, outboxes: BTreeMap::new() }
        });
        group.outboxes.insert(id, Outbox { filled: filled.clone(), ..Outbox::default() });
        // The first message confirms the subscription at once.
        filled.notify_one();
        let subscriber = Subscriber { hub: self.clone(), tenant, text, id, filled, earlier: audience.begun.clone() };
        stream::try_unfold(subscriber, |mut subscriber| async move {
            let _ = tokio::time::timeout(PROGRESS_INTERVAL, subscriber.filled.notified()).await;
            subscriber.take().map(|matches| Some((matches, subscriber)))
        })
    }

    async fn match_batches(self: Arc<Self>, host: Host) {
        loop {
            let (stamp, batch, matcher) = self.queued.find(|| self.begin_next()).await;
            let tenant = batch.tenant().clone();
            let is_small =
                batch.line_bytes().max(batch.bytes().len() as u64) < INLINE_BYTES && batch.rows() < INLINE_ROWS;
            let found = match is_small && matcher.is_compiled() {
                true => matcher.run(stamp, &batch, MAX_OUTBOX_BYTES),
                false => host.compute(move || matcher.run(stamp, &batch, MAX_OUTBOX_BYTES)).await,
            };
            if let Some(audience) =
                self.state.lock().audiences.get_mut(&tenant).filter(|audience| audience.begun.contains(stamp.id))
            {
                for (text, rows) in found {
                    let outboxes =
                        audience.groups.get_mut(&text).into_iter().flat_map(|group| group.outboxes.values_mut());
                    outboxes.for_each(|outbox| outbox.put(rows.as_ref()));
                }
                audience.done.insert(stamp.id);
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    fn begin_next(&self) -> Option<(Stamp, Batch, Arc<Matcher>)> {
        let state = &mut *self.state.lock();
        loop {
            let (stamp, batch) = state.queue.pop_front()?;
            state.queued_bytes -= batch.bytes().len();
            let Some(Audience { groups, matcher, begun, .. }) = state.audiences.get_mut(batch.tenant()) else {
                continue;
            };
            begun.insert(stamp.id);
            let queries = || groups.iter().map(|(text, group)| (text.clone(), group.query.clone())).collect();
            return Some((stamp, batch, matcher.get_or_insert_with(|| Arc::new(Matcher::new(queries()))).clone()));
        }
    }
}

struct Subscriber {
    hub: Arc<Hub>,
    tenant: TenantId,
    text: Arc<str>,
    id: u64,
    filled: Arc<Notify>,
    /// Batches that it has heard of, or that may have been matched without it.
    earlier: Coverage,
}

impl Subscriber {
    fn take(&mut self) -> Result<Matches> {
        let mut state = self.hub.state.lock();
        let audience = state.audiences.get_mut(&self.tenant).expect("a subscriber keeps its audience");
        let outbox = audience.groups.get_mut(&self.text).and_then(|group| group.outboxes.get_mut(&self.id));
        let outbox = outbox.expect("a subscriber keeps its outbox");
        if outbox.overflowed {
            return Err(Error::busy("the subscription fell behind"));
        }
        outbox.bytes = 0;
        let through = audience.done.minus(&self.earlier);
        self.earlier.add(&through);
        Ok(Matches {
            rows: std::mem::take(&mut outbox.rows),
            through: through.to_wire().into(),
            writer: self.hub.writer.0,
        })
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        let mut state = self.hub.state.lock();
        let Some(audience) = state.audiences.get_mut(&self.tenant) else { return };
        if let Some(group) = audience.groups.get_mut(&self.text) {
            group.outboxes.remove(&self.id);
            if group.outboxes.is_empty() {
                audience.groups.remove(&self.text);
                audience.matcher = None;
            }
        }
        if audience.groups.is_empty() {
            state.audiences.remove(&self.tenant);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::StreamExt;
    use logboom_model::{BatchBuilder, BatchId, Labels, Metadata, RowList, Timestamp};

    use super::*;

    fn publish(hub: &Hub, sequence: u64, line: &str) {
        let mut builder = BatchBuilder::default();
        builder.push(&Labels::from_iter([("app", "a")]), Timestamp(1), line.as_bytes(), Metadata::default());
        let stamp = Stamp { id: BatchId { sequence, ..BatchId::default() }, ..Stamp::default() };
        hub.publish(stamp, &builder.finish(TenantId::default()).unwrap());
    }

    async fn subscribe(hub: &Arc<Hub>, query: &str) -> futures::stream::BoxStream<'static, Result<Matches>> {
        let mut matches = hub.subscribe(TenantId::default(), LogQuery::parse(query).unwrap()).boxed();
        assert!(matches.next().await.unwrap().unwrap().rows.is_empty());
        matches
    }

    #[tokio::test(start_paused = true)]
    async fn each_of_many_queries_gets_its_own_matches_and_hears_of_the_other_batches() {
        let hub = Hub::start(Host::simulated(1, Timestamp(0)), WriterId(0));
        let mut streams = Vec::new();
        for number in 0..20 {
            streams.push(subscribe(&hub, &format!(r#"{{app="a"}} |= "<{number}>""#)).await);
        }
        publish(&hub, 0, "<3> <1");
        for (number, stream) in streams.iter_mut().enumerate() {
            let matches = stream.next().await.unwrap().unwrap();
            let rows: Vec<_> = matches.rows.iter().flat_map(|rows| RowList::from_wire(rows).unwrap().0).collect();
            assert_eq!(rows.len(), usize::from(number == 3), "query {number}");
            assert_eq!(Coverage::from_wire(&matches.through).unwrap().len(), 1);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn identical_queries_share_a_group_and_a_stalled_one_ends_alone() {
        let hub = Hub::start(Host::simulated(1, Timestamp(0)), WriterId(0));
        let (mut stalled, mut reading) =
            (subscribe(&hub, r#"{app="a"}"#).await, subscribe(&hub, r#"{ app = "a" }"#).await);
        assert_eq!(hub.state.lock().audiences[&TenantId::default()].groups.len(), 1);
        for sequence in 0..5 {
            publish(&hub, sequence, &"x".repeat(MAX_OUTBOX_BYTES / 4));
            assert_eq!(reading.next().await.unwrap().unwrap().rows.len(), 1);
        }
        assert!(stalled.next().await.unwrap().is_err());
        drop((stalled, reading));
        assert!(hub.state.lock().audiences.is_empty());
    }
}
