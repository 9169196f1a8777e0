//! The objects that a cluster should have. Equal inputs give equal bytes, so a new operator process rolls nothing.

pub mod agents;
mod drift;
pub mod keys;
pub mod names;
pub mod pod;
mod statefulset;

use std::collections::BTreeMap;

use logboom_model::agent::Pool;
use logboom_model::settings::access::TlsMode;
use logboom_model::topology::Role;
use logboom_model::{ByteSize, Settings, Topology, yaml};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use self::keys::Files;
use self::names::{COMPONENT, Child, DIGEST, GRPC_PORT, HTTP_PORT, INSTANCE, MANAGED_BY, MEMBER_OF, OPERATOR};
use crate::api::LogClusterSpec;

/// The ConfigMap's key for the settings.
pub const SETTINGS_FILE: &str = "settings.yaml";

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

    /// The members' `--config` file.
    pub fn settings(&self, mode: TlsMode) -> Settings {
        Settings { auth: keys::auth(self), tls: keys::tls(self, mode), ..self.spec.settings() }
    }

    /// The metadata of an object that is deleted with the cluster.
    pub fn owning(&self, name: String) -> Value {
        let owner = json!({
            "apiVersion": "logboom.dev/v1",
            "kind": "LogCluster",
            "name": self.name,
            "uid": self.uid,
            "controller": true,
        });
        json!({"name": name, "namespace": self.namespace, "labels": self.labels(), "ownerReferences": [owner]})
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
    /// The members' Secret.
    pub keys: &'a Files,
    /// It trails the spec while mutual TLS is turned on or off.
    pub tls_mode: TlsMode,
}

/// The StatefulSet of one tier.
#[derive(Clone, Copy)]
pub struct Shape {
    /// They trail the topology during a removal.
    pub replicas: u32,
    /// The size in its claim template, which Kubernetes lets nobody change. Claims are grown one by one.
    pub volume: ByteSize,
}

pub fn digest(text: &str) -> String {
    format!("{:016x}", xxh3_64(text.as_bytes()))
}

/// Builds one child.
pub fn build(child: Child, cluster: &Cluster, layout: &Layout<'_>) -> logboom_model::Result<Manifest> {
    let topology = layout.topology;
    let http = json!({"name": "http", "port": HTTP_PORT, "targetPort": "http", "protocol": "TCP"});
    let mut body = match child {
        // Its one right, to have tokens reviewed, is granted elsewhere.
        Child::Account => json!({}),
        Child::Keys => json!({"data": layout.keys.encode()}),
        Child::Config => json!({"data": {
            names::TOPOLOGY_FILE: yaml::render(topology)?,
            SETTINGS_FILE: yaml::render(&cluster.settings(layout.tls_mode))?,
        }}),
        Child::Peers => json!({"spec": {
            "clusterIP": "None",
            // Members must find each other while they start and while they stop.
            "publishNotReadyAddresses": true,
            "selector": cluster.selector(None),
            "ports": [http, {"name": "grpc", "port": GRPC_PORT, "targetPort": "grpc", "protocol": "TCP"}],
        }}),
        Child::Clients => json!({"spec": {"selector": cluster.selector(None), "ports": [http]}}),
        Child::Ingest => {
            let listeners = cluster.spec.listeners.iter().map(|it| {
                let name = format!("{}-{}", it.protocol.name(), it.port);
                json!({"name": name, "port": it.port, "targetPort": it.port, "protocol": "TCP"})
            });
            let ports: Vec<_> = [http].into_iter().chain(listeners).collect();
            json!({"spec": {"selector": cluster.selector(Some(Role::Ingester)), "ports": ports}})
        }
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
    body["metadata"] = cluster.owning(child.name(&cluster.name));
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
            files.values_mut().filter(|_| child.resource().kind == "Secret").for_each(|file| *file = json!("random"));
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
            Settings::parse(data[SETTINGS_FILE].as_str().unwrap()),
            Ok(cluster(spec).settings(TlsMode::Require))
        );
        assert_eq!(Topology::parse(data[names::TOPOLOGY_FILE].as_str().unwrap()).unwrap().members.len(), 6);
    }

    #[test]
    fn a_template_changes_only_with_what_pods_are_made_of() {
        let template = |spec| manifest(Child::Set(Role::Store), spec).body["spec"]["template"].clone();
        for (spec, changes) in [
            ("retention: {period: 1d}", false),
            ("store: {replicas: 5, segmentAge: 1s, maxUnavailable: 2}", false),
            ("{auth: {enabled: false}, tls: {members: {enabled: false}}, listeners: [{port: 1514}]}", false),
            ("ingester: {resources: {}}", false),
            ("store: {resources: {}}", true),
            ("image: other", true),
        ] {
            assert_eq!(template(spec) != template("{}"), changes, "{spec}");
        }
    }

    #[test]
    fn each_listener_has_a_port_on_the_ingest_service() {
        let ports = &manifest(Child::Ingest, "listeners: [{protocol: otlp, port: 4317}]").body["spec"]["ports"];
        assert_eq!(ports[1], json!({"name": "otlp-4317", "port": 4317, "targetPort": 4317, "protocol": "TCP"}));
    }

    #[test]
    fn only_secrets_hold_what_is_secret_and_agents_get_only_their_own() {
        let (cluster, observed) = (cluster("{}"), settled(&cluster("{}")));
        let key = observed.keys.get(keys::KEY).lines().nth(1).unwrap();
        for Manifest { child, body, .. } in manifests(&cluster, &observed) {
            let mut secrets = observed.spare.tokens.iter().map(String::as_str).chain([key]);
            assert!(!secrets.any(|secret| body.to_string().contains(secret)), "{child:?}");
        }
        let files = manifest(Child::Agents(Part::Keys), "{}").body["data"].take();
        assert_eq!(Vec::from_iter(files.as_object().unwrap().keys()), [keys::AGENTS_TOKEN, keys::TRUSTED]);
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
