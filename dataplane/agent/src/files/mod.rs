//! Reads all file targets, in turns, into shared batches, and delivers those through the journal.
//!
//! Reading stops while a batch is being delivered, so memory is one batch however long the cluster is away.

mod cri;
mod discover;
mod follower;
mod generations;
mod journal;
mod tail;

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use logboom_host::{OsDisk, Watched};
use logboom_model::{Error, Result, Timestamp};
use tokio::time::Instant;

use crate::Batch;
use crate::agent::Context;
use crate::checkpoint::Checkpoint;
use crate::metrics::Metrics;
use crate::target::{Source, Target};
pub(crate) use cri::split_time;
pub(crate) use discover::discover;
use follower::Follower;
pub(crate) use generations::Log;
use journal::{Journal, Pending, State};

/// The pause after no file had anything new.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Bounds a round even if every line is dropped, so that changes of targets are seen.
const MAX_POLLS_PER_ROUND: usize = 256;

/// What the supervisor wants read, and what has come of that.
#[derive(Default)]
pub(crate) struct Orders {
    targets: Watched<Vec<Arc<Target>>>,
    /// The last `targets` after which no other is read or has lines on their way.
    obeyed: Watched<Arc<Vec<Arc<Target>>>>,
}

impl Orders {
    pub fn set(&self, targets: &[Arc<Target>]) {
        if !targets.iter().map(Arc::as_ptr).eq(self.targets.get().iter().map(Arc::as_ptr)) {
            self.targets.set(targets.into());
        }
    }

    /// Whether each target is being read, and each former one is read to its end and delivered.
    pub fn are_obeyed(&self) -> bool {
        Arc::ptr_eq(&self.targets.get(), &self.obeyed.get())
    }
}

/// What goes to a thread for each round.
#[derive(Default)]
struct Reading {
    /// In the order of their next turns, each with whether it is to be read to its end and dropped.
    followers: VecDeque<(Follower, bool)>,
    /// Read to their end. They go once the batch is delivered.
    finished: Vec<Follower>,
    batch: Batch,
    /// Never steps back, so that the lines of a file keep their order.
    now: Timestamp,
}

impl Reading {
    /// Gives the followers turns until the batch is full, and returns false if all have run dry before that.
    fn round(&mut self, metrics: &Metrics) -> bool {
        let mut dry = 0;
        for _ in 0..MAX_POLLS_PER_ROUND.max(2 * self.followers.len()) {
            if self.batch.is_full() {
                break;
            }
            let Some((mut follower, leaving)) =
                (dry < self.followers.len()).then(|| self.followers.pop_front()).flatten()
            else {
                return false;
            };
            let polled = follower.poll(leaving, self.now, &mut self.batch, metrics).map_err(Error::from);
            if follower.target.set_read_error(polled.as_ref().err())
                && let Err(error) = &polled
            {
                tracing::warn!(target = follower.target.id(), %error, "cannot read a file");
            }
            match (polled.unwrap_or(false), leaving) {
                (false, true) => self.finished.push(follower),
                (more, _) => {
                    dry = if more { 0 } else { dry + 1 };
                    self.followers.push_back((follower, leaving));
                }
            }
        }
        true
    }

    fn all(&mut self) -> impl Iterator<Item = &mut Follower> {
        self.followers.iter_mut().map(|(follower, _)| follower).chain(&mut self.finished)
    }
}

pub(crate) struct Files {
    context: Arc<Context>,
    journal: Journal,
    state: State,
    reading: Reading,
}

impl Files {
    /// Takes the state folder for this process alone.
    pub fn open(context: Arc<Context>, folder: &Path) -> Result<Self> {
        let journal = Journal(Arc::new(OsDisk::lock(folder)?));
        Ok(Self { state: journal.load()?, context, journal, reading: Reading::default() })
    }

    pub async fn run(mut self, orders: Arc<Orders>) {
        self.deliver().await;
        let mut waiting_since = None;
        loop {
            let targets = orders.targets.get();
            let all_begun = self.follow(&targets).await;
            let (mut reading, metrics) = (std::mem::take(&mut self.reading), self.context.metrics.clone());
            reading.now = reading.now.max(self.context.host.now());
            let more;
            (more, self.reading) = self.context.host.io(move || (reading.round(&metrics), reading)).await;

            if self.reading.all().any(|follower| follower.pipeline.has_advanced()) {
                let waited = waiting_since.get_or_insert_with(Instant::now).elapsed();
                if self.reading.batch.is_full()
                    || waited >= self.context.flush_interval
                    || !self.reading.finished.is_empty()
                {
                    waiting_since = None;
                    self.seal().await;
                    self.deliver().await;
                }
            }
            let replaced = !std::mem::take(&mut self.reading.finished).is_empty() && !all_begun;
            if self.reading.followers.iter().all(|(_, leaving)| !leaving)
                && !Arc::ptr_eq(&targets, &orders.obeyed.get())
                && all_begun
            {
                orders.obeyed.set(targets.clone());
            }
            if !more && !replaced {
                let pause = POLL_INTERVAL.min(self.context.flush_interval.max(Duration::from_millis(10)));
                let _ = tokio::time::timeout(pause, orders.targets.replaced(&targets)).await;
            }
        }
    }

    /// Starts followers for new targets and tells those of old ones to finish. Returns whether each target has one.
    async fn follow(&mut self, targets: &[Arc<Target>]) -> bool {
        let mut new: BTreeMap<_, _> = targets.iter().map(|target| (target.id(), target)).collect();
        let mut all_begun = true;
        for (follower, leaving) in &mut self.reading.followers {
            // A target that replaces another waits for it, and resumes from its mark.
            let wanted = new.remove(follower.target.id());
            *leaving |= !wanted.is_some_and(|wanted| Arc::ptr_eq(wanted, &follower.target));
            all_begun &= !*leaving || wanted.is_none();
        }
        for target in new.into_values() {
            let Source::Files(log) = &target.wanted.source else { continue };
            let checkpoint = match log {
                Log::File(_) => None,
                Log::Container(_) => self.context.load_checkpoint(target, None).await,
            };
            let follower = Follower::new(target.clone(), log.clone(), self.state.mark(target.id()), checkpoint);
            self.reading.followers.push_back((follower, false));
        }
        all_begun
    }

    /// Makes the batch pending.
    async fn seal(&mut self) {
        let (mut batch, now) = (std::mem::take(&mut self.reading.batch), self.context.host.now());
        let mut reached = BTreeMap::new();
        for follower in self.reading.all() {
            let Some((mark, entries)) = follower.pipeline.take_reached() else { continue };
            if let Some(checkpoint) = &mut follower.checkpoint {
                batch.push(
                    checkpoint.insert(Checkpoint::after(*checkpoint, mark.anchor, now)).entry(follower.target.id()),
                );
            }
            reached.insert(follower.target.id().to_string(), (mark, entries));
        }
        let body = if batch.entries() > 0 { batch.take() } else { Default::default() };
        self.state.pending = Some(Pending { key: self.context.client.fresh_key(), body, reached });
        self.save().await;
    }

    /// Sends the pending batch, and only then moves the marks.
    async fn deliver(&mut self) {
        let Some(Pending { key, body, reached }) = &self.state.pending else { return };
        let Context { client, host, metrics, .. } = &*self.context;
        let targets: BTreeMap<_, _> =
            self.reading.all().map(|follower| (follower.target.id().to_string(), follower.target.clone())).collect();
        let entries = reached.values().map(|(_, entries)| entries).sum();
        let note = |error: &Error| targets.values().for_each(|target| target.set_send_error(Some(error)));
        if !body.is_empty() {
            match client.deliver(key, body, note).await {
                Ok(pushed) => {
                    metrics.note_push(&pushed, entries, host.now());
                    targets.values().for_each(|target| target.set_send_error(None));
                    let delivered = reached.iter().filter_map(|(id, (_, entries))| Some((targets.get(id)?, *entries)));
                    delivered.for_each(|(target, entries)| target.note_delivery(entries, host.now()));
                }
                Err(error) => {
                    metrics.abandoned_entries.inc_by(entries);
                    tracing::error!(entries, %error, "a batch is given up at client.retry.limit");
                }
            }
        }
        self.state.advance(host.now(), |id| targets.contains_key(id));
        self.save().await;
    }

    /// Lines go on flowing if this fails: only a crash would then repeat some.
    async fn save(&self) {
        let (journal, encoded) = (self.journal.clone(), self.state.encode());
        if let Err(error) = self.context.host.io(move || journal.save(&encoded)).await {
            tracing::error!(%error, "cannot save how far files are read");
        }
    }
}
