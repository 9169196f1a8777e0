//! Every `LogScrapeConfig`, by the cluster that it names. They are read untyped, so no one of them can hide the others.

use std::time::Duration;

use futures::StreamExt;
use futures::future::{join_all, ready};
use kube::ResourceExt;
use kube::api::{ApiResource, DynamicObject, ObjectMeta};
use kube::runtime::reflector::{ObjectRef, Store, store::Writer};
use kube::runtime::{WatchStreamExt, watcher};
use logboom_model::Result;
use serde::Deserialize;

use super::requests::Subject;
use super::watch::{self, Pace, survive};
use super::{Shell, Watched, failure, now};
use crate::api::{LogScrapeConfig, LogScrapeConfigStatus};
use crate::observed::ScrapeConfig;
use crate::plan::configs::Standing;

/// Objects in one answer of a list, which bounds the memory of listing.
const PAGE_SIZE: u32 = 100;
const LIST_PATIENCE: Duration = Duration::from_secs(30);

/// Clones share their contents.
#[derive(Clone)]
pub(super) struct Catalog {
    shell: Shell,
    /// One for each scope that is watched.
    stores: Vec<Store<DynamicObject>>,
}

impl Catalog {
    /// The future fills it, and never ends. It calls `changed` with the cluster of each config that changes.
    pub fn watch(shell: &Shell, changed: impl Fn(ObjectRef<Watched>) + Clone) -> (Self, impl Future<Output = ()>) {
        let (mut stores, mut watches) = (Vec::new(), Vec::new());
        for scope in shell.scopes() {
            let api = watch::untyped(&shell.client, &scope, &resource());
            let (mut writer, changed) = (Writer::new(resource()), changed.clone());
            stores.push(writer.as_reader());
            let events = watcher(api, watcher::Config::default().page_size(PAGE_SIZE)).backoff(Pace::new(&shell.host));
            watches.push(events.modify(trim).for_each(move |event| {
                survive(event).and_then(|event| note(&mut writer, &event)).into_iter().for_each(&changed);
                ready(())
            }));
        }
        (Self { shell: shell.clone(), stores }, async { drop(join_all(watches).await) })
    }

    /// Waits until every config has been listed. A namespace that cannot be listed does not hold up the others for good.
    pub async fn filled(&self) {
        let all = join_all(self.stores.iter().map(Store::wait_until_ready));
        match self.stores.len() {
            1 => drop(all.await),
            _ => drop(tokio::time::timeout(LIST_PATIENCE, all).await),
        }
    }

    /// Every config, with the cluster that it names.
    pub fn all(&self) -> Vec<(ObjectRef<Watched>, ScrapeConfig)> {
        self.stores.iter().flat_map(Store::state).map(|object| (cluster_of(&object), decode(&object))).collect()
    }

    /// The configs that name one cluster, in a steady order.
    pub fn configs_of(&self, namespace: &str, name: &str) -> Vec<ScrapeConfig> {
        let cluster = ObjectRef::new(name).within(namespace);
        let objects = self.stores.iter().flat_map(Store::state).filter(|object| cluster_of(object) == cluster);
        let mut configs: Vec<_> = objects.map(|object| decode(&object)).collect();
        configs.sort_by_cached_key(ScrapeConfig::key);
        configs
    }

    /// Writes a config's status, if that changes it.
    pub async fn tell(&self, config: &ScrapeConfig, standing: Standing) -> Result<()> {
        let status = standing.status(config, &now());
        if status == config.status {
            return Ok(());
        }
        let ScrapeConfig { namespace, name, uid, .. } = config;
        let written = self.shell.apply_status(Subject { resource: resource(), namespace, name, uid }, status).await;
        written.map_err(|error| failure(format_args!("write the status of {}", config.key()), error))
    }
}

fn resource() -> ApiResource {
    ApiResource::erase::<LogScrapeConfig>(&())
}

/// Takes in an event. Returns the cluster to wake, unless only a status has changed, which is the operator's own doing.
fn note(writer: &mut Writer<DynamicObject>, event: &watcher::Event<DynamicObject>) -> Option<ObjectRef<Watched>> {
    let version = |object: &DynamicObject| (object.uid(), object.metadata.generation);
    let cluster = match event {
        watcher::Event::Apply(object) | watcher::Event::InitApply(object) => {
            let known = writer.as_reader().get(&ObjectRef::from_obj_with(object, resource()));
            known.is_none_or(|known| version(&known) != version(object)).then(|| cluster_of(object))
        }
        watcher::Event::Delete(object) => Some(cluster_of(object)),
        watcher::Event::Init | watcher::Event::InitDone => None,
    };
    writer.apply_watcher_event(event);
    cluster
}

/// Drops what only agents read.
fn trim(object: &mut DynamicObject) {
    let ObjectMeta { name, namespace, uid, generation, .. } = std::mem::take(&mut object.metadata);
    object.metadata = ObjectMeta { name, namespace, uid, generation, ..ObjectMeta::default() };
    if let Some(spec) = object.data.get_mut("spec").and_then(|spec| spec.as_object_mut()) {
        spec.retain(|key, _| key == "cluster" || key == "events");
    }
}

fn cluster_of(object: &DynamicObject) -> ObjectRef<Watched> {
    let cluster = &object.data["spec"]["cluster"];
    let namespace = cluster["namespace"].as_str().or(object.metadata.namespace.as_deref());
    ObjectRef::new(cluster["name"].as_str().unwrap_or_default()).within(namespace.unwrap_or_default())
}

fn decode(object: &DynamicObject) -> ScrapeConfig {
    ScrapeConfig {
        namespace: object.namespace().unwrap_or_default(),
        name: object.name_any(),
        uid: object.uid().unwrap_or_default(),
        generation: object.metadata.generation.unwrap_or_default(),
        has_events: !object.data["spec"]["events"].is_null(),
        status: LogScrapeConfigStatus::deserialize(&object.data["status"]).unwrap_or_default(),
    }
}
