//! Watches that keep next to nothing of each object, and are opened again at the pace of the retry policy.

use std::fmt::Debug;
use std::time::Duration;

use futures::Stream;
use k8s_openapi::NamespaceResourceScope;
use kube::api::{ApiResource, DynamicObject, ObjectMeta, PartialObjectMeta};
use kube::runtime::utils::Backoff;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use logboom_host::{Host, Retrier};
use logboom_model::Error;

use super::retry_policy;

/// One namespace, or all.
pub(super) type Scope = Option<String>;

pub(super) fn api<K>(client: &Client, scope: &Scope) -> Api<K>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
{
    scope.as_ref().map_or_else(|| Api::all(client.clone()), |namespace| Api::namespaced(client.clone(), namespace))
}

pub(super) fn untyped(client: &Client, scope: &Scope, resource: &ApiResource) -> Api<DynamicObject> {
    match scope {
        Some(namespace) => Api::namespaced_with(client.clone(), namespace, resource),
        None => Api::all_with(client.clone(), resource),
    }
}

/// Watches one kind, and keeps of each object only what identifies it and one label.
pub(super) fn metadata<K: Resource<DynamicType = ()> + Clone + Debug + Send + 'static>(
    api: Api<PartialObjectMeta<K>>,
    config: watcher::Config,
    label: &'static str,
) -> impl Stream<Item = watcher::Result<watcher::Event<PartialObjectMeta<K>>>> + use<K> {
    watcher(api, config).modify(move |object| {
        object.labels_mut().retain(|key, _| key == label);
        let ObjectMeta { name, namespace, uid, generation, labels, .. } = std::mem::take(&mut object.metadata);
        object.metadata = ObjectMeta { name, namespace, uid, generation, labels, ..ObjectMeta::default() };
    })
}

/// Whether a watch gave an item. If it broke, that is logged.
pub(super) fn survive<T>(item: watcher::Result<T>) -> Option<T> {
    item.inspect_err(|error| tracing::warn!(%error, "a watch broke, and will be opened again")).ok()
}

/// Paces the reopening of watches.
pub(super) struct Pace(Retrier);

impl Pace {
    pub fn new(host: &Host) -> Self {
        Self(host.retrier(&retry_policy(), "watch"))
    }
}

impl Iterator for Pace {
    type Item = Duration;

    fn next(&mut self) -> Option<Duration> {
        Some(self.0.pause_after(&Error::unavailable("a watch broke")))
    }
}

impl Backoff for Pace {
    fn reset(&mut self) {
        self.0.reset();
    }
}
