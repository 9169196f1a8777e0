//! One pass over one cluster: read it, observe, plan, act, and write its status if that has changed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::Node;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ApiResource, DynamicObject, PartialObjectMeta, Patch, PatchParams};
use kube::runtime::controller::Action as Next;
use kube::runtime::events::{self, EventType, Recorder, Reporter};
use kube::runtime::reflector::{ObjectRef, Store};
use kube::{Api, Client, Resource, ResourceExt};
use logboom_host::{Host, Retrier};
use logboom_model::{Error, Result};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;
use tokio::time::{Instant, timeout};
use tracing::Instrument;

use super::metrics::Metrics;
use super::observe::Observer;
use super::{Options, Watched, act, failure, retry_policy};
use crate::api::{LogCluster, LogClusterSpec, LogClusterStatus, Reason, Truth};
use crate::manifests::Cluster;
use crate::manifests::names::OPERATOR;
use crate::plan::{self, Event, Summary, Verdict};

/// A pass that takes longer is given up, so that a hung connection cannot hold a cluster for good.
const PASS_TIMEOUT: Duration = Duration::from_secs(60);
/// What members report raises no Kubernetes event, so they are asked this often while something is awaited.
const BUSY_INTERVAL: Duration = Duration::from_secs(2);
/// And this often when nothing is, or when no member runs.
const IDLE_INTERVAL: Duration = Duration::from_secs(30);

/// What passes share.
pub(super) struct Reconciler {
    client: Client,
    observer: Observer,
    reporter: Reporter,
    member_image: String,
    host: Host,
    metrics: Metrics,
    clusters: Store<Watched>,
    /// The clusters whose last pass failed. Each backs off by itself.
    failing: Mutex<HashMap<ObjectRef<Watched>, Retrier>>,
}

impl Reconciler {
    pub fn new(
        client: Client,
        options: &Options,
        host: Host,
        metrics: Metrics,
        clusters: Store<Watched>,
        nodes: Store<PartialObjectMeta<Node>>,
    ) -> Self {
        let reporter = Reporter { controller: OPERATOR.into(), instance: Some(options.identity.clone()) };
        Self {
            observer: Observer::new(client.clone(), nodes),
            reporter,
            member_image: options.member_image.clone(),
            failing: Mutex::default(),
            client,
            host,
            metrics,
            clusters,
        }
    }

    pub async fn reconcile(watched: Arc<Watched>, this: Arc<Self>) -> Result<Next> {
        let started = Instant::now();
        let span = tracing::info_span!("pass", namespace = watched.namespace(), cluster = watched.name_any());
        let outcome = timeout(PASS_TIMEOUT, this.pass(&watched).instrument(span)).await;
        let outcome = outcome.unwrap_or_else(|_| Err(Error::unavailable(format!("no end within {PASS_TIMEOUT:?}"))));
        this.metrics.count_pass(outcome.is_ok(), started.elapsed());
        let key = ObjectRef::from_obj(&*watched);
        if this.clusters.get(&key).is_none() {
            // It was deleted during the pass, which may have failed for that very reason.
            this.forget_deleted();
            return Ok(Next::await_change());
        }
        if outcome.is_ok() {
            this.failing.lock().remove(&key);
        }
        outcome
    }

    pub fn back_off(watched: Arc<Watched>, error: &Error, this: Arc<Self>) -> Next {
        let key = ObjectRef::from_obj(&*watched);
        let error = error.clone().context(key.to_string());
        let mut failing = this.failing.lock();
        let retrier = failing.entry(key).or_insert_with(|| this.host.retrier(&retry_policy(), "reconcile"));
        Next::requeue(retrier.pause_after(&error))
    }

    /// Drops what is kept for clusters that have been deleted.
    pub fn forget_deleted(&self) {
        let exists = |key: &ObjectRef<Watched>| self.clusters.get(key).is_some();
        self.failing.lock().retain(|key, _| exists(key));
        self.metrics.retain_clusters(|namespace, name| exists(&ObjectRef::new(name).within(namespace)));
    }

    async fn pass(&self, watched: &Watched) -> Result<Next> {
        let (name, namespace) = (watched.name_any(), watched.namespace().unwrap_or_default());
        let api = Api::<DynamicObject>::namespaced_with(self.client.clone(), &namespace, &resource());
        let object = api.get_opt(&name).await.map_err(|error| failure("read the LogCluster", error))?;
        // Owner references do all the cleaning up.
        let Some(object) = object.filter(|object| object.metadata.deletion_timestamp.is_none()) else {
            return Ok(Next::await_change());
        };

        let (summary, next) = match LogClusterSpec::deserialize(&object.data["spec"]) {
            Ok(spec) => {
                let (uid, default_image) = (object.uid().unwrap_or_default(), self.member_image.clone());
                let cluster = Cluster { name: name.clone(), namespace: namespace.clone(), uid, spec, default_image };
                self.advance(&cluster, &object).await
            }
            Err(error) => {
                let why = Verdict::new(Truth::False, Reason::InvalidSpec, format!("cannot read the spec: {error}"));
                (Summary::halted(why), Ok(IDLE_INTERVAL))
            }
        };
        self.metrics.set_ready(&namespace, &name, summary.ready.status == Truth::True);
        let written = self.write_status(&api, &object, summary).await;
        next.and_then(|pause| written.map(|()| Next::requeue(pause)))
    }

    /// Takes the cluster's next step. Returns what to say of it, and when to look again.
    async fn advance(&self, cluster: &Cluster, object: &DynamicObject) -> (Summary, Result<Duration>) {
        let failed = |error: &Error| Verdict::new(Truth::False, Reason::RequestFailed, &error.message);
        let observed = match self.observer.observe(cluster).await {
            Ok(observed) => observed,
            Err(error) => return (Summary::halted(failed(&error)), Err(error)),
        };
        let mut plan = match plan::plan(cluster, &observed) {
            Ok(plan) => plan,
            Err(why) => return (Summary::halted(why), Ok(IDLE_INTERVAL)),
        };
        for action in &plan.actions {
            self.metrics.writes.inc();
            if let Err(error) = act::take(&self.client, cluster, action).await {
                plan.summary.progressing = failed(&error);
                return (plan.summary, Err(error));
            }
        }
        for event in plan.events {
            self.publish(object, event).await;
        }
        let idle = plan.summary.ready.status == Truth::True && plan.summary.progressing.status == Truth::False;
        (plan.summary, Ok(if idle || observed.views.is_empty() { IDLE_INTERVAL } else { BUSY_INTERVAL }))
    }

    async fn publish(&self, object: &DynamicObject, Event { reason, note }: Event) {
        tracing::info!(reason, "{note}");
        let (reason, action) = (reason.to_owned(), reason.to_owned());
        let event = events::Event { type_: EventType::Normal, reason, action, note: Some(note), secondary: None };
        // A recorder folds events with one reason into the first, whatever their notes, so each step gets its own.
        let recorder = Recorder::new(self.client.clone(), self.reporter.clone());
        self.metrics.writes.inc();
        if let Err(error) = recorder.publish(&event, &object.object_ref(&resource())).await {
            tracing::warn!(%error, "cannot publish an event");
        }
    }

    async fn write_status(&self, api: &Api<DynamicObject>, object: &DynamicObject, summary: Summary) -> Result<()> {
        let previous = LogClusterStatus::deserialize(&object.data["status"]).unwrap_or_default();
        let status = summary.status(object.metadata.generation, &previous, &format!("{:.0}", Timestamp::now()));
        if status == previous {
            return Ok(());
        }
        let ApiResource { api_version, kind, .. } = resource();
        // With the UID, a cluster that was deleted and applied again meanwhile does not inherit this status.
        let patch =
            json!({"apiVersion": api_version, "kind": kind, "metadata": {"uid": object.uid()}, "status": status});
        self.metrics.writes.inc();
        let written =
            api.patch_status(&object.name_any(), &PatchParams::apply(OPERATOR).force(), &Patch::Apply(patch)).await;
        written.map(drop).map_err(|error| failure("write the status", error))
    }
}

/// A `LogCluster` is read untyped, so that one whose spec cannot be decoded can still be told so.
fn resource() -> ApiResource {
    ApiResource::erase::<LogCluster>(&())
}
