//! Starting and stopping an agent. It starts without the cluster, and never waits for it beyond its deadline.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use logboom_host::{Host, Watched};
use logboom_model::agent::Agent;
use logboom_model::{Code, Error, Labels, Result};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::CancellationToken;

use crate::Client;
use crate::api::{self, Api, Store};
use crate::checkpoint::Checkpoint;
use crate::files::{Files, Orders};
use crate::folder::Folder;
use crate::kubernetes::{Discovery, Home};
use crate::metrics::Metrics;
use crate::supervisor::{Planner, Supervisor};
use crate::target::Target;

/// Requests to reshard that may wait at once.
const MAX_RESHARDS: usize = 16;

/// What an agent is started with.
pub struct Options {
    /// Its machine.
    pub host: Host,
    /// A scraper's name in its pool, or a node agent's node. Otherwise it only names the agent in its status.
    pub name: String,
    /// Added to every stream.
    pub labels: Labels,
    /// Its file.
    pub settings: Agent,
    /// Bound to `settings.listen`, if that is set.
    pub listener: Option<TcpListener>,
}

/// What all parts of an agent share.
pub(crate) struct Context {
    pub host: Host,
    pub name: String,
    pub labels: BTreeMap<String, String>,
    pub client: Client,
    pub metrics: Metrics,
    pub flush_interval: Duration,
    /// Something that the plan depends on has changed.
    pub changed: Notify,
}

impl Context {
    /// Asks the cluster for a target's checkpoint until it answers.
    pub async fn load_checkpoint(&self, target: &Target, known: Option<Checkpoint>) -> Option<Checkpoint> {
        let mut retrier = self.client.retrier("read a checkpoint");
        loop {
            let loaded = Checkpoint::load(&self.client, target.id(), target.wanted.since, known).await;
            target.set_send_error(loaded.as_ref().err());
            match loaded {
                Ok(checkpoint) => return checkpoint,
                Err(error) => retrier.persist(&error).await,
            }
        }
    }
}

/// Runs an agent until `stop`. It then reads its files to their end and delivers what it holds, and fails if that
/// takes longer than `shutdownTimeout`.
pub async fn run(options: Options, stop: impl Future<Output = ()>) -> Result<()> {
    let Options { host, name, labels, settings, listener } = options;
    let mut registry = Registry::default();
    host.register(&mut registry);
    let context = Arc::new(Context {
        client: Client::new(host.clone(), &settings.client)?,
        metrics: Metrics::register(&mut registry),
        labels: labels.iter().map(|(name, value)| (name.into(), value.into())).collect(),
        flush_interval: settings.flush_interval.0,
        changed: Notify::new(),
        host: host.clone(),
        name,
    });
    let has_local_configs = !settings.configs.is_empty() || settings.config_folder.is_some();
    let (planner, store, reads_files) = match settings.kubernetes {
        Some(_) if has_local_configs => {
            return Err(Error::invalid("set kubernetes, or configs and configFolder, not both"));
        }
        None if !has_local_configs => {
            return Err(Error::invalid("there is nothing to collect: set configs or configFolder"));
        }
        Some(kubernetes) => {
            let home = Home::connect(kubernetes).await?;
            let discovery = Box::new(Discovery::start(context.clone(), home.clone()));
            (Planner::Kubernetes(discovery, home.clone()), Store::Objects(home.clone()), home.is_node_agent())
        }
        None => {
            let folder = Folder::new(settings.configs, settings.config_folder)?;
            (Planner::Local(folder.clone()), Store::Folder(folder), true)
        }
    };
    let orders = reads_files.then(Arc::<Orders>::default);
    if let Some(orders) = &orders {
        let folder = settings
            .state_dir
            .ok_or_else(|| Error::invalid("set stateDir: the agent keeps there how far files are read"))?;
        host.spawn(Files::open(context.clone(), &folder)?.run(orders.clone()));
    }

    let (standing, stopping) = (Arc::new(Watched::default()), CancellationToken::new());
    let (reshard, reshards) = mpsc::channel(MAX_RESHARDS);
    if let Some(listener) = listener {
        host.spawn(api::serve(
            listener,
            Api { context: context.clone(), standing: standing.clone(), store, reshard, registry },
        ));
    }
    host.spawn(crate::check_in::run(context.clone(), standing.clone()));
    let supervisor = host.task(Supervisor::new(context, planner, orders, standing).run(reshards, stopping.clone()));
    stop.await;
    stopping.cancel();
    let finished = tokio::time::timeout(settings.shutdown_timeout.0, supervisor).await;
    host.halt();
    let late = format!(
        "some lines were not delivered within shutdownTimeout of {}; the next start resumes with them",
        settings.shutdown_timeout
    );
    finished.map(drop).map_err(|_| Error::new(Code::Timeout, late))
}
