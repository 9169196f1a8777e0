//! The objects that a cluster should have. Equal inputs give equal bytes, so a new operator process rolls nothing.

pub mod agents;
mod drift;
pub mod names;
pub mod pod;
mod statefulset;

use std::collections::BTreeMap;

use logboom_model::agent::Pool;
use logboom_model::topology::Role;
use logboom_model::{ByteSize, Topology, yaml};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use self::names::{COMPONENT, Child, DIGEST, GRPC_PORT, HTTP_PORT, INSTANCE, MANAGED_BY, MEMBER_OF, OPERATOR};
use crate::api::LogClusterSpec;

const SETTINGS_FILE: &str = "settings.yaml";

/// One `LogCluster`, with what the operator adds to it.
#[derive(Debug, Clone)]
pub struct Cluster {
    pub name: String,
    pub namespace: String,
    pub uid: String,
    pub spec: LogClusterSpec,
    /// The members' image, unless the spec names one.
    pub default_image: String,
    /// The only namespaces that the operator serves, if it does not serve all.
    pub watch_namespaces: Vec<String>,
}

impl Cluster {
    /// The name that members record in their data folders. It has no UID, so that kept claims can be used again.
    pub fn identity(&self) -> String {
        format!("{}.{}", self.name, self.namespace)
    }

    /// The address of one of a member's ports. It leaves the cluster's DNS domain to the resolver.
    pub fn address(&self, member: &str, port: u16) -> String {
        format!("{member}.{}.{}.svc:{port}", Child::Peers.name(&self.name), self.namespace)
    }

    fn labels(&self) -> BTreeMap<&str, String> {
        [("app.kubernetes.io/name", "logboom"), (INSTANCE, &self.name), (MANAGED_BY, OPERATOR)]
            .map(|(key, value)| (key, value.to_owned()))
            .into()
    }

    /// Selects the pods of one tier, or of both.
    fn selector(&self, role: Option<Role>) -> BTreeMap<&str, String> {
        [(MEMBER_OF, self.name.clone())].into_iter().chain(role.map(|role| (COMPONENT, role.to_string()))).collect()
    }
}

/// One child as it is sent in a server-side apply.
#[derive(Debug, Clone, PartialEq)]
pub struct Manifest {
    pub child: Child,
    pub digest: String,
    pub body: Value,
}

/// What the planner has decided, where that is not simply what the spec says.
pub struct Layout<'a> {
    pub topology: &'a Topology,
    pub sets: BTreeMap<Role, Shape>,
    pub pool: &'a Pool,
    /// The replicas of the scrapers' StatefulSet, which trail the pool during a hand-over.
    pub scrapers: u32,
}

/// The StatefulSet of one tier.
#[derive(Clone, Copy)]
pub struct Shape {
    /// They trail the topology during a removal.
    pub replicas: u32,
    /// The size in its claim template, which Kubernetes lets nobody change. Claims are grown one by one.
    pub volume: ByteSize,
}

fn digest(text: &str) -> String {
    format!("{:016x}", xxh3_64(text.as_bytes()))
}

/// Builds one child.
pub fn build(child: Child, cluster: &Cluster, layout: &Layout<'_>) -> logboom_model::Result<Manifest> {
    let topology = layout.topology;
    let http = json!({"name": "http", "port": HTTP_PORT, "targetPort": "http", "protocol": "TCP"});
    let mut body = match child {
        // Members never call the API server, so they get no token and no rights.
        Child::Account => json!({"automountServiceAccountToken": false}),
        Child::Config => json!({"data": {
            names::TOPOLOGY_FILE: yaml::render(topology)?,
            SETTINGS_FILE: yaml::render(&cluster.spec.settings())?,
        }}),
        Child::Peers => json!({"spec": {
            "clusterIP": "None",
            // Members must find each other while they start and while they stop.
            "publishNotReadyAddresses": true,
            "selector": cluster.selector(None),
            "ports": [http, {"name": "grpc", "port": GRPC_PORT, "targetPort": "grpc", "protocol": "TCP"}],
        }}),
        Child::Clients => json!({"spec": {"selector": cluster.selector(None), "ports": [http]}}),
        Child::Ingest => json!({"spec": {"selector": cluster.selector(Some(Role::Ingester)), "ports": [http]}}),
        Child::Budget(role) => json!({"spec": {
            "selector": {"matchLabels": cluster.selector(Some(role))},
            // A budget of 0 would block node maintenance for ever.
            "maxUnavailable": cluster.spec.tier(role).max_unavailable.unwrap_or(topology.factor().tolerated().max(1) as u32),
            "unhealthyPodEvictionPolicy": "AlwaysAllow",
        }}),
        Child::Set(role) => json!({"spec": statefulset::spec(cluster, role, layout.sets[&role])}),
        Child::Agents(part) => agents::body(part, cluster, layout)?,
    };
    let resource = child.resource();
    body["apiVersion"] = resource.api_version.into();
    body["kind"] = resource.kind.into();
    body["metadata"] = json!({
        "name": child.name(&cluster.name),
        "namespace": cluster.namespace,
        "labels": cluster.labels(),
        "ownerReferences": [{
            "apiVersion": "logboom.dev/v1",
            "kind": "LogCluster",
            "name": cluster.name,
            "uid": cluster.uid,
            "controller": true,
        }],
    });
    body.sort_all_objects();
    let digest = digest(&body.to_string());
    body["metadata"]["annotations"] = json!({DIGEST: digest});
    Ok(Manifest { child, digest, body })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifests::names::Part;
    use crate::plan::fixture::{cluster, manifests, settled};

    fn manifest(child: Child, spec: &str) -> Manifest {
        let cluster = cluster(spec);
        manifests(&cluster, &settled(&cluster)).into_iter().find(|manifest| manifest.child == child).unwrap()
    }

    /// Digests and the settings files are left out: they would change the snapshots with every new setting.
    fn rendered(child: Child, spec: &str) -> String {
        let mut body = manifest(child, spec).body;
        body["metadata"].as_object_mut().unwrap().remove("annotations");
        if let Some(Value::Object(files)) = body.get_mut("data") {
            files.retain(|name, _| ![SETTINGS_FILE, "scraper.yaml", "node-agent.yaml"].contains(&name.as_str()));
        }
        body.pointer_mut("/spec/template/metadata/annotations")
            .and_then(|it| it.as_object_mut()?.remove(names::AGENT_DIGEST));
        body.sort_all_objects();
        yaml::render(&body).unwrap()
    }

    #[test]
    fn an_empty_spec() {
        let children = Child::ALL.into_iter().filter(|child| *child != Child::Agents(Part::NodeAgents));
        insta::assert_snapshot!(children.map(|child| rendered(child, "{}")).collect::<Vec<_>>().join("---\n"));
    }

    #[test]
    fn the_node_agents() {
        insta::assert_snapshot!(rendered(Child::Agents(Part::NodeAgents), "nodeAgent: {enabled: true}"));
    }

    #[test]
    fn a_store_with_everything_set() {
        let spec = "
            image: example/logboom:2
            imagePullSecrets: [{name: pull}]
            store:
              replicas: 5
              storage: {size: 1Ti, storageClassName: fast}
              resources: {requests: {cpu: 2}, limits: {memory: 1.5Gi}}
              nodeSelector: {disk: ssd}
              tolerations: [{key: logs, operator: Exists}]
              affinity: {podAntiAffinity: {requiredDuringSchedulingIgnoredDuringExecution: [{topologyKey: rack}]}}
              priorityClassName: high
              podLabels: {team: sre, logboom.dev/member-of: other}
              podAnnotations: {note: mine}";
        insta::assert_snapshot!(rendered(Child::Set(Role::Store), spec));
    }

    #[test]
    fn members_can_read_the_files_that_they_are_given() {
        let spec = "retention: {maxSize: 10Gi}";
        let data = &manifest(Child::Config, spec).body["data"];
        assert_eq!(
            logboom_model::Settings::parse(data[SETTINGS_FILE].as_str().unwrap()),
            Ok(cluster(spec).spec.settings())
        );
        assert_eq!(Topology::parse(data[names::TOPOLOGY_FILE].as_str().unwrap()).unwrap().members.len(), 6);
    }

    #[test]
    fn a_template_changes_only_with_what_pods_are_made_of() {
        let template = |spec| manifest(Child::Set(Role::Store), spec).body["spec"]["template"].clone();
        for (spec, changes) in [
            ("retention: {period: 1d}", false),
            ("store: {replicas: 5, segmentAge: 1s, maxUnavailable: 2}", false),
            ("ingester: {resources: {}}", false),
            ("store: {resources: {}}", true),
            ("image: other", true),
        ] {
            assert_eq!(template(spec) != template("{}"), changes, "{spec}");
        }
    }

    #[test]
    fn budgets_follow_the_replication_factor_and_never_forbid_every_eviction() {
        for (spec, want) in [
            ("replicationFactor: 1", 1),
            ("replicationFactor: 3", 1),
            ("{replicationFactor: 5, store: {replicas: 5}, ingester: {replicas: 5}}", 2),
            ("store: {maxUnavailable: 3}", 3),
        ] {
            assert_eq!(manifest(Child::Budget(Role::Store), spec).body["spec"]["maxUnavailable"], want, "{spec}");
        }
    }
}
