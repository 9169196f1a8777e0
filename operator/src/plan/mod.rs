//! Decides what to do next, from a spec and what was observed. No I/O, no clock and no memory.
//!
//! A plan's actions are taken in order, and every prefix of them is safe: the next plan carries on from there.

#[cfg(test)]
pub mod fixture;
mod health;
mod membership;
mod rollout;
mod summary;

use kube::api::ObjectMeta;

use self::membership::Membership;
pub use self::summary::{Summary, Verdict};
use crate::api::{Reason, Truth};
use crate::manifests::names::{Child, INSTANCE, MANAGED_BY, OPERATOR, Seat};
use crate::manifests::{self, Cluster, Manifest};
use crate::observed::{Observed, Stage};

/// One write to the API server.
#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    /// Records on a claim its replication factor, and whether its member has left it empty.
    MarkClaim {
        seat: Seat,
        drained: bool,
    },
    Apply(Manifest),
    /// Makes the kubelet refresh a pod's copy of the ConfigMap.
    Refresh {
        seat: Seat,
        digest: String,
    },
    /// Has a pod replaced, if it is still the one that was observed and its disruption budget allows it.
    Evict {
        seat: Seat,
        uid: String,
    },
}

/// The outcome of one pass.
#[derive(Debug)]
pub struct Plan {
    pub actions: Vec<Action>,
    /// To be published once the actions are taken.
    pub events: Vec<Event>,
    pub summary: Summary,
}

/// A step that is worth a Kubernetes event.
#[derive(Debug, PartialEq, Eq)]
pub struct Event {
    pub reason: &'static str,
    pub note: String,
}

/// Plans one pass, or says why the cluster must be left as it is until a person steps in.
pub fn plan(cluster: &Cluster, observed: &Observed) -> Result<Plan, Verdict> {
    let invalid = |error: logboom_model::Error| Verdict::new(Truth::False, Reason::InvalidSpec, error.message);
    cluster.spec.settings().validate().map_err(invalid)?;
    check_children(cluster, observed)?;
    check_claims(cluster, observed)?;

    let membership = Membership::next(cluster, observed);
    let mut actions = mark_claims(&membership, observed);
    let (mut applying, mut refreshes) = (Vec::new(), Vec::new());
    for child in Child::ALL {
        let manifest =
            manifests::build(child, cluster, &membership.topology, |role| membership.pods(role)).map_err(invalid)?;
        if child == Child::Config {
            refreshes = refresh_pods(observed, &manifest.digest);
        }
        if !observed.children.get(&child).is_some_and(|live| manifest.is_applied(live)) {
            applying.push(child.describe(&cluster.name));
            actions.push(Action::Apply(manifest));
        }
    }
    actions.append(&mut refreshes);

    let mut events = membership.events(cluster, observed);
    let rollout = rollout::next(cluster, observed, &membership.seats);
    // While a child is being written, revisions and reports describe a cluster that is about to change.
    if let Some(seat) = rollout.replace.filter(|_| applying.is_empty()) {
        actions.push(Action::Evict { seat, uid: observed.pods[&seat].uid.clone() });
        let note = format!("Replacing pod {}, whose template has changed", seat.member(&cluster.name));
        events.push(Event { reason: "ReplacingPod", note });
    }
    let summary = Summary::new(cluster, observed, &membership, &rollout, &applying);
    Ok(Plan { actions, events, summary })
}

/// Applies are forced, so they must never reach an object that merely has the same name.
fn check_children(cluster: &Cluster, observed: &Observed) -> Result<(), Verdict> {
    let labelled = |live: &ObjectMeta| {
        let has = |key, value| live.labels.as_ref().and_then(|labels| labels.get(key)).is_some_and(|it| it == value);
        has(MANAGED_BY, OPERATOR) && has(INSTANCE, &cluster.name)
    };
    for (child, live) in &observed.children {
        let name = child.describe(&cluster.name);
        let owner = live.owner_references.iter().flatten().find(|owner| owner.controller == Some(true));
        let owned = owner.is_some_and(|owner| owner.uid == cluster.uid);
        if !owned && !labelled(live) {
            let message = format!("{name} exists and is not this cluster's; delete it, or use another name");
            return Err(Verdict::new(Truth::False, Reason::NameTaken, message));
        }
        if !owned && owner.is_some() {
            let message = format!("waiting for {name}, of an earlier cluster of this name, to be deleted");
            return Err(Verdict::new(Truth::True, Reason::Applying, message));
        }
    }
    Ok(())
}

/// Deleting a cluster and applying it again must not get around the rule that its replication factor is fixed.
fn check_claims(cluster: &Cluster, observed: &Observed) -> Result<(), Verdict> {
    for (seat, claim) in observed.claims.iter().filter(|(_, claim)| claim.bound && !claim.drained) {
        if let Some(factor) = claim.replication_factor.filter(|factor| *factor != cluster.spec.replication_factor) {
            let message = format!(
                "claim {} was written with replicationFactor {factor}; create the cluster with that factor, \
                 or delete its claims and the logs on them",
                seat.claim(&cluster.name)
            );
            return Err(Verdict::new(Truth::False, Reason::ClaimsDisagree, message));
        }
    }
    Ok(())
}

/// These come first: a claim is marked before its member leaves, and unmarked before its member takes data again.
fn mark_claims(membership: &Membership, observed: &Observed) -> Vec<Action> {
    let factor = Some(membership.topology.replication_factor);
    let marks = observed.claims.iter().filter_map(|(&seat, claim)| {
        let drained = !membership.seats.contains(&seat);
        (claim.drained != drained || claim.replication_factor != factor).then_some(Action::MarkClaim { seat, drained })
    });
    marks.collect()
}

fn refresh_pods(observed: &Observed, digest: &str) -> Vec<Action> {
    let on_a_node = observed.pods.iter().filter(|(_, pod)| matches!(pod.stage, Stage::Unready(_) | Stage::Ready));
    let behind = on_a_node.filter(|(_, pod)| pod.config_digest.as_deref() != Some(digest));
    behind.map(|(&seat, _)| Action::Refresh { seat, digest: digest.to_owned() }).collect()
}

#[cfg(test)]
mod tests {
    use super::fixture::{Edit, cluster, outline, seat, settled};
    use super::*;

    const REFRESH_ALL: &str = "refresh ingester-0, refresh ingester-1, refresh ingester-2, \
                               refresh store-0, refresh store-1, refresh store-2";

    #[test]
    fn a_new_cluster_gets_its_topology_before_its_pods() {
        let plan = plan(&cluster("{}"), &Observed::default()).unwrap();
        let want = "apply Account, apply Config, apply Peers, apply Clients, apply Ingest, \
                    apply Budget(Store), apply Budget(Ingester), apply Set(Store), apply Set(Ingester)";
        assert_eq!(outline(&plan), want);
    }

    #[test]
    fn only_what_differs_is_written() {
        let cases: [(&str, Edit, String); 6] = [
            ("{}", |_| (), String::new()),
            ("{}", |it| drop(it.children.remove(&Child::Clients)), "apply Clients".into()),
            ("{}", |it| it.pod("store-1").config_digest = None, "refresh store-1".into()),
            ("retention: {period: 1d}", |_| (), format!("apply Config, {REFRESH_ALL}")),
            ("store: {replicas: 4}", |_| (), format!("apply Config, apply Set(Store), {REFRESH_ALL}")),
            ("store: {resources: {}}", |it| it.outdate("store-0"), "apply Set(Store)".into()),
        ];
        for (spec, edit, want) in cases {
            let mut observed = settled(&cluster("{}"));
            edit(&mut observed);
            assert_eq!(outline(&plan(&cluster(spec), &observed).unwrap()), want, "{spec}");
        }
    }

    #[test]
    fn a_removal_marks_the_claim_then_tells_the_members_then_stops_the_pod() {
        let (mut observed, cluster) = (settled(&cluster("store: {replicas: 4}")), cluster("{}"));
        observed.drain("store-3", true);
        let first = plan(&cluster, &observed).unwrap();
        assert!(outline(&first).starts_with("mark store-3 drained, apply Config, refresh"), "{}", outline(&first));

        // The operator was killed after the first write, and the member has stopped answering since.
        observed.claims.get_mut(&seat("store-3")).unwrap().drained = true;
        observed.stop("store-3", Stage::Unready(None));
        let second = outline(&plan(&cluster, &observed).unwrap());
        assert!(second.starts_with("apply Config, refresh"), "{second}");

        let after = settled(&cluster);
        (observed.topology, observed.views) = (after.topology, after.views);
        observed.children.insert(Child::Config, after.children[&Child::Config].clone());
        let third = outline(&plan(&cluster, &observed).unwrap());
        assert!(third.starts_with("apply Set(Store), refresh"), "{third}");
    }

    #[test]
    fn a_claim_is_unmarked_before_its_member_returns() {
        let (mut observed, cluster) = (settled(&cluster("{}")), cluster("store: {replicas: 4}"));
        observed.claims.insert(seat("store-3"), crate::observed::Claim { drained: true, ..fixture::CLAIM });
        assert!(outline(&plan(&cluster, &observed).unwrap()).starts_with("mark store-3 in use, apply Config"));
    }

    #[test]
    fn what_is_not_safe_to_touch_is_left_alone() {
        let foreign: Edit = |it| drop(it.children.insert(Child::Clients, ObjectMeta::default()));
        let inherited: Edit = |it| {
            it.children.get_mut(&Child::Config).unwrap().owner_references.as_mut().unwrap()[0].uid = "earlier".into();
        };
        let cases: [(&str, Edit, Reason, &str); 4] = [
            ("retry: {max: 0d}", |_| (), Reason::InvalidSpec, "retry.min must be"),
            ("{}", foreign, Reason::NameTaken, "Service demo exists and is not this cluster's"),
            ("{}", inherited, Reason::Applying, "waiting for ConfigMap demo-topology, of an earlier cluster"),
            ("replicationFactor: 1", |_| (), Reason::ClaimsDisagree, "data-demo-ingester-0 was written with"),
        ];
        for (spec, edit, reason, message) in cases {
            let mut observed = settled(&cluster("{}"));
            edit(&mut observed);
            let verdict = plan(&cluster(spec), &observed).unwrap_err();
            assert!(verdict.reason == reason && verdict.message.contains(message), "{verdict:?}");
        }
    }
}
