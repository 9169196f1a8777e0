//! Keeps what is being read in step with what should be: starts new targets, and stops what the agent no longer owns.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use logboom_host::{Task, Watched};
use logboom_model::agent::{ConfigReport, Report};
use logboom_model::{Error, Result};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::agent::Context;
use crate::config::Configs;
use crate::files::{Orders, discover};
use crate::folder::Folder;
use crate::kubernetes::{Discovery, Home, Lane};
use crate::target::{Source, Target, Wanted};

/// How often paths are expanded and the folder of configs is read.
const SCAN_INTERVAL: Duration = Duration::from_millis(500);

/// The least time between two plans, however busy the cluster's pods are.
const PLAN_PAUSE: Duration = Duration::from_millis(100);

/// How long what is left of a deleted pod's log is read and delivered.
const DELETED_GRACE: Duration = Duration::from_secs(300);

/// Logs that are being opened at once. It spares the API server when an agent takes over many targets.
const MAX_OPENING: usize = 8;

/// What an agent should read.
#[derive(Default)]
pub(crate) struct Plan {
    /// The pool's.
    pub generation: u64,
    pub configs: Configs,
    pub wanted: Vec<Wanted>,
    /// The uids of all pods that exist, if pods are watched.
    pub live_pods: Option<BTreeSet<String>>,
}

/// What an agent is reading, for its API.
#[derive(Default)]
pub(crate) struct Standing {
    /// Whatever this pool took from the agent has stopped.
    generation: u64,
    problem: Option<Error>,
    pub configs: Configs,
    pub targets: Vec<Arc<Target>>,
}

impl Standing {
    pub fn report(&self, member: &str) -> Report {
        let config = |(name, config): (&String, &Arc<crate::config::Config>)| {
            let invalid = config.compiled.as_ref().err().map(ToString::to_string);
            (name.clone(), ConfigReport { generation: config.generation, invalid, ..ConfigReport::default() })
        };
        let mut configs: BTreeMap<_, _> = self.configs.iter().map(config).collect();
        for target in &self.targets {
            let Wanted { config, labels, id, .. } = &target.wanted;
            let config = configs.entry(config.name.clone()).or_default();
            config.targets += 1;
            let name = ["pod", "filename"].iter().find_map(|name| labels.get(name)).unwrap_or(id);
            config.last_error = config.last_error.take().or(target.error().map(|error| format!("{name}: {error}")));
        }
        Report {
            member: member.into(),
            generation: self.generation,
            problem: self.problem.as_ref().map(ToString::to_string),
            configs,
        }
    }
}

/// Where plans come from.
pub(crate) enum Planner {
    Kubernetes(Box<Discovery>, Home),
    Local(Folder),
}

struct Running {
    task: Task<()>,
    deleted: CancellationToken,
    released: CancellationToken,
}

pub(crate) struct Supervisor {
    context: Arc<Context>,
    planner: Planner,
    /// A scraper has no files.
    files: Option<Arc<Orders>>,
    standing: Arc<Watched<Standing>>,
    plan: Plan,
    problem: Option<Error>,
    targets: BTreeMap<String, (Arc<Target>, Option<Running>)>,
    /// Lanes that were released and may have a push on its way.
    stopping: Vec<Running>,
    /// Lanes of deleted pods, each with when it is given up.
    draining: Vec<(Running, Instant)>,
    opening: Arc<Semaphore>,
}

impl Supervisor {
    pub fn new(
        context: Arc<Context>,
        planner: Planner,
        files: Option<Arc<Orders>>,
        standing: Arc<Watched<Standing>>,
    ) -> Self {
        let (plan, problem, targets, stopping, draining) = Default::default();
        Self {
            context,
            planner,
            files,
            standing,
            plan,
            problem,
            targets,
            stopping,
            draining,
            opening: Arc::new(Semaphore::new(MAX_OPENING)),
        }
    }

    /// Runs until `stop`, then reads files to their end and delivers what it can. Each of `reshards` is answered once
    /// there is a fresh plan.
    pub async fn run(mut self, mut reshards: mpsc::Receiver<oneshot::Sender<()>>, stop: CancellationToken) {
        let (mut asked, mut changed) = (None::<oneshot::Sender<()>>, true);
        loop {
            if changed || matches!(self.planner, Planner::Local(_)) {
                self.replan(asked.is_some()).await;
            }
            let settled = self.publish();
            drop(asked.take());
            tokio::time::sleep(PLAN_PAUSE).await;
            changed = tokio::select! {
                biased;
                () = stop.cancelled() => break,
                Some(asker) = reshards.recv() => asked.replace(asker).is_none(),
                () = self.context.changed.notified() => true,
                () = tokio::time::sleep(if settled { SCAN_INTERVAL } else { Duration::ZERO }) => self.problem.is_some(),
            };
        }
        // A file may have appeared since the last look, and its writer is ending too.
        if let Planner::Local(_) = self.planner {
            self.replan(false).await;
            self.until_settled().await;
        }
        self.apply(Plan { generation: self.plan.generation, ..Plan::default() }, false);
        self.until_settled().await;
        futures::future::join_all(self.draining.into_iter().map(|(lane, _)| lane.task)).await;
    }

    async fn until_settled(&mut self) {
        while !self.publish() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    async fn replan(&mut self, reshard: bool) {
        let plan: Result<Plan> = match &mut self.planner {
            Planner::Kubernetes(discovery, _) => {
                if reshard {
                    discovery.refresh().await;
                }
                discovery.plan()
            }
            Planner::Local(folder) => {
                let (folder, context) = (folder.clone(), self.context.clone());
                let (configs, wanted) = (self.plan.configs.clone(), self.plan.wanted.clone());
                let scan = move || {
                    let configs = folder.read(&configs)?;
                    Ok(Plan { wanted: discover(&configs, &context.labels, &wanted), configs, ..Plan::default() })
                };
                self.context.host.io(scan).await
            }
        };
        // Without a new plan, the agent goes on with the last.
        self.problem = plan.map(|plan| self.apply(plan, reshard)).err();
    }

    fn apply(&mut self, plan: Plan, retry_failing: bool) {
        for (name, config) in &plan.configs {
            let is_new = self.plan.configs.get(name).is_none_or(|known| !Arc::ptr_eq(known, config));
            if let Some(error) = config.compiled.as_ref().err().filter(|_| is_new) {
                tracing::warn!(config = name, %error, "a config cannot be used");
            }
        }
        let mut old = std::mem::take(&mut self.targets);
        for wanted in &plan.wanted {
            let kept =
                old.get(&wanted.id).is_some_and(|(target, _)| target.serves(wanted)).then(|| old.remove(&wanted.id));
            let (target, lane) = kept.flatten().unwrap_or_else(|| self.start(wanted));
            if *target.state.get() != wanted.state || (retry_failing && target.error().is_some()) {
                target.state.set(wanted.state.clone());
            }
            self.targets.insert(wanted.id.clone(), (target, lane));
        }
        for (target, lane) in old.into_values().filter_map(|(target, lane)| Some((target, lane?))) {
            let is_gone = |uid| plan.live_pods.as_ref().is_some_and(|live| !live.contains(uid));
            if matches!(&target.wanted.source, Source::Container { uid, .. } if is_gone(uid)) {
                lane.deleted.cancel();
                self.draining.push((lane, Instant::now() + DELETED_GRACE));
            } else {
                lane.released.cancel();
                self.stopping.push(lane);
            }
        }
        let files: Vec<_> =
            self.targets.values().filter(|(_, lane)| lane.is_none()).map(|(target, _)| target.clone()).collect();
        self.files.iter().for_each(|orders| orders.set(&files));
        self.plan = plan;
    }

    fn start(&self, wanted: &Wanted) -> (Arc<Target>, Option<Running>) {
        let target = Target::new(wanted.clone());
        let (Planner::Kubernetes(_, home), false) = (&self.planner, matches!(wanted.source, Source::Files(_))) else {
            return (target, None);
        };
        let (deleted, released) = (CancellationToken::new(), CancellationToken::new());
        let (context, home, opening) = (self.context.clone(), home.clone(), self.opening.clone());
        let lane = Lane {
            context,
            home,
            target: target.clone(),
            opening,
            deleted: deleted.clone(),
            released: released.clone(),
        };
        (target, Some(Running { task: self.context.host.task(lane.run()), deleted, released }))
    }

    /// Shows the API where things stand, and returns whether all that the plan took away has stopped.
    fn publish(&mut self) -> bool {
        self.stopping.retain(|lane| !lane.task.is_finished());
        self.draining.retain(|(lane, until)| !lane.task.is_finished() && *until > Instant::now());
        let settled = self.stopping.is_empty() && self.files.as_ref().is_none_or(|files| files.are_obeyed());
        self.context.metrics.targets.set(self.targets.len() as i64);
        self.standing.set(Standing {
            generation: if settled { self.plan.generation } else { self.standing.get().generation },
            problem: self.problem.clone(),
            configs: self.plan.configs.clone(),
            targets: self.targets.values().map(|(target, _)| target.clone()).collect(),
        });
        settled
    }
}
