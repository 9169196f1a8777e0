//! Brings this store's holdings in line with placement. The same pass refills a wiped store, replaces a damaged
//! file, catches up after an absence, rebalances after a scale-out, and drains.
//!
//! A copy is deleted only after two looks, some seconds apart, have both shown a full set of copies on stores that
//! mean to keep them, and this store has said before the first look that it does not. So no two stores count on each
//! other, and no query can miss a segment by asking the new holder too early and the old one too late.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use logboom_cluster::proto::{self, FetchRequest, HoldingsRequest};
use logboom_cluster::{Peer, rpc};
use logboom_model::codec::Wire;
use logboom_model::status::Phase;
use logboom_model::topology::{Member, Role, State};
use logboom_model::{Code, Coverage, Error, Result};
use logboom_segment::{Partition, Summary};
use tokio::time::Instant;

use crate::Store;
use crate::install::Draft;
use crate::pace::Pace;
use crate::plan::{Replica, Replicas};

/// Longer than a query takes to gather coverage.
const SECOND_LOOK_AFTER: Duration = rpc::BRIEF.saturating_add(Duration::from_secs(1));

/// A pass ends after this long, so that retention gets its turn and the next pass works from fresh holdings.
const MAX_PASS_TIME: Duration = Duration::from_secs(60);

/// A store's intact segments, and whether it means to delete them.
type Holdings = BTreeMap<Partition, (Vec<Summary>, bool)>;

/// As of the last pass.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    pub lacking_bytes: u64,
    pub under_replicated: u64,
}

pub(crate) struct Pass {
    /// The partitions that this store compacts for all.
    pub leads: Vec<Partition>,
    /// Something is being waited for.
    pub is_busy: bool,
    pub outcome: Result<()>,
}

pub(crate) struct Repair {
    pace: Pace,
    /// For each partition that is leaving, when a full set of copies was first seen, and of what.
    first_looks: BTreeMap<Partition, (Instant, Coverage)>,
}

/// One store, as a pass sees it.
struct Survey<'a> {
    member: &'a Member,
    holdings: Option<Holdings>,
    room: Option<u64>,
}

impl Survey<'_> {
    fn replica(&self, partition: &Partition) -> Replica<'_> {
        let holding = self.holdings.as_ref().and_then(|holdings| holdings.get(partition));
        let (segments, leaving) = holding.map_or((&[][..], false), |(segments, leaving)| (segments, *leaving));
        Replica { store: self.member.into(), segments, leaving, room: self.room }
    }
}

impl Repair {
    pub fn new() -> Self {
        Self { pace: Pace::new(), first_looks: BTreeMap::new() }
    }

    pub async fn pass(&mut self, store: &Arc<Store>) -> Pass {
        let (cluster, began) = (&store.cluster, Instant::now());
        let (topology, refilling) = (cluster.topology(), cluster.phase() == Phase::Refilling);
        let (mut raised, factor) = (cluster.raised_factor(), cluster.factor());
        let barrier = refilling || raised.is_some();
        // A store that was taken out of the topology still gives up what the others are keeping.
        let outsider = Member {
            name: cluster.name().into(),
            role: Role::Store,
            http: String::new(),
            grpc: String::new(),
            zone: String::new(),
            state: State::Draining,
        };
        let me = topology.member(cluster.name()).unwrap_or(&outsider);
        let others = topology.tier(Role::Store).filter(|member| member.name != me.name);
        let mut surveys = vec![Survey { member: me, holdings: Some(store.holdings()), room: store.room_of(&me.name) }];
        surveys.extend(join_all(others.map(|member| survey(store, member, barrier))).await);

        let partitions: BTreeSet<_> =
            surveys.iter().flat_map(|survey| survey.holdings.iter().flat_map(BTreeMap::keys)).collect();
        let answered =
            |name: &str| surveys.iter().any(|survey| survey.member.name == name && survey.holdings.is_some());
        let mut all_safe = cluster.fellows().iter().all(|peer| answered(&peer.name));
        raised = raised.filter(|_| all_safe);
        let mut pass = Pass { leads: Vec::new(), is_busy: barrier, outcome: Ok(()) };
        let (mut progress, mut fetches) = (Progress::default(), Vec::new());
        for partition in partitions {
            let replicas = Replicas::new(
                partition,
                surveys.iter().map(|survey| survey.replica(partition)).collect(),
                factor.copies(),
            );
            let mine = surveys[0].replica(partition);
            progress.under_replicated +=
                u64::from(!replicas.held_by(factor.copies(), |_| true).covers(&mine.coverage()));
            let on_a_majority = replicas.held_by(factor.majority(), |_| true);
            raised = raised.filter(|_| on_a_majority.covers(&replicas.coverage()));
            let is_wanted = replicas.wanted.contains(&cluster.name());
            if is_wanted {
                let lacking = replicas.lacking(&mine);
                progress.lacking_bytes += lacking.iter().map(|file| file.size).sum::<u64>();
                let improvements = replicas.improvements(&mine).into_iter().filter(|file| !lacking.contains(file));
                let improvements: Vec<_> = improvements.filter(|file| Some(file.size) <= mine.room).collect();
                if improvements.is_empty()
                    && replicas.wanted.iter().find(|name| answered(name)) == Some(&cluster.name())
                {
                    pass.leads.push(partition.clone());
                }
                let files = lacking
                    .into_iter()
                    .map(|file| (true, file))
                    .chain(improvements.into_iter().map(|file| (false, file)));
                fetches.extend(
                    files.map(|(is_lacking, file)| (is_lacking, file, replicas.sources(file).collect::<Vec<_>>())),
                );
            } else {
                all_safe &= on_a_majority.covers(&replicas.coverage().minus(&mine.coverage()));
            }
            let leaves = !is_wanted && cluster.state() != State::ReadOnly && replicas.wanted.len() == factor.copies();
            let gave_up = self
                .give_up(store, partition, leaves, mine.leaving.then(|| replicas.kept_elsewhere(factor.copies())))
                .await;
            pass.is_busy |= gave_up.as_ref().is_ok_and(|waiting| *waiting);
            pass.outcome = pass.outcome.and(gave_up.map(drop));
        }
        self.first_looks.retain(|partition, _| store.catalog.lock().shelf(partition).is_some());
        *store.progress.lock() = progress;

        // Missing copies before tidier ones.
        fetches.sort_by_key(|(is_lacking, ..)| !is_lacking);
        for (is_lacking, file, sources) in fetches {
            let fetched = match began.elapsed() < MAX_PASS_TIME {
                true => self.fetch(store, file, sources).await,
                false => Ok(false),
            };
            let done = fetched.as_ref().is_ok_and(|done| *done);
            pass.is_busy |= is_lacking || !done;
            all_safe &= done || !is_lacking;
            if done && is_lacking {
                store.progress.lock().lacking_bytes -= file.size;
            }
            pass.outcome = pass.outcome.and(fetched.map(drop));
        }
        if let Some(raised) = raised {
            pass.outcome = pass.outcome.and(cluster.assure(raised).await);
        }
        if refilling && all_safe {
            pass.outcome = pass.outcome.and(cluster.refilled().await);
        }
        pass
    }

    /// Takes the next step towards deleting a partition that `leaves`, and returns whether more is to come. `kept`
    /// is what a full set of others holds, if this store had said that it leaves before it looked.
    async fn give_up(
        &mut self,
        store: &Store,
        partition: &Partition,
        leaves: bool,
        kept: Option<Coverage>,
    ) -> Result<bool> {
        store.catalog.lock().set_leaving(partition, leaves);
        let first = self.first_looks.remove(partition);
        if let Some(kept) = kept.filter(|kept| leaves && !kept.is_empty()) {
            let look = match first {
                Some((at, first)) if at.elapsed() < SECOND_LOOK_AFTER => (at, first),
                first => {
                    let safe = first.map(|(_, first)| first.intersection(&kept)).unwrap_or_default();
                    let is_safe = |segment: &&Arc<logboom_segment::Segment>| safe.covers(&segment.summary().coverage);
                    if store.delete(partition, |shelf| shelf.segments.iter().filter(is_safe).cloned().collect()).await?
                        > 0
                    {
                        store.cluster.announce();
                    }
                    (Instant::now(), kept)
                }
            };
            self.first_looks.insert(partition.clone(), look);
        }
        Ok(leaves && store.catalog.lock().shelf(partition).is_some())
    }

    /// Fetches a file from the first source that can give it. Returns false if all of them have merged it away.
    async fn fetch(&mut self, store: &Arc<Store>, file: &Summary, mut sources: Vec<&str>) -> Result<bool> {
        let first = store.host().random() as usize % sources.len().max(1);
        sources.rotate_left(first);
        let mut outcome = Ok(false);
        for source in sources.into_iter().filter_map(|name| store.cluster.peer(name)) {
            match self.fetch_from(store, file, &source).await {
                Ok(()) => return Ok(true),
                Err(error) if error.code == Code::NotFound => {}
                Err(error) => {
                    outcome = Err(error.context(format!("fetching segment {} from {}", file.id, source.name)))
                }
            }
        }
        outcome
    }

    async fn fetch_from(&mut self, store: &Arc<Store>, file: &Summary, source: &Peer) -> Result<()> {
        if store.cluster.measure_space().await?.free < file.size.saturating_add(store.cluster.settings().disk.reserve.0)
        {
            return Err(Error::unavailable("this store's disk is full"));
        }
        let request = FetchRequest { partition: file.partition.to_wire().into(), id: file.id.to_wire().into() };
        let mut chunks = source.call(rpc::BULK, |link| async move { link.store().fetch(request).await }).await?;
        let mut draft = Draft::new(store).await?;
        while let Some(chunk) = source.next(rpc::BULK, &mut chunks).await? {
            let size = chunk.bytes.len() as u64;
            draft = draft.append(chunk.bytes).await?;
            store.metrics.repaired_bytes.inc_by(size);
            self.pace.spend(size, store.cluster.settings().store.repair_rate).await;
        }
        draft.install().await
    }
}

async fn survey<'a>(store: &Store, member: &'a Member, barrier: bool) -> Survey<'a> {
    let holdings = async {
        let peer = store.cluster.peer(&member.name).ok_or_else(|| Error::unavailable("it has left"))?;
        let mut messages = peer
            .call(rpc::BULK, |link| async move { link.store().holdings(HoldingsRequest { barrier }).await })
            .await?;
        let (mut holdings, horizon) = (Holdings::new(), store.cluster.horizon());
        while let Some(holding) = peer.next(rpc::BRIEF, &mut messages).await? {
            let mut segments = Vec::<Summary>::from_wire(&holding.segments)?;
            segments.retain(|summary| summary.time.end > horizon);
            if let Some(partition) = segments.first().map(|summary| summary.partition.clone()) {
                holdings.insert(partition, (segments, holding.leaving));
            }
        }
        Ok::<_, Error>(holdings)
    };
    Survey { member, holdings: holdings.await.ok(), room: store.room_of(&member.name) }
}

impl Store {
    pub(crate) fn holdings(&self) -> Holdings {
        self.catalog
            .lock()
            .shelves()
            .map(|(partition, shelf)| (partition.clone(), (shelf.summaries(), shelf.leaving)))
            .collect()
    }

    /// How many more bytes a store can take, or `None` if it is to hold nothing.
    fn room_of(&self, name: &str) -> Option<u64> {
        let settings = self.cluster.settings();
        let answering = self.cluster.ranked(Role::Store, &[], false);
        let Some((_, pulse)) = answering.iter().find(|(peer, _)| peer.name == name) else {
            // A store that is briefly away keeps its share, so that a restart moves nothing.
            let fellow = self.cluster.fellows().into_iter().find(|peer| peer.name == name)?;
            let was_draining = fellow.last_pulse().is_some_and(|pulse| pulse.state() == proto::State::Draining);
            return (!was_draining && !fellow.is_away_for(settings.store.replace_after.0)).then_some(u64::MAX);
        };
        match pulse.state() {
            proto::State::Draining => None,
            proto::State::ReadOnly => Some(0),
            // Twice the reserve, so that a store does not fill up with what it has just given away.
            proto::State::Active => Some(pulse.disk_free.saturating_sub(settings.disk.reserve.0.saturating_mul(2))),
        }
    }
}
