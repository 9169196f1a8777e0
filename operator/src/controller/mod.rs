//! The shell around the planner: watches, the lease, probes and metrics.
//!
//! Watches carry only metadata and only wake a cluster up, so no object can be too odd to watch. Each pass reads what
//! it decides on from the API server, never from a cache: a stale pod list could take a second member down.

mod act;
mod admin;
mod lease;
mod metrics;
mod observe;
mod probe;
mod reconcile;

use std::fmt::Debug;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Context as _;
use futures::{Stream, StreamExt, TryStreamExt};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, Node, PersistentVolumeClaim, Pod, Service, ServiceAccount};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{ListParams, ObjectMeta, PartialObjectMeta};
use kube::runtime::reflector::{self, ObjectRef};
use kube::runtime::utils::Backoff;
use kube::runtime::{Controller, WatchStreamExt, controller, predicates, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use logboom_host::{Host, Retrier};
use logboom_model::settings::Retry;
use logboom_model::{Error, Period};
use tokio::net::TcpListener;

use self::lease::Lease;
use self::metrics::Metrics;
use self::reconcile::Reconciler;
use crate::api::LogCluster;
use crate::manifests::names::{INSTANCE, MANAGED_BY, OPERATOR, ZONE};

/// Clusters reconciled at once.
const CONCURRENCY: u16 = 8;
/// A starting pod changes several times in a row; one pass serves them all.
const DEBOUNCE: Duration = Duration::from_millis(250);

/// How one operator process is set up.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// The image of members whose LogCluster names none.
    #[arg(long, value_name = "IMAGE")]
    pub member_image: String,
    /// This process's name in the lease. No two running operators may share one.
    #[arg(long, env = "POD_NAME", value_name = "NAME")]
    pub identity: String,
    /// Where /healthz, /ready and /metrics are served.
    #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDRESS")]
    pub listen: SocketAddr,
}

type Watched = PartialObjectMeta<LogCluster>;

/// Runs until `shutdown` completes. It acts only while it holds the lease in the client's namespace.
pub async fn run(client: Client, options: Options, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
    let host = Host::real();
    let (metrics, registry) = Metrics::new(&host);
    let ready = Arc::new(AtomicBool::new(false));
    let listener = TcpListener::bind(options.listen).await;
    let listener = listener.with_context(|| format!("cannot listen on {}", options.listen))?;
    let lease = Lease::new(client.clone(), options.identity.clone());

    let work = async {
        wait_for_definition(&client, &host).await;
        // Readiness does not wait for the lease, or a new operator could never replace the one that holds it.
        ready.store(true, Ordering::Relaxed);
        loop {
            lease.acquire(host.retrier(&retry_policy(), "lease")).await;
            metrics.leader.set(1);
            tracing::info!("holding the lease");
            tokio::select! {
                () = lease.keep() => tracing::warn!("lost the lease; standing by"),
                () = control(&client, &options, &host, &metrics) => {}
            }
            metrics.step_down();
        }
    };
    let outcome = tokio::select! {
        served = admin::serve(listener, registry, ready.clone()) => served.context("cannot serve probes"),
        () = shutdown => Ok(()),
        () = work => Ok(()),
    };
    lease.release().await;
    outcome
}

/// The pauses after a failure. The API server is shared, so they grow longer than a member's.
fn retry_policy() -> Retry {
    Retry { min: Period::millis(500), max: Period::secs(30), ..Retry::default() }
}

/// The API server's own words, where it gave any.
fn failure(attempt: impl std::fmt::Display, error: kube::Error) -> Error {
    match error {
        kube::Error::Api(status) => Error::unavailable(format!("cannot {attempt}: {}", status.message)),
        other => Error::unavailable(format!("cannot {attempt}: {other}")),
    }
}

async fn wait_for_definition(client: &Client, host: &Host) {
    let mut retrier = host.retrier(&retry_policy(), "start");
    while let Err(error) = Api::<Watched>::all(client.clone()).list(&ListParams::default().limit(1)).await {
        retrier.persist(&failure("list LogClusters (is their definition installed?)", error)).await;
    }
}

/// Reconciles every cluster until it is dropped.
async fn control(client: &Client, options: &Options, host: &Host, metrics: &Metrics) {
    let (nodes, node_writer) = reflector::store();
    let node_watch = watch::<Node>(client, watcher::Config::default(), ZONE).reflect(node_writer).touched_objects();
    let (clusters, cluster_writer) = reflector::store();
    let reconciler = Reconciler::new(client.clone(), options, host.clone(), metrics.clone(), clusters.clone(), nodes);
    let reconciler = Arc::new(reconciler);

    let specs = watch::<LogCluster>(client, watcher::Config::default(), INSTANCE)
        .reflect(cluster_writer)
        .inspect_ok({
            let reconciler = reconciler.clone();
            move |event| {
                if matches!(event, watcher::Event::Delete(_) | watcher::Event::InitDone) {
                    reconciler.forget_deleted();
                }
            }
        })
        .applied_objects()
        // The operator's own status writes must not wake it.
        .predicate_filter(predicates::generation, Default::default());
    let passes = Controller::for_stream(specs, clusters)
        .with_config(controller::Config::default().concurrency(CONCURRENCY).debounce(DEBOUNCE))
        .trigger_backoff(WatchBackoff(host.retrier(&retry_policy(), "watch")))
        .watches_stream(node_watch, |_| None)
        .watches_stream(children::<ServiceAccount>(client), cluster_of)
        .watches_stream(children::<ConfigMap>(client), cluster_of)
        .watches_stream(children::<Service>(client), cluster_of)
        .watches_stream(children::<PodDisruptionBudget>(client), cluster_of)
        .watches_stream(children::<StatefulSet>(client), cluster_of)
        .watches_stream(children::<Pod>(client), cluster_of)
        .watches_stream(children::<PersistentVolumeClaim>(client), cluster_of)
        .run(Reconciler::reconcile, Reconciler::back_off, reconciler);
    let mut passes = pin!(passes);
    while let Some(pass) = passes.next().await {
        // A failed pass is logged with its retry, and a kept claim may well name a cluster that is gone.
        if let Err(controller::Error::QueueError(error)) = pass {
            tracing::warn!(%error, "a watch broke, and will be opened again");
        }
    }
}

/// Watches one kind in all namespaces, and keeps of each object only what identifies it and one label.
fn watch<K: Resource<DynamicType = ()> + Clone + Debug + Send + 'static>(
    client: &Client,
    config: watcher::Config,
    label: &'static str,
) -> impl Stream<Item = watcher::Result<watcher::Event<PartialObjectMeta<K>>>> + use<K> {
    watcher(Api::<PartialObjectMeta<K>>::all(client.clone()), config).modify(move |object| {
        object.labels_mut().retain(|key, _| key == label);
        let ObjectMeta { name, namespace, uid, generation, labels, .. } = std::mem::take(&mut object.metadata);
        object.metadata = ObjectMeta { name, namespace, uid, generation, labels, ..ObjectMeta::default() };
    })
}

fn children<K: Resource<DynamicType = ()> + Clone + Debug + Send + 'static>(
    client: &Client,
) -> impl Stream<Item = watcher::Result<PartialObjectMeta<K>>> + use<K> {
    watch(client, watcher::Config::default().labels(&format!("{MANAGED_BY}={OPERATOR}")), INSTANCE).touched_objects()
}

fn cluster_of(child: impl Resource) -> Option<ObjectRef<Watched>> {
    Some(ObjectRef::new(child.labels().get(INSTANCE)?).within(&child.namespace()?))
}

/// Paces the reopening of watches by the product's retry policy.
struct WatchBackoff(Retrier);

impl Iterator for WatchBackoff {
    type Item = Duration;

    fn next(&mut self) -> Option<Duration> {
        Some(self.0.pause_after(&Error::unavailable("a watch broke")))
    }
}

impl Backoff for WatchBackoff {
    fn reset(&mut self) {
        self.0.reset();
    }
}
