//! What exists of one cluster, cut down to what planning needs.

use std::collections::BTreeMap;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1 as core;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use logboom_model::Topology;
use logboom_model::status::ClusterStatus;
use logboom_model::topology::Role;

use crate::manifests::names::{CONFIG_DIGEST, Child, DRAINED, REPLICATION_FACTOR, Seat};

/// One cluster at one moment.
#[derive(Debug, Clone, Default)]
pub struct Observed {
    /// Whatever bears a child's name, whoever it belongs to.
    pub children: BTreeMap<Child, ObjectMeta>,
    /// The published topology, unless it is missing or spoilt.
    pub topology: Option<Topology>,
    pub sets: BTreeMap<Role, Set>,
    pub pods: BTreeMap<Seat, Pod>,
    pub claims: BTreeMap<Seat, Claim>,
    /// What each member with a ready pod says of the cluster, or why it said nothing.
    pub views: BTreeMap<Seat, Result<ClusterStatus, String>>,
}

impl Observed {
    /// The views of the members that answered.
    pub fn answers(&self) -> impl Iterator<Item = &ClusterStatus> {
        self.views.values().flatten()
    }
}

/// One tier's StatefulSet.
#[derive(Debug, Clone)]
pub struct Set {
    pub replicas: u32,
    /// The revision of its template, once the StatefulSet controller has seen that template.
    pub revision: Option<String>,
}

impl From<&StatefulSet> for Set {
    fn from(set: &StatefulSet) -> Self {
        let status = set.status.as_ref().filter(|status| status.observed_generation == set.metadata.generation);
        Self {
            replicas: set.spec.as_ref().and_then(|spec| spec.replicas).unwrap_or(0).unsigned_abs(),
            revision: status.and_then(|status| status.update_revision.clone()),
        }
    }
}

/// One member's pod.
#[derive(Debug, Clone)]
pub struct Pod {
    pub uid: String,
    pub revision: Option<String>,
    pub config_digest: Option<String>,
    /// Its node's zone, if it has a node and the node has a zone.
    pub zone: Option<String>,
    pub stage: Stage,
}

/// How far a pod has come.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Stage {
    /// It has no node. The scheduler may have said why.
    Unscheduled(Option<String>),
    /// It has a node and is not ready. The kubelet may have said why.
    Unready(Option<String>),
    Ready,
    Terminating,
}

impl Pod {
    /// `zone_of` looks a node up by its name.
    pub fn new(pod: &core::Pod, zone_of: impl Fn(&str) -> Option<String>) -> Self {
        let node = pod.spec.as_ref().and_then(|spec| spec.node_name.as_deref());
        let status = pod.status.as_ref();
        let condition = |name| status?.conditions.as_ref()?.iter().find(|condition| condition.type_ == name);
        let stage = if pod.metadata.deletion_timestamp.is_some() {
            Stage::Terminating
        } else if node.is_none() {
            Stage::Unscheduled(condition("PodScheduled").and_then(|condition| condition.message.clone()))
        } else if condition("Ready").is_some_and(|condition| condition.status == "True") {
            Stage::Ready
        } else {
            Stage::Unready(status.and_then(|status| status.container_statuses.as_ref()?.iter().find_map(obstacle)))
        };
        Self {
            uid: pod.uid().unwrap_or_default(),
            revision: pod.labels().get("controller-revision-hash").cloned(),
            config_digest: pod.annotations().get(CONFIG_DIGEST).cloned(),
            zone: node.and_then(zone_of),
            stage,
        }
    }
}

/// Why a container does not run, in words that stay the same while the kubelet tries again.
fn obstacle(container: &core::ContainerStatus) -> Option<String> {
    let state = container.state.as_ref().filter(|state| state.running.is_none())?;
    let waiting = state.waiting.as_ref();
    let exit = state.terminated.as_ref().or_else(|| container.last_state.as_ref()?.terminated.as_ref());
    match (waiting.and_then(|waiting| waiting.reason.as_deref()), exit) {
        (Some("ErrImagePull" | "ImagePullBackOff"), _) => Some(format!("image {} cannot be pulled", container.image)),
        (Some("ContainerCreating"), _) | (None, None) => None,
        (Some("CrashLoopBackOff") | None, Some(exit)) => {
            let reason = exit.reason.as_deref().unwrap_or("no reason given");
            let detail = exit.message.as_deref().unwrap_or("see `kubectl logs --previous`");
            Some(format!("it exited with code {} ({reason}), {detail}", exit.exit_code))
        }
        (Some(reason), _) => Some(waiting.and_then(|waiting| waiting.message.clone()).unwrap_or_else(|| reason.into())),
    }
}

/// One member's claim, which may have outlived the member.
#[derive(Debug, Clone)]
pub struct Claim {
    pub bound: bool,
    pub drained: bool,
    pub replication_factor: Option<u32>,
}

impl From<&core::PersistentVolumeClaim> for Claim {
    fn from(claim: &core::PersistentVolumeClaim) -> Self {
        Self {
            bound: claim.spec.as_ref().is_some_and(|spec| spec.volume_name.is_some()),
            drained: claim.annotations().get(DRAINED).is_some_and(|drained| drained == "true"),
            replication_factor: claim.annotations().get(REPLICATION_FACTOR).and_then(|factor| factor.parse().ok()),
        }
    }
}

#[cfg(test)]
mod tests {
    use logboom_model::yaml;

    use super::*;

    fn stage(pod: &str) -> Stage {
        Pod::new(&yaml::parse(pod).unwrap(), |_| None).stage
    }

    #[test]
    fn a_pods_stage_follows_its_conditions() {
        let ready = "spec: {nodeName: n, containers: []}\nstatus: {conditions: [{type: Ready, status: 'True'}]}";
        assert_eq!(stage(ready), Stage::Ready);
        assert_eq!(stage(&ready.replace("True", "False")), Stage::Unready(None));
        assert_eq!(
            stage(&format!("{ready}\nmetadata: {{deletionTimestamp: 2026-01-01T00:00:00Z}}")),
            Stage::Terminating
        );
        let refused = "status: {conditions: [{type: PodScheduled, status: 'False', message: no room}]}";
        assert_eq!(stage(refused), Stage::Unscheduled(Some("no room".into())));
    }

    #[test]
    fn obstacles_are_named() {
        let killed = "lastState: {terminated: {exitCode: 137, reason: OOMKilled}}";
        let exited = Some("it exited with code 137 (OOMKilled), see `kubectl logs --previous`");
        for (state, last, want) in [
            ("running: {}", killed, None),
            ("waiting: {reason: ContainerCreating}", "", None),
            ("waiting: {reason: ErrImagePull}", "", Some("image a:1 cannot be pulled")),
            ("waiting: {reason: ImagePullBackOff}", killed, Some("image a:1 cannot be pulled")),
            ("waiting: {reason: CrashLoopBackOff, message: back-off 10s}", killed, exited),
            ("terminated: {exitCode: 137, reason: OOMKilled}", "", exited),
            ("waiting: {reason: InvalidImageName, message: bad name}", "", Some("bad name")),
        ] {
            let container = yaml::parse(&format!("image: a:1\nstate: {{{state}}}\n{last}")).unwrap();
            assert_eq!(obstacle(&container).as_deref(), want, "{state}");
        }
    }
}
