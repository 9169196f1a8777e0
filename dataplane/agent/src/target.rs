//! One thing to read, and how that is going.

use std::sync::Arc;
use std::time::Duration;

use logboom_host::Watched;
use logboom_model::agent::TargetReport;
use logboom_model::{Error, Labels, Timestamp};
use parking_lot::Mutex;

use crate::config::Config;
use crate::files::Log;
use crate::kubernetes::ContainerState;
use crate::pipeline::Pipeline;

/// Where a target's lines come from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Source {
    /// Files on this machine.
    Files(Log),
    /// A container's log, through the API server.
    Container { namespace: String, pod: String, uid: String, container: String },
    /// The events of one namespace, or of all but some.
    Events { namespace: Option<String>, except: Vec<String> },
}

/// What the configs ask this agent to read.
#[derive(Clone)]
pub(crate) struct Wanted {
    /// The same on every agent, and under every config.
    pub id: String,
    pub config: Arc<Config>,
    pub labels: Labels,
    pub source: Source,
    /// It has no checkpoint from before this.
    pub since: Timestamp,
    /// For a container.
    pub state: ContainerState,
}

#[derive(Debug, Default)]
struct Progress {
    entries: u64,
    last_delivery: Option<Timestamp>,
    read_error: Option<String>,
    send_error: Option<String>,
    /// Since when its file has not been read to the end.
    unread_since: Option<Timestamp>,
    /// The time of what is waiting for an acknowledgement.
    unsent_since: Option<Timestamp>,
}

/// A target that is being read.
pub(crate) struct Target {
    pub wanted: Wanted,
    /// Replaced when it changes, and also to make a waiting reader try again.
    pub state: Watched<ContainerState>,
    progress: Mutex<Progress>,
}

impl Target {
    pub fn new(wanted: Wanted) -> Arc<Self> {
        Arc::new(Self { state: Watched::new(wanted.state.clone()), wanted, progress: Mutex::default() })
    }

    pub fn id(&self) -> &str {
        &self.wanted.id
    }

    /// Whether it can go on as it is, to serve `wanted`.
    pub fn serves(&self, wanted: &Wanted) -> bool {
        let own = &self.wanted;
        Arc::ptr_eq(&own.config, &wanted.config) && own.labels == wanted.labels && own.source == wanted.source
    }

    pub fn pipeline<M>(&self) -> Pipeline<M> {
        let stages = self.wanted.config.compiled.as_ref().map(|compiled| compiled.stages.clone());
        Pipeline::new(self.wanted.labels.clone(), &stages.expect("only a valid config has targets"))
    }

    /// A refusal stays its error until the next delivery.
    pub fn note_delivery(&self, entries: u64, now: Timestamp, refused: Option<String>) {
        let mut progress = self.progress.lock();
        progress.entries += entries;
        (progress.last_delivery, progress.send_error) = (Some(now), refused);
    }

    /// Returns whether that is news.
    pub fn set_read_error(&self, error: Option<&Error>) -> bool {
        let error = error.map(ToString::to_string);
        let mut progress = self.progress.lock();
        std::mem::replace(&mut progress.read_error, error) != progress.read_error
    }

    pub fn set_send_error(&self, error: Option<&Error>) {
        self.progress.lock().send_error = error.map(ToString::to_string);
    }

    /// Notes whether a read of its file has left more to read.
    pub fn note_read(&self, more: bool, now: Timestamp) {
        let mut progress = self.progress.lock();
        progress.unread_since = more.then(|| progress.unread_since.unwrap_or(now));
    }

    /// Notes the time of what is being sent, or that nothing is.
    pub fn set_unsent_since(&self, time: Option<Timestamp>) {
        self.progress.lock().unsent_since = time;
    }

    pub fn lag(&self, now: Timestamp) -> Duration {
        let Progress { unread_since, unsent_since, .. } = *self.progress.lock();
        unread_since.into_iter().chain(unsent_since).min().map_or(Duration::ZERO, |since| now.since(since))
    }

    pub fn error(&self) -> Option<String> {
        let progress = self.progress.lock();
        progress.send_error.clone().or_else(|| progress.read_error.clone())
    }

    pub fn report(&self, now: Timestamp) -> TargetReport {
        let (lag_millis, error) = (self.lag(now).as_millis() as u64, self.error());
        let progress = self.progress.lock();
        TargetReport {
            id: self.wanted.id.clone(),
            config: self.wanted.config.name.clone(),
            labels: self.wanted.labels.iter().map(|(name, value)| (name.into(), value.into())).collect(),
            entries: progress.entries,
            last_delivery: progress.last_delivery.map(|time| time.to_string()),
            lag_millis,
            error,
        }
    }
}
