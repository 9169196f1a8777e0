//! All that the holder of the lease does.
//!
//! Watches of children carry only metadata and only wake a cluster up, so no object can be too odd to watch. Each pass
//! reads what it decides on from the API server, never from a cache: a stale pod list could take a second member down.

use std::fmt::Debug;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, ready};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::{DaemonSet, StatefulSet};
use k8s_openapi::api::core::v1::{ConfigMap, Node, PersistentVolumeClaim, Pod, Service, ServiceAccount};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::api::rbac::v1::{Role, RoleBinding};
use kube::api::PartialObjectMeta;
use kube::runtime::reflector::{self, ObjectRef, store::Writer};
use kube::runtime::{Controller, WatchStreamExt, controller, predicates, watcher};
use kube::{Api, Resource, ResourceExt};
use tokio::sync::{Notify, broadcast};

use super::catalog::Catalog;
use super::reconcile::Reconciler;
use super::watch::{self, Pace, Scope, survive};
use super::{Shell, Watched, definitions, grants, uninjected};
use crate::manifests::names::{INSTANCE, MANAGED_BY, OPERATOR, ZONE};

/// Clusters of one scope that are reconciled at once.
const CONCURRENCY: u16 = 8;
/// A starting pod changes several times in a row; one pass serves them all.
const DEBOUNCE: Duration = Duration::from_millis(250);
/// Changes of configs that may wait to wake their clusters. A cluster that misses one sees it in its next pass.
const MAX_WAKE_UPS: usize = 256;

/// Runs until it is dropped.
pub(super) async fn lead(shell: &Shell) {
    if shell.options.upgrade_definitions {
        definitions::upgrade(shell).await;
    }
    let (changed, wake_ups) = (Arc::new(Notify::new()), broadcast::Sender::new(MAX_WAKE_UPS));
    let (catalog, configs) = Catalog::watch(shell, |cluster| {
        changed.notify_one();
        // Nobody listens until the configs have been listed.
        let _ = wake_ups.send(cluster);
    });
    let (nodes, writer) = reflector::store();
    let zones = watch::metadata::<Node>(Api::all(shell.client.clone()), watcher::Config::default(), ZONE);
    let zones = zones.backoff(Pace::new(&shell.host)).reflect(writer).for_each(|event| {
        survive(event);
        ready(())
    });

    let work = async {
        catalog.filled().await;
        // It fails only when the watch has been dropped, along with this.
        let _ = nodes.wait_until_ready().await;
        let (stores, writers): (_, Vec<_>) = shell.scopes().iter().map(|_| reflector::store()).unzip();
        let reconciler = Arc::new(Reconciler::new(shell.clone(), catalog.clone(), stores, nodes));
        let controllers = shell.scopes().into_iter().zip(writers).map(|(scope, writer)| {
            control(shell, scope, writer, reconciler.clone(), changed.clone(), wake_ups.subscribe())
        });
        let injecting = shell.scopes().into_iter().filter(|_| shell.options.webhook.is_some());
        let reports = injecting.map(|scope| uninjected::report(shell, scope));
        tokio::join!(join_all(controllers), join_all(reports), grants::keep(shell, &catalog, &changed));
    };
    tokio::join!(configs, zones, work);
}

/// Reconciles every cluster of one scope.
async fn control(
    shell: &Shell,
    scope: Scope,
    writer: Writer<Watched>,
    reconciler: Arc<Reconciler>,
    changed: Arc<Notify>,
    wake_ups: broadcast::Receiver<ObjectRef<Watched>>,
) {
    let (clusters, forgetful, deleted) = (writer.as_reader(), reconciler.clone(), changed.clone());
    let specs = watch::metadata(watch::api::<Watched>(&shell.client, &scope), watcher::Config::default(), INSTANCE)
        .reflect(writer)
        .inspect_ok(move |event| {
            if matches!(event, watcher::Event::Delete(_) | watcher::Event::InitDone) {
                forgetful.forget_deleted();
                deleted.notify_one();
            }
        })
        .applied_objects()
        // The operator's own status writes must not wake it.
        .predicate_filter(predicates::generation, Default::default())
        .inspect_ok(move |_| changed.notify_one());
    let wake_ups = stream::unfold(wake_ups, |mut wake_ups| async {
        let received = wake_ups.recv().await;
        (received != Err(broadcast::error::RecvError::Closed)).then(|| (stream::iter(received.ok()), wake_ups))
    });
    let passes = Controller::for_stream(specs, clusters)
        .with_config(controller::Config::default().concurrency(CONCURRENCY).debounce(DEBOUNCE))
        .trigger_backoff(Pace::new(&shell.host))
        .reconcile_on(wake_ups.flatten())
        .watches_stream(children::<ServiceAccount>(shell, &scope), cluster_of)
        .watches_stream(children::<Role>(shell, &scope), cluster_of)
        .watches_stream(children::<RoleBinding>(shell, &scope), cluster_of)
        .watches_stream(children::<ConfigMap>(shell, &scope), cluster_of)
        .watches_stream(children::<Service>(shell, &scope), cluster_of)
        .watches_stream(children::<PodDisruptionBudget>(shell, &scope), cluster_of)
        .watches_stream(children::<StatefulSet>(shell, &scope), cluster_of)
        .watches_stream(children::<DaemonSet>(shell, &scope), cluster_of)
        .watches_stream(children::<Pod>(shell, &scope), cluster_of)
        .watches_stream(children::<PersistentVolumeClaim>(shell, &scope), cluster_of)
        .run(Reconciler::reconcile, Reconciler::back_off, reconciler);
    let mut passes = pin!(passes);
    while let Some(pass) = passes.next().await {
        // A failed pass is logged with its retry, and a kept claim may well name a cluster that is gone.
        if let Err(controller::Error::QueueError(error)) = pass {
            survive::<()>(Err(error));
        }
    }
}

fn children<K>(shell: &Shell, scope: &Scope) -> impl Stream<Item = watcher::Result<PartialObjectMeta<K>>> + use<K>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + Send + 'static,
{
    let ours = watcher::Config::default().labels(&format!("{MANAGED_BY}={OPERATOR}"));
    watch::metadata(watch::api(&shell.client, scope), ours, INSTANCE).touched_objects()
}

fn cluster_of(child: impl Resource) -> Option<ObjectRef<Watched>> {
    Some(ObjectRef::new(child.labels().get(INSTANCE)?).within(&child.namespace()?))
}
