//! The shell around the planner: watches, the lease, probes and metrics.

mod act;
mod admin;
mod catalog;
mod definitions;
mod grants;
mod lead;
mod lease;
mod metrics;
mod observe;
mod probe;
mod reconcile;
mod requests;
mod uninjected;
mod watch;

use std::collections::BTreeSet;
use std::future::pending;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context as _, anyhow};
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::jiff::Timestamp;
use kube::Client;
use kube::api::PartialObjectMeta;
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use logboom_host::Host;
use logboom_model::settings::Retry;
use logboom_model::{Error, Period};
use tokio::net::TcpListener;

use self::lease::Lease;
use self::metrics::Metrics;
pub(crate) use self::requests::as_operator;
use crate::api::LogCluster;
use crate::injector::Injector;
use crate::manifests::names::OPERATOR;

/// How one operator process is set up.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// The image of sidecars, and of the pods of a LogCluster that names none.
    #[arg(long, value_name = "IMAGE")]
    pub member_image: String,
    /// This process's name in the lease. No two running operators may share one.
    #[arg(long, env = "POD_NAME", value_name = "NAME")]
    pub identity: String,
    /// Where /healthz, /ready and /metrics are served.
    #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDRESS")]
    pub listen: SocketAddr,
    /// Where the webhook that injects sidecars is served. Without it, none is.
    #[arg(long, value_name = "ADDRESS")]
    pub webhook: Option<SocketAddr>,
    /// The only namespaces to serve, separated by commas. Without any, all are served.
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    pub watch_namespaces: Vec<String>,
    /// Bring the custom resources' definitions to this version, on taking the lease.
    #[arg(long)]
    pub upgrade_definitions: bool,
}

type Watched = PartialObjectMeta<LogCluster>;

/// What every part of the operator works with.
#[derive(Clone)]
struct Shell {
    client: Client,
    options: Arc<Options>,
    host: Host,
    metrics: Metrics,
}

impl Shell {
    fn scopes(&self) -> Vec<watch::Scope> {
        let named = BTreeSet::from_iter(&self.options.watch_namespaces);
        if named.is_empty() { vec![None] } else { named.into_iter().cloned().map(Some).collect() }
    }

    /// An event is a courtesy, so a failure is only logged.
    async fn publish(&self, about: &ObjectReference, type_: EventType, reason: &str, note: String) {
        tracing::info!(reason, "{note}");
        let event = Event { type_, reason: reason.into(), action: reason.into(), note: Some(note), secondary: None };
        // A recorder folds events with one reason into the first, whatever their notes, so each step gets its own.
        let reporter = Reporter { controller: OPERATOR.into(), instance: Some(self.options.identity.clone()) };
        self.metrics.writes.inc();
        if let Err(error) = Recorder::new(self.client.clone(), reporter).publish(&event, about).await {
            tracing::warn!(%error, "cannot publish an event");
        }
    }
}

/// Runs until `shutdown` completes. It changes clusters only while it holds the lease in the client's namespace.
pub async fn run(client: Client, options: Options, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
    let host = Host::real();
    let (metrics, registry) = Metrics::new(&host);
    let ready = Arc::new(AtomicBool::new(false));
    let listener = listen(options.listen).await?;
    let injector = match options.webhook {
        Some(address) => Some(Injector::new(client.clone(), listen(address).await?, &options.member_image)),
        None => None,
    };
    let lease = Lease::new(client.clone(), options.identity.clone());
    let shell = Shell { client, options: Arc::new(options), host, metrics };

    let inject = async {
        match &injector {
            Some(injector) => injector.run(shell.host.retrier(&retry_policy(), "certificate")).await,
            None => pending().await,
        }
    };
    let become_ready = async {
        definitions::wait(&shell).await;
        if let Some(injector) = &injector {
            injector.trusted().await;
        }
        // Readiness does not wait for the lease, or a new operator could never replace the one that holds it.
        ready.store(true, Ordering::Relaxed);
    };
    let work = async {
        loop {
            lease.acquire(shell.host.retrier(&retry_policy(), "lease")).await;
            shell.metrics.leader.set(1);
            tracing::info!("holding the lease");
            tokio::select! {
                () = lease.keep() => tracing::warn!("lost the lease; standing by"),
                () = Box::pin(lead::lead(&shell)) => {}
            }
            shell.metrics.step_down();
        }
    };
    let outcome = tokio::select! {
        served = admin::serve(listener, registry, ready.clone()) => served.context("cannot serve probes"),
        () = shutdown => Ok(()),
        _ = async { tokio::join!(inject, become_ready, work) } => Ok(()),
    };
    lease.release().await;
    outcome
}

/// Succeeds if `url` answers a GET with a success. The image has no other program that could ask.
pub async fn probe(url: &str) -> anyhow::Result<()> {
    probe::fetch(http::Method::GET, url, None).await.map(drop).map_err(|error| anyhow!("{url}: {error}"))
}

async fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

/// The pauses after a failure. The API server is shared, so they grow longer than a member's.
fn retry_policy() -> Retry {
    Retry { min: Period::millis(500), max: Period::secs(30), ..Retry::default() }
}

/// For a condition's `lastTransitionTime`.
fn now() -> String {
    format!("{:.0}", Timestamp::now())
}

/// The API server's own words, where it gave any.
pub(crate) fn failure(attempt: impl std::fmt::Display, error: kube::Error) -> Error {
    match error {
        kube::Error::Api(status) => Error::unavailable(format!("cannot {attempt}: {}", status.message)),
        other => Error::unavailable(format!("cannot {attempt}: {other}")),
    }
}
