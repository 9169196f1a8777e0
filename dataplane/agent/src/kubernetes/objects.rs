//! The little that an agent keeps of each Kubernetes object. Each is decoded on its own, so a bad one hides no other.

use std::collections::BTreeMap;

use kube::api::{ApiResource, DynamicObject, GroupVersionKind};
use logboom_model::agent::{Kubernetes, POOL_KEY, Pool};
use logboom_model::{Error, Timestamp, yaml};
use serde_json::Value;

use crate::config::{Config, Origin};

/// The log folder of a static pod has this annotation's value where others have their uid.
const MIRROR_ANNOTATION: &str = "kubernetes.io/config.mirror";

pub(crate) fn core_resource(kind: &str) -> ApiResource {
    ApiResource::from_gvk(&GroupVersionKind::gvk("", "v1", kind))
}

pub(crate) fn config_resource() -> ApiResource {
    ApiResource::from_gvk(&GroupVersionKind::gvk("logboom.dev", "v1", "LogScrapeConfig"))
}

/// Changes whenever there may be more to read of a container than a follower of its last run would see.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct ContainerState {
    pub running: bool,
    pub restarts: u64,
    /// When its last run began.
    pub started: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Container {
    pub name: String,
    pub image: String,
    pub is_init: bool,
    pub state: ContainerState,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Pod {
    pub namespace: String,
    pub name: String,
    pub uid: String,
    /// What the kubelet knows it by.
    pub kubelet_uid: String,
    pub node: String,
    pub created: Timestamp,
    pub labels: BTreeMap<String, String>,
    pub annotations: BTreeMap<String, String>,
    /// Those that have run.
    pub containers: Vec<Container>,
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().into()
}

pub(super) fn time(value: &Value) -> Option<Timestamp> {
    value.as_str()?.parse::<jiff::Timestamp>().ok()?.as_nanosecond().try_into().ok().map(Timestamp)
}

pub(super) fn pod(object: DynamicObject) -> Option<Pod> {
    /// Longer ones are whole manifests, and no label.
    const MAX_ANNOTATION_BYTES: usize = 1024;
    let (metadata, status) = (object.metadata, &object.data["status"]);
    let kinds = [("initContainerStatuses", true), ("containerStatuses", false), ("ephemeralContainerStatuses", false)];
    let containers = kinds.into_iter().flat_map(|(kind, is_init)| {
        status[kind].as_array().into_iter().flatten().filter_map(move |status| {
            let runs =
                [&status["state"]["running"], &status["state"]["terminated"], &status["lastState"]["terminated"]];
            let last_run = runs.into_iter().find(|run| run.is_object())?;
            let restarts = status["restartCount"].as_u64().unwrap_or(0);
            let state =
                ContainerState { running: runs[0].is_object(), restarts, started: time(&last_run["startedAt"]) };
            Some(Container { name: text(&status["name"]), image: text(&status["image"]), is_init, state })
        })
    });
    let (uid, mut annotations) = (metadata.uid?, metadata.annotations.unwrap_or_default());
    annotations.retain(|_, value| value.len() <= MAX_ANNOTATION_BYTES);
    Some(Pod {
        namespace: metadata.namespace?,
        name: metadata.name?,
        kubelet_uid: annotations.get(MIRROR_ANNOTATION).unwrap_or(&uid).clone(),
        uid,
        node: text(&object.data["spec"]["nodeName"]),
        created: Timestamp(
            metadata.creation_timestamp.and_then(|created| created.0.as_nanosecond().try_into().ok()).unwrap_or(0),
        ),
        labels: metadata.labels.unwrap_or_default(),
        annotations,
        containers: containers.collect(),
    })
}

/// A `LogScrapeConfig`, if it is meant for this agent's cluster.
pub(super) fn config(mut object: DynamicObject, ours: &Kubernetes) -> Option<Config> {
    let (namespace, name) = (object.metadata.namespace?, object.metadata.name?);
    let mut spec = object.data.get_mut("spec")?.take();
    let cluster = spec.as_object_mut()?.remove("cluster")?;
    if cluster["name"] != *ours.cluster || cluster["namespace"].as_str().unwrap_or(&namespace) != ours.namespace {
        return None;
    }
    let origin = if namespace == ours.namespace { Origin::Home } else { Origin::Guest(namespace.clone()) };
    let scrape = serde_json::from_value(spec).map_err(|error| Error::invalid(error.to_string()));
    Some(Config::new(format!("{namespace}/{name}"), object.metadata.generation.unwrap_or(0), origin, scrape))
}

pub(super) fn pool(object: DynamicObject) -> Option<Pool> {
    let parsed = yaml::parse(object.data["data"][POOL_KEY].as_str()?);
    parsed.inspect_err(|error| tracing::warn!(%error, "the pool's ConfigMap cannot be read")).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pod_keeps_the_containers_that_have_run_and_a_static_one_its_kubelets_uid() {
        let object = yaml::parse(
            "{metadata: {name: p, namespace: n, uid: u, annotations: {kubernetes.io/config.mirror: hash}}, spec: {nodeName: k}, status: {
              initContainerStatuses: [{name: init, state: {terminated: {}}}],
              containerStatuses: [{name: pulling, state: {waiting: {}}}, {name: up, state: {running: {}}},
                {name: looping, restartCount: 3, state: {waiting: {}}, lastState: {terminated: {}}}]}}",
        );
        let pod = pod(object.unwrap()).unwrap();
        let seen: Vec<_> =
            pod.containers.iter().map(|one| (&*one.name, one.is_init, one.state.running, one.state.restarts)).collect();
        assert_eq!(seen, [("init", true, false, 0), ("up", false, true, 0), ("looping", false, false, 3)]);
        assert_eq!((&*pod.uid, &*pod.kubelet_uid), ("u", "hash"));
    }

    #[test]
    fn a_config_counts_only_for_the_cluster_that_it_names() {
        let ours = Kubernetes { cluster: "demo".into(), namespace: "logs".into(), ..Kubernetes::default() };
        for (namespace, cluster, want) in [
            ("logs", "{name: demo}", Some(Origin::Home)),
            ("shop", "{name: demo, namespace: logs}", Some(Origin::Guest("shop".into()))),
            ("shop", "{name: demo}", None),
            ("logs", "{name: other}", None),
        ] {
            let object = yaml::parse(&format!(
                "{{metadata: {{name: c, namespace: {namespace}}}, spec: {{cluster: {cluster}, pods: {{}}}}}}"
            ));
            assert_eq!(config(object.unwrap(), &ours).map(|config| config.origin), want, "{cluster} in {namespace}");
        }
    }
}
