//! The StatefulSet of one tier. Its pods pass the `restricted` Pod Security level and write only to their volume.

use logboom_model::topology::Role;
use serde_json::{Value, json};

use super::names::{Child, DATA_VOLUME, GRPC_PORT, HTTP_PORT, TOPOLOGY_FILE, ZONE};
use super::{Cluster, SETTINGS_FILE};

const CONFIG_FOLDER: &str = "/etc/logboom";
const VOLUME_FOLDER: &str = "/var/lib/logboom";
/// The image's user and group.
const USER: u32 = 65532;
/// How long a stopping pod keeps serving, so that Services stop sending to it first.
const LINGER_SECONDS: u32 = 5;
/// A member exits within 20 s of its signal; the rest is for a slow disk.
const SHUTDOWN_SECONDS: u32 = 30;

pub(super) fn spec(cluster: &Cluster, role: Role, replicas: u32) -> Value {
    let selector = cluster.selector(Some(role));
    let mut labels = cluster.labels();
    labels.extend(selector.clone());
    let mut claim = json!({
        "accessModes": ["ReadWriteOnce"],
        "resources": {"requests": {"storage": cluster.spec.volume_size(role)}},
    });
    if let Some(class) = &cluster.spec.tier(role).storage.storage_class_name {
        claim["storageClassName"] = json!(class);
    }
    json!({
        "replicas": replicas,
        "serviceName": Child::Peers.name(&cluster.name),
        "selector": {"matchLabels": selector},
        "podManagementPolicy": "Parallel",
        // The operator replaces pods itself, because only members know when one can be spared.
        "updateStrategy": {"type": "OnDelete"},
        "persistentVolumeClaimRetentionPolicy": {"whenDeleted": "Retain", "whenScaled": "Retain"},
        "volumeClaimTemplates": [{"metadata": {"name": DATA_VOLUME, "labels": labels}, "spec": claim}],
        "template": {"metadata": {"labels": labels}, "spec": pod(cluster, role)},
    })
}

fn pod(cluster: &Cluster, role: Role) -> Value {
    let spread = [ZONE, "kubernetes.io/hostname"].map(|domain| {
        json!({
            "topologyKey": domain,
            "maxSkew": 1,
            // A cluster of one node must work too.
            "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": {"matchLabels": cluster.selector(Some(role))},
        })
    });
    let mut pod = json!({
        "serviceAccountName": Child::Account.name(&cluster.name),
        "automountServiceAccountToken": false,
        // A Service called `logboom` would otherwise set variables that look like the program's own.
        "enableServiceLinks": false,
        "terminationGracePeriodSeconds": LINGER_SECONDS + SHUTDOWN_SECONDS,
        "securityContext": {
            "runAsNonRoot": true,
            "runAsUser": USER,
            "runAsGroup": USER,
            "fsGroup": USER,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "topologySpreadConstraints": spread,
        "containers": [container(cluster, role)],
        "volumes": [{"name": "config", "configMap": {"name": Child::Config.name(&cluster.name)}}],
    });
    if !cluster.spec.image_pull_secrets.is_empty() {
        pod["imagePullSecrets"] = json!(cluster.spec.image_pull_secrets);
    }
    pod
}

fn container(cluster: &Cluster, role: Role) -> Value {
    let resources = match &cluster.spec.tier(role).resources {
        Some(resources) => json!(resources),
        None => json!({"requests": {"cpu": "100m", "memory": "256Mi"}}),
    };
    let probe = |path: &str, period: u32, failures: u32| {
        json!({
            "httpGet": {"path": path, "port": "http"},
            "periodSeconds": period,
            "timeoutSeconds": 5,
            "failureThreshold": failures,
        })
    };
    json!({
        "name": "logboom",
        "image": cluster.spec.image.as_ref().unwrap_or(&cluster.default_image),
        "command": ["logboom", role],
        "args": [
            "--name=$(POD_NAME)",
            format!("--topology={CONFIG_FOLDER}/{TOPOLOGY_FILE}"),
            format!("--config={CONFIG_FOLDER}/{SETTINGS_FILE}"),
            // One level down, away from the file system's `lost+found`.
            format!("--data-dir={VOLUME_FOLDER}/data"),
            "--log-format=json",
        ],
        "env": [{"name": "POD_NAME", "valueFrom": {"fieldRef": {"apiVersion": "v1", "fieldPath": "metadata.name"}}}],
        "ports": [
            {"name": "http", "containerPort": HTTP_PORT, "protocol": "TCP"},
            {"name": "grpc", "containerPort": GRPC_PORT, "protocol": "TCP"},
        ],
        "resources": resources,
        // `/healthz` answers during recovery too, so a long one is never cut short.
        "livenessProbe": probe("/healthz", 10, 6),
        "readinessProbe": probe("/ready", 2, 3),
        "lifecycle": {"preStop": {"sleep": {"seconds": LINGER_SECONDS}}},
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [
            {"name": DATA_VOLUME, "mountPath": VOLUME_FOLDER},
            {"name": "config", "mountPath": CONFIG_FOLDER, "readOnly": true},
        ],
    })
}
