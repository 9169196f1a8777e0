//! What is done to claims: they are marked, tied to their cluster's life if it asks for that, and grown.

use std::collections::BTreeSet;

use logboom_model::ByteSize;

use super::Action;
use crate::api::ClaimPolicy;
use crate::manifests::Cluster;
use crate::manifests::names::Seat;
use crate::observed::Observed;

/// These come first: a claim is marked before its member leaves, and unmarked before its member takes data again.
pub(super) fn marks(cluster: &Cluster, observed: &Observed, seats: &BTreeSet<Seat>) -> Vec<Action> {
    let mut actions = Vec::new();
    for (&seat, claim) in &observed.claims {
        let drained = !seats.contains(&seat);
        if claim.drained != drained {
            actions.push(Action::MarkClaim { seat, drained });
        }
        match (cluster.spec.claim_policy, &claim.deleted_with) {
            (ClaimPolicy::Delete, None) => {
                actions.push(Action::TieClaim { seat, uid: cluster.uid.clone(), tied: true })
            }
            (ClaimPolicy::Retain, Some(uid)) => actions.push(Action::TieClaim { seat, uid: uid.clone(), tied: false }),
            _ => {}
        }
    }
    actions
}

/// The members' claims that ask for less than the spec does. Only one that has a volume can be grown.
pub(super) fn too_small(cluster: &Cluster, observed: &Observed, seats: &BTreeSet<Seat>) -> Vec<(Seat, ByteSize)> {
    let lacking = |&seat: &Seat| {
        let (claim, size) = (observed.claims.get(&seat)?, cluster.spec.volume_size(seat.role));
        (claim.requested? < size && claim.capacity? < size).then_some((seat, size))
    };
    seats.iter().filter_map(lacking).collect()
}

/// A sentence for each member's volume that is smaller than the spec asks.
pub(super) fn growing(cluster: &Cluster, observed: &Observed, seats: &BTreeSet<Seat>) -> Vec<String> {
    let sentence = |&seat: &Seat| {
        let (capacity, size) = (observed.claims.get(&seat)?.capacity?, cluster.spec.volume_size(seat.role));
        (capacity < size).then(|| format!("claim {} is growing from {capacity} to {size}", seat.claim(&cluster.name)))
    };
    seats.iter().filter_map(sentence).collect()
}

#[cfg(test)]
mod tests {
    use crate::plan::fixture::{cluster, outline, seat, settled};
    use crate::plan::plan;

    #[test]
    fn claims_follow_the_policy_both_ways() {
        let mut observed = settled(&cluster("{}"));
        observed.claims.retain(|at, _| *at == seat("store-0"));
        for (policy, owner, want) in [
            ("Delete", None, "tie store-0"),
            ("Delete", Some("1234"), ""),
            ("Retain", Some("1234"), "untie store-0"),
            ("Retain", None, ""),
        ] {
            observed.claims.get_mut(&seat("store-0")).unwrap().deleted_with = owner.map(String::from);
            assert_eq!(outline(&plan(&cluster(&format!("claimPolicy: {policy}")), &observed).unwrap()), want);
        }
    }
}
