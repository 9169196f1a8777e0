//! Which pod to replace next, when templates have changed.
//!
//! A member that is up is taken down only while every other member of the cluster is whole and no copy is missing, so
//! a bad template stops at its first pod. A member that is already down costs nothing to replace, so correcting the
//! template un-sticks it.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use logboom_model::status::Phase;

use super::health;
use crate::manifests::Cluster;
use crate::manifests::names::{ROLES, Seat};
use crate::observed::{Observed, Stage};

/// Where a rollout stands.
#[derive(Debug)]
pub(super) struct Rollout {
    /// How many pods are of an older template, or none if a StatefulSet's revision is not known yet.
    pub outdated: Option<usize>,
    /// The pod to replace now.
    pub replace: Option<Seat>,
}

pub(super) fn next(cluster: &Cluster, observed: &Observed, seats: &BTreeSet<Seat>) -> Rollout {
    let revision = |role| observed.sets.get(&role).and_then(|set| set.revision.as_ref());
    if ROLES.into_iter().any(|role| revision(role).is_none()) {
        return Rollout { outdated: None, replace: None };
    }
    let is_outdated =
        |seat: &Seat| observed.pods.get(seat).is_some_and(|pod| pod.revision.as_ref() != revision(seat.role));
    let is_leaving = |seat: &Seat| observed.pods.get(seat).is_some_and(|pod| pod.stage == Stage::Terminating);
    let is_down = |seat: Seat| health::is_down(cluster, observed, seat);
    let flawed: Vec<Seat> =
        seats.iter().copied().filter(|&seat| health::flaw(cluster, observed, seat).is_some()).collect();

    // One that is down may be recovering, so it is not traded for a template that has yet to show that it starts.
    let is_on_trial =
        |role| seats.iter().any(|seat| seat.role == role && (is_leaving(seat) || !is_outdated(seat) && is_down(*seat)));
    let has_all_copies = || seats.iter().all(|&seat| health::shortfall(cluster, observed, seat).is_none());
    // Copies that are missing because of this very member are no reason to keep it.
    let is_empty = |seat| is_down(seat) || health::report(observed, seat).is_some_and(|it| it.phase != Phase::Whole);
    let is_spare = |seat: Seat| flawed.iter().all(|&other| other == seat) && (has_all_copies() || is_empty(seat));
    let can_go = |&seat: &Seat| is_spare(seat) || is_down(seat) && !is_on_trial(seat.role);

    let mut outdated: Vec<Seat> = seats.iter().copied().filter(is_outdated).collect();
    outdated.sort_by_key(|seat| (ROLES.iter().position(|role| *role == seat.role), Reverse(seat.ordinal)));
    let replace = outdated.iter().copied().filter(|seat| !is_leaving(seat)).find(can_go);
    Rollout { outdated: Some(outdated.len()), replace }
}

#[cfg(test)]
mod tests {
    use logboom_model::topology::Role;

    use super::*;
    use crate::plan::fixture::{Edit, cluster, crashing, seat, settled};

    const ALL: &str = "store-0 store-1 store-2 ingester-0 ingester-1 ingester-2";
    const ALL_BUT_ONE: &str = "store-0 store-1 ingester-0 ingester-1 ingester-2";

    fn crash(observed: &mut Observed, names: &str) {
        names.split(' ').for_each(|name| observed.stop(name, crashing()));
    }

    #[test]
    fn a_member_is_replaced_only_when_the_cluster_can_spare_it() {
        let cases: [(&str, &str, Edit, Option<&str>); 20] = [
            (
                "it missed a probe during a repair",
                ALL,
                |it| {
                    it.report("store-0", |it| it.under_replicated = 1);
                    it.views.insert(seat("store-2"), Err("timed out".into()));
                },
                None,
            ),
            ("a copy is missing", ALL, |it| it.report("store-0", |it| it.under_replicated = 1), None),
            ("the factor is not yet assured", ALL, |it| it.report("store-0", |it| it.assured_factor = 1), None),
            ("nothing changed", "", |_| (), None),
            ("stores go first, from the top", ALL, |_| (), Some("store-2")),
            ("then the next", ALL_BUT_ONE, |_| (), Some("store-1")),
            ("then ingesters", "ingester-0 ingester-1", |_| (), Some("ingester-1")),
            ("the last one is still stopping", ALL, |it| it.stop("store-2", Stage::Terminating), None),
            ("the last one has no pod", ALL_BUT_ONE, |it| drop(it.pods.remove(&seat("store-2"))), None),
            ("the last one refills", ALL_BUT_ONE, |it| it.report("store-2", |it| it.phase = Phase::Refilling), None),
            ("the last one is not yet reached", ALL_BUT_ONE, |it| it.cut("ingester-0", "store-2"), None),
            ("a bad image stops at its first pod", ALL_BUT_ONE, |it| crash(it, "store-2"), None),
            ("its correction starts with that pod", ALL, |it| crash(it, "store-0"), Some("store-0")),
            ("a cluster that never started", ALL, |it| crash(it, ALL), Some("store-2")),
            ("one pod of each tier tries a template", ALL_BUT_ONE, |it| crash(it, ALL), Some("ingester-2")),
            ("a recovering member is not risked", ALL_BUT_ONE, |it| crash(it, "store-2 store-1"), None),
            (
                "the only flawed one may go",
                ALL,
                |it| it.report("store-1", |it| it.phase = Phase::Starting),
                Some("store-1"),
            ),
            (
                "unready pods that still serve",
                ALL,
                |it| it.pods.values_mut().for_each(|it| it.stage = Stage::Unready(None)),
                None,
            ),
            ("the operator is cut off", ALL, |it| it.views.values_mut().for_each(|it| *it = Err("no".into())), None),
            ("the revision is not known", ALL, |it| it.sets.get_mut(&Role::Store).unwrap().revision = None, None),
        ];
        for (case, outdated, edit, want) in cases {
            let cluster = cluster("{}");
            let mut observed = settled(&cluster);
            let seats = observed.pods.keys().copied().collect();
            outdated.split_whitespace().for_each(|name| observed.outdate(name));
            edit(&mut observed);
            assert_eq!(next(&cluster, &observed, &seats).replace, want.map(seat), "{case}");
        }
    }
}
