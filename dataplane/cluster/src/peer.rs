//! One member as another sees it: its last pulse, and calls to it that end when it stops answering.
//!
//! A frozen member keeps its connections open and answers nothing. So every call has a deadline, and also fails as
//! soon as a heartbeat to that member does.

use std::sync::Arc;
use std::time::Duration;

use logboom_host::Signal;
use logboom_model::topology::Role;
use logboom_model::{Code, Error, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tonic::{Response, Status, Streaming};

use crate::Link;
use crate::proto::{HeartbeatRequest, Pulse};
use crate::rpc::from_status;

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// Long enough for a busy node, short enough that a frozen one delays a request only briefly.
const HEARTBEAT_DEADLINE: Duration = Duration::from_secs(3);

/// A member of the topology, which may be this one.
#[derive(Debug)]
pub struct Peer {
    /// Its name.
    pub name: String,
    /// Its tier.
    pub role: Role,
    pub(crate) address: String,
    health: Mutex<Health>,
    failed: Signal,
    probe_now: Notify,
}

#[derive(Debug)]
struct Health {
    link: Link,
    pulse: Option<Arc<Pulse>>,
    /// When the heartbeat that gave `pulse` was sent; before the first, when the peer became known.
    heard: Instant,
    error: Option<String>,
    failures: u64,
    /// The next heartbeat tells the peer that our own pulse has changed.
    announce: bool,
}

impl Peer {
    pub(crate) fn new(member: &logboom_model::topology::Member, link: Link) -> Self {
        let health = Health { link, pulse: None, heard: Instant::now(), error: None, failures: 0, announce: true };
        Self {
            name: member.name.clone(),
            role: member.role,
            address: member.grpc.clone(),
            health: Mutex::new(health),
            failed: Signal::default(),
            probe_now: Notify::new(),
        }
    }

    /// Its pulse, if it answered the last heartbeat.
    pub fn pulse(&self) -> Option<Arc<Pulse>> {
        let health = self.health.lock();
        health.pulse.clone().filter(|_| health.error.is_none())
    }

    /// The last pulse that it ever gave.
    pub fn last_pulse(&self) -> Option<Arc<Pulse>> {
        self.health.lock().pulse.clone()
    }

    /// How old its last pulse is.
    pub fn silence(&self) -> Duration {
        self.health.lock().heard.elapsed()
    }

    /// Why the last heartbeat failed, if it did.
    pub fn error(&self) -> Option<String> {
        self.health.lock().error.clone()
    }

    /// Whether it has failed its heartbeats for at least `time`.
    pub fn is_away_for(&self, time: Duration) -> bool {
        self.error().is_some() && self.silence() >= time
    }

    /// Makes one call. A peer that is known to be down fails at once.
    pub async fn call<T, F>(&self, deadline: Duration, call: impl FnOnce(Link) -> F) -> Result<T>
    where
        F: Future<Output = std::result::Result<Response<T>, Status>>,
    {
        let link = self.health.lock().link.clone();
        self.guard(deadline, call(link)).await.map(Response::into_inner)
    }

    /// Waits for the next message of a streaming call.
    pub async fn next<T>(&self, deadline: Duration, messages: &mut Streaming<T>) -> Result<Option<T>> {
        self.guard(deadline, messages.message()).await
    }

    async fn guard<T>(
        &self,
        deadline: Duration,
        work: impl Future<Output = std::result::Result<T, Status>>,
    ) -> Result<T> {
        let failures = match &*self.health.lock() {
            Health { error: Some(error), .. } => return Err(Error::unavailable(error)),
            health => health.failures,
        };
        tokio::select! {
            biased;
            done = work => done.map_err(from_status).inspect_err(|error| {
                // Its health may have changed, and others should not have to find that out one by one.
                if error.code == Code::Unavailable {
                    self.nudge(false);
                }
            }),
            () = self.failed.until(|| self.health.lock().failures != failures) => {
                Err(Error::unavailable(self.error().unwrap_or_else(|| "it missed a heartbeat".into())))
            }
            () = tokio::time::sleep(deadline) => Err(Error::unavailable(format!("no answer within {deadline:?}"))),
        }
    }

    /// Sends the next heartbeat now. With `announce`, it asks the peer to do likewise.
    pub(crate) fn nudge(&self, announce: bool) {
        self.health.lock().announce |= announce;
        self.probe_now.notify_one();
    }

    pub(crate) async fn until_next_heartbeat(&self) {
        let _ = tokio::time::timeout(HEARTBEAT_INTERVAL, self.probe_now.notified()).await;
    }

    /// Sends one heartbeat and notes the outcome. After a failure the link is made anew, and its name resolved anew.
    pub(crate) async fn heartbeat(&self, from: &str, reconnect: impl FnOnce() -> Link) {
        let (link, changed) = {
            let mut health = self.health.lock();
            (health.link.clone(), std::mem::take(&mut health.announce))
        };
        let sent = Instant::now();
        let mut client = link.membership();
        match tokio::time::timeout(
            HEARTBEAT_DEADLINE,
            client.heartbeat(HeartbeatRequest { from: from.into(), changed }),
        )
        .await
        {
            Ok(Ok(pulse)) => self.heard(pulse.into_inner(), sent),
            Ok(Err(status)) => self.fail(status.message().into(), Some(reconnect())),
            Err(_) => {
                self.fail(format!("no heartbeat within {HEARTBEAT_DEADLINE:?}"), Some(reconnect()));
                // It may be this process that was frozen.
                self.probe_now.notify_one();
            }
        }
    }

    pub(crate) fn heard(&self, pulse: Pulse, sent: Instant) {
        let mut health = self.health.lock();
        if sent < health.heard {
            return;
        }
        if health.error.take().is_some() {
            tracing::info!(peer = self.name, "a member is reachable");
        }
        (health.pulse, health.heard) = (Some(Arc::new(pulse)), sent);
    }

    pub(crate) fn fail(&self, error: String, link: Option<Link>) {
        {
            let mut health = self.health.lock();
            if health.error.is_none() && health.pulse.is_some() {
                tracing::warn!(peer = self.name, error, "a member is unreachable");
            }
            health.error = Some(error);
            health.failures += 1;
            health.announce = true;
            if let Some(link) = link {
                health.link = link;
            }
        }
        self.failed.raise();
    }
}
