//! A stream's subscriptions, one to each ingester of the topology, and the inbox that they fill.
//!
//! Feeds never wait for the reader. When the inbox is full they all end, so a stalled reader costs the ingesters
//! nothing; the stream starts new ones when it is read again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use logboom_cluster::proto::{Matches, Subscription};
use logboom_cluster::{Cluster, Peer, rpc};
use logboom_host::{Retrier, Signal, Task};
use logboom_model::codec::Wire;
use logboom_model::topology::Role;
use logboom_model::{BatchId, Coverage, Error, Result, WriterId};
use parking_lot::Mutex;

const MAX_INBOX_BYTES: usize = 4 << 20;

/// An ingester reports its progress every few seconds, so a longer silence is a broken connection.
const MAX_SILENCE: Duration = Duration::from_secs(20);

/// What the feeds have brought.
#[derive(Debug, Default)]
pub(super) struct Delivery {
    /// Each is a `RowList` with all the matches of one batch.
    pub rows: Vec<Bytes>,
    /// Batches whose matches, if they have any, are here or were delivered before.
    pub through: Coverage,
    /// A feed has begun or ended, so batches may have passed unseen.
    pub gap: bool,
}

#[derive(Debug, Default)]
struct Inbox {
    delivery: Delivery,
    has_news: bool,
    bytes: usize,
    overflowed: bool,
    /// The present life of each ingester that is subscribed to.
    connected: BTreeMap<String, WriterId>,
}

#[derive(Debug, Default)]
struct Shared {
    inbox: Mutex<Inbox>,
    changed: Signal,
}

impl Shared {
    fn update(&self, change: impl FnOnce(&mut Inbox)) {
        let mut inbox = self.inbox.lock();
        if !inbox.overflowed {
            change(&mut inbox);
            inbox.has_news = true;
        }
        drop(inbox);
        self.changed.raise();
    }
}

/// Dropping it ends every subscription.
pub(super) struct Feeds {
    cluster: Arc<Cluster>,
    shared: Arc<Shared>,
    _supervisor: Task<()>,
}

impl Feeds {
    pub fn start(cluster: &Arc<Cluster>, subscription: Subscription) -> Self {
        let shared = Arc::new(Shared::default());
        let supervisor = cluster.host().task(supervise(cluster.clone(), subscription, shared.clone()));
        Self { cluster: cluster.clone(), shared, _supervisor: supervisor }
    }

    /// Waits until every ingester that answers heartbeats is subscribed to.
    pub async fn until_connected(&self) {
        let expected = self.cluster.tier(Role::Ingester);
        let connected = || {
            let inbox = self.shared.inbox.lock();
            inbox.overflowed
                || expected.iter().all(|peer| peer.pulse().is_none() || inbox.connected.contains_key(&peer.name))
        };
        self.shared.changed.until(connected).await;
    }

    pub async fn until_news(&self) {
        self.shared.changed.until(|| self.shared.inbox.lock().has_news).await;
    }

    /// Empties the inbox. `None` means that it overflowed, and these feeds have ended.
    pub fn take(&self) -> Option<Delivery> {
        let mut inbox = self.shared.inbox.lock();
        (inbox.has_news, inbox.bytes) = (false, 0);
        (!inbox.overflowed).then(|| std::mem::take(&mut inbox.delivery))
    }

    /// Clears the note of a gap, for a caller that is about to look at everything.
    pub fn forget_gap(&self) {
        self.shared.inbox.lock().delivery.gap = false;
    }

    /// Whether some ingester of the topology is not subscribed to.
    pub fn is_degraded(&self) -> bool {
        let inbox = self.shared.inbox.lock();
        self.cluster.topology().tier(Role::Ingester).any(|member| !inbox.connected.contains_key(&member.name))
    }

    /// Those of `batches` whose writer is not subscribed to.
    pub fn unheard(&self, batches: &Coverage) -> Coverage {
        let writers =
            self.shared.inbox.lock().connected.values().map(|&writer| BatchId { writer, sequence: 0 }).collect();
        let mut heard = batches.clone();
        heard.retain_writers_of(&writers);
        batches.minus(&heard)
    }
}

/// Keeps one feed for each ingester of the topology, until the inbox overflows.
async fn supervise(cluster: Arc<Cluster>, subscription: Subscription, shared: Arc<Shared>) {
    let mut feeds = BTreeMap::<String, Task<()>>::new();
    loop {
        let topology = cluster.topology();
        for (name, _) in feeds.extract_if(.., |name, _| topology.member(name).is_none()) {
            shared.update(|inbox| disconnect(inbox, &name));
        }
        for member in topology.tier(Role::Ingester) {
            let start = || {
                cluster.host().task(feed(cluster.clone(), member.name.clone(), subscription.clone(), shared.clone()))
            };
            feeds.entry(member.name.clone()).or_insert_with(start);
        }
        tokio::select! {
            biased;
            () = shared.changed.until(|| shared.inbox.lock().overflowed) => return,
            () = cluster.topology_replaced(&topology) => {}
        }
    }
}

fn disconnect(inbox: &mut Inbox, name: &str) {
    inbox.delivery.gap |= inbox.connected.remove(name).is_some();
}

async fn feed(cluster: Arc<Cluster>, name: String, subscription: Subscription, shared: Arc<Shared>) {
    let mut retrier = cluster.retrier("subscribe to an ingester");
    loop {
        let peer = cluster.changed().find(|| cluster.peer(&name).filter(|peer| peer.pulse().is_some())).await;
        let Err(error) = follow(&peer, subscription.clone(), &shared, &mut retrier).await;
        shared.update(|inbox| disconnect(inbox, &name));
        // Falling behind is no reason to stay away for longer.
        retrier.persist(&Error { retry_after: None, ..error.context(&name) }).await;
    }
}

async fn follow(
    peer: &Peer,
    subscription: Subscription,
    shared: &Shared,
    retrier: &mut Retrier,
) -> Result<std::convert::Infallible> {
    let mut messages = peer.call(rpc::BRIEF, |link| async move { link.live().subscribe(subscription).await }).await?;
    loop {
        let message = peer
            .next(MAX_SILENCE, &mut messages)
            .await?
            .ok_or_else(|| Error::unavailable("it ended the subscription"))?;
        let Matches { rows, through, writer } = message;
        let through = Coverage::from_wire(&through)?;
        retrier.reset();
        shared.update(|inbox| {
            if !inbox.connected.contains_key(&peer.name) {
                inbox.connected.insert(peer.name.clone(), WriterId(writer));
                inbox.delivery.gap = true;
            }
            inbox.bytes += rows.iter().map(Bytes::len).sum::<usize>();
            inbox.delivery.rows.extend(rows);
            inbox.delivery.through.add(&through);
            if inbox.bytes > MAX_INBOX_BYTES {
                *inbox = Inbox { overflowed: true, ..Inbox::default() };
            }
        });
    }
}
