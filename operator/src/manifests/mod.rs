//! The objects that a cluster should have. Equal inputs give equal bytes, so a new operator process rolls nothing.

mod drift;
pub mod names;
mod statefulset;

use std::collections::BTreeMap;

use logboom_model::topology::Role;
use logboom_model::{Topology, yaml};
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

/// Builds one child. `pods` gives the replicas of a tier's StatefulSet, which trail the topology during a removal.
pub fn build(
    child: Child,
    cluster: &Cluster,
    topology: &Topology,
    pods: impl Fn(Role) -> u32,
) -> logboom_model::Result<Manifest> {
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
        Child::Set(role) => json!({"spec": statefulset::spec(cluster, role, pods(role))}),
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
    let digest = format!("{:016x}", xxh3_64(body.to_string().as_bytes()));
    body["metadata"]["annotations"] = json!({DIGEST: digest});
    Ok(Manifest { child, digest, body })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::fixture::{cluster, settled};

    fn manifest(child: Child, spec: &str) -> Manifest {
        let cluster = cluster(spec);
        build(child, &cluster, &settled(&cluster).topology.unwrap(), |role| cluster.spec.tier(role).replicas).unwrap()
    }

    /// Digests and the settings file are left out: they would change the snapshots with every new setting.
    fn rendered(child: Child, spec: &str) -> String {
        let mut body = manifest(child, spec).body;
        body["metadata"].as_object_mut().unwrap().remove("annotations");
        body.get_mut("data").and_then(|data| data.as_object_mut()?.remove(SETTINGS_FILE));
        body.sort_all_objects();
        yaml::render(&body).unwrap()
    }

    #[test]
    fn an_empty_spec() {
        insta::assert_snapshot!(Child::ALL.map(|child| rendered(child, "{}")).join("---\n"));
    }

    #[test]
    fn a_store_with_everything_set() {
        let spec = "
            image: example/logboom:2
            imagePullSecrets: [{name: pull}]
            store:
              replicas: 5
              storage: {size: 1Ti, storageClassName: fast}
              resources: {requests: {cpu: 2}, limits: {memory: 1.5Gi}}";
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
