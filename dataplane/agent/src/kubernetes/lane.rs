//! Delivers one target that is read through the API, as a chain of batches.
//!
//! Each batch ends with a checkpoint, and its key names the checkpoint before it. So if two agents think that they
//! own a target, or a killed one's last push is still on its way, only one batch follows each checkpoint. The loser
//! hears that its push was a duplicate, reads the winner's checkpoint, and starts again from there.

use std::sync::Arc;
use std::time::Duration;

use logboom_model::Error;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{Home, container, events};
use crate::Batch;
use crate::agent::Context;
use crate::checkpoint::Checkpoint;
use crate::overlap::Anchor;
use crate::pipeline::{Pipeline, Raw};
use crate::target::{Source, Target};

/// A key fences only while the cluster remembers it, so a checkpoint that is older than this is read again first.
const TRUSTED_FOR: Duration = Duration::from_secs(120);

/// Spreads the first connections of many targets.
const START_JITTER_MILLIS: u64 = 250;

pub(super) type Line = Raw<Anchor>;

/// What a reader needs, and its way to the lane.
pub(super) struct Feed {
    pub context: Arc<Context>,
    pub home: Home,
    pub target: Arc<Target>,
    pub opening: Arc<Semaphore>,
    pub deleted: CancellationToken,
    lines: mpsc::Sender<Vec<Line>>,
}

impl Feed {
    /// Waits while the lane is delivering.
    pub async fn give(&self, lines: Vec<Line>) {
        let _ = self.lines.send(lines).await;
    }
}

pub(crate) struct Lane {
    pub context: Arc<Context>,
    pub home: Home,
    pub target: Arc<Target>,
    /// Limits how many logs are being opened at once.
    pub opening: Arc<Semaphore>,
    /// Its pod is deleted: read what is left, and end.
    pub deleted: CancellationToken,
    /// It is another's now: end once no push is on its way.
    pub released: CancellationToken,
}

/// The last checkpoint, and when the cluster last confirmed it.
struct Link(Option<Checkpoint>, Instant);

enum Next {
    Continue,
    Rewind,
    End,
}

impl Lane {
    pub async fn run(self) {
        let start = async {
            tokio::time::sleep(Duration::from_millis(self.context.host.random() % START_JITTER_MILLIS)).await;
            self.load(None).await
        };
        let Some(mut link) = self.released.run_until_cancelled(start).await else { return };
        while let Next::Rewind = self.follow(&mut link).await {
            tracing::info!(target = self.target.id(), "another agent has delivered some of this; going on from there");
        }
    }

    async fn load(&self, known: Option<Checkpoint>) -> Link {
        let asked = Instant::now();
        Link(self.context.load_checkpoint(&self.target, known).await, asked)
    }

    /// Reads from the checkpoint on, until that turns out to be the wrong place or there is nothing more to do.
    async fn follow(&self, link: &mut Link) -> Next {
        let (lines, mut incoming) = mpsc::channel(1);
        let _reader = self.start_reader(lines, link.0.map(|checkpoint| checkpoint.anchor));
        let (mut pipeline, mut batch, mut send_at) = (self.target.pipeline(), Batch::default(), None);
        loop {
            let wake = send_at.into_iter().chain(pipeline.due()).min().unwrap_or_else(|| Instant::now() + TRUSTED_FOR);
            let Some(received) =
                self.released.run_until_cancelled(tokio::time::timeout_at(wake, incoming.recv())).await
            else {
                return Next::End;
            };
            let ended = matches!(received, Ok(None));
            received.into_iter().flatten().flatten().for_each(|line| pipeline.push(line, &mut batch));
            pipeline.flush(ended, &mut batch);
            if pipeline.has_advanced() {
                let due = *send_at.get_or_insert_with(|| Instant::now() + self.context.flush_interval);
                if ended || batch.is_full() || due <= Instant::now() {
                    send_at = None;
                    match self.commit(link, &mut pipeline, &mut batch).await {
                        Next::Continue => {}
                        other => return other,
                    }
                }
            }
            if ended {
                return Next::End;
            }
        }
    }

    fn start_reader(&self, lines: mpsc::Sender<Vec<Line>>, last: Option<Anchor>) -> logboom_host::Task<()> {
        let (context, target, host) = (self.context.clone(), self.target.clone(), &self.context.host);
        let feed = Feed {
            context,
            home: self.home.clone(),
            target,
            opening: self.opening.clone(),
            deleted: self.deleted.clone(),
            lines,
        };
        match self.target.wanted.source.clone() {
            Source::Container { namespace, pod, uid, container } => {
                host.task(container::Reader { feed, namespace, pod, uid, container, last }.run())
            }
            Source::Events { namespace, except } => host.task(events::Reader { feed, namespace, except, last }.run()),
            Source::Files(_) => unreachable!("files have no lane"),
        }
    }

    async fn commit(&self, link: &mut Link, pipeline: &mut Pipeline<Anchor>, batch: &mut Batch) -> Next {
        let Some((anchor, entries)) = pipeline.take_reached() else { return Next::Continue };
        let (Context { client, host, metrics, .. }, id) = (&*self.context, self.target.id());
        let (last, next) = (link.0, Checkpoint::after(link.0, anchor, host.now()));
        batch.push(next.entry(id));
        let (key, mut body) = (format!("{id}/{}", next.serial), batch.take());
        let (mut retrier, mut suspect) = (client.retrier("push"), false);
        loop {
            if suspect || link.1.elapsed() > TRUSTED_FOR {
                let Some(loaded) = self.released.run_until_cancelled(self.load(last)).await else { return Next::End };
                *link = loaded;
                match link.0 {
                    stored if stored == Some(next) => break,
                    stored if stored != last => return Next::Rewind,
                    // The whole push was refused. Its lines are passed over, and the chain goes on without them.
                    _ if suspect => {
                        batch.push(next.entry(id));
                        body = batch.take();
                    }
                    _ => {}
                }
            }
            let sent = Instant::now();
            let error = match client.push(&key, &body).await {
                Ok(pushed) if !pushed.duplicate && pushed.refused.is_none() => {
                    metrics.note_push(&pushed, entries, host.now());
                    *link = Link(Some(next), sent);
                    break;
                }
                Ok(pushed) if !std::mem::replace(&mut suspect, true) => {
                    metrics.note_push(&pushed, if pushed.duplicate { 0 } else { entries }, host.now());
                    continue;
                }
                Ok(pushed) => Error::unavailable(
                    pushed.refused.unwrap_or_else(|| "its key is taken, but no checkpoint shows".into()),
                ),
                Err(error) => error,
            };
            self.target.set_send_error(Some(&error));
            if self.released.run_until_cancelled(retrier.persist(&error)).await.is_none() {
                return Next::End;
            }
        }
        self.target.note_delivery(entries, host.now());
        Next::Continue
    }
}
