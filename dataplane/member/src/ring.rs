//! The topology as a ring: how much of a tier's new data each member gets, and when it was last heard.
//!
//! Placement is by rendezvous hashing, which has no tokens to add up, so shares are found by placing sample keys.

use std::collections::BTreeMap;
use std::time::Duration;

use logboom_cluster::placement::{Candidate, rank};
use logboom_model::topology::{self, Role, State};

use crate::Member;

/// Enough for a share to be right within a few percent of itself.
const MAX_SAMPLE_KEYS: usize = 512;

/// Placing a key takes up to the cube of a tier's size in steps, so a large tier gets fewer keys.
const SAMPLE_STEPS: usize = 8_000_000;
const MIN_SAMPLE_KEYS: usize = 32;

/// One member's place in the ring, as another sees it.
#[derive(Debug, Clone)]
pub struct Place {
    /// Its entry in the topology, with the state that it last reported.
    pub member: topology::Member,
    /// Its part of the new copies in its tier, from 0 to 1, for a tenant that uses the whole tier.
    pub share: f64,
    /// Whether it answered the last heartbeat.
    pub reachable: bool,
    /// How long ago it last answered one, if ever.
    pub silence: Option<Duration>,
}

impl Member {
    /// Every member's place. It asks nobody.
    pub async fn ring(&self) -> Vec<Place> {
        let (cluster, topology) = (self.cluster(), self.topology());
        let mut shares = BTreeMap::new();
        for role in [Role::Ingester, Role::Store] {
            let ranked = cluster.ranked(role, &[], false).into_iter().filter(|(_, pulse)| pulse.refusal.is_none());
            let takers: Vec<_> = ranked.filter_map(|(peer, _)| topology.member(&peer.name).cloned()).collect();
            let copies = topology.factor().copies();
            let divide = move || {
                let candidates: Vec<_> = takers.iter().map(Candidate::from).collect();
                let shares = tier_shares(role, &candidates, copies);
                Vec::from_iter(takers.into_iter().map(|taker| taker.name).zip(shares))
            };
            shares.extend(self.host().compute(divide).await);
        }
        let place = |entry: &topology::Member| {
            let peer = cluster.peer(&entry.name)?;
            let last = peer.last_pulse();
            let state = last.as_ref().map_or(entry.state, |pulse| State::from(pulse.state()));
            Some(Place {
                member: topology::Member { state, ..entry.clone() },
                share: shares.get(&entry.name).copied().unwrap_or_default(),
                reachable: peer.pulse().is_some(),
                silence: last.map(|_| peer.silence()),
            })
        };
        topology.members.iter().filter_map(place).collect()
    }
}

/// The share of each of `takers`, in their order.
fn tier_shares(role: Role, takers: &[Candidate<'_>], copies: usize) -> Vec<f64> {
    let place = |key: &[u8], lead| rank(key, lead, takers.iter().copied()).into_iter().take(copies);
    let placed: Vec<_> = match role {
        // Each ingester keeps what it receives, and has the same followers every time.
        Role::Ingester => takers.iter().flat_map(|writer| place(writer.name.as_bytes(), Some(*writer))).collect(),
        Role::Store => {
            let keys = (SAMPLE_STEPS / takers.len().max(1).pow(3)).clamp(MIN_SAMPLE_KEYS, MAX_SAMPLE_KEYS) as u32;
            (0..keys).flat_map(|key| place(&key.to_le_bytes(), None)).collect()
        }
    };
    let copies_on = |taker: &Candidate<'_>| placed.iter().filter(|name| **name == taker.name).count();
    let share = |taker: &Candidate<'_>| {
        // The stores of a zone have equal chances, so their mean is closer to the truth than any one's count.
        let is_alike = |other: &&Candidate<'_>| *other == taker || (role == Role::Store && other.zone == taker.zone);
        let alike: Vec<_> = takers.iter().filter(is_alike).map(copies_on).collect();
        alike.iter().sum::<usize>() as f64 / (alike.len() * placed.len()) as f64
    };
    takers.iter().map(share).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_follow_zones_and_copies() {
        for (role, names, copies, want) in [
            (Role::Store, &["a0", "a1", "a2", "a3"][..], 3, &[25, 25, 25, 25][..]),
            (Role::Store, &["a0", "a1", "b0", "c0"], 3, &[17, 17, 33, 33]),
            (Role::Store, &["a0", "b0"], 3, &[50, 50]),
            (Role::Store, &[], 3, &[]),
            (Role::Ingester, &["a0", "b0", "c0"], 3, &[33, 33, 33]),
            (Role::Ingester, &["a0", "b0", "c0"], 1, &[33, 33, 33]),
        ] {
            let takers: Vec<_> = names.iter().map(|name| Candidate { name, zone: &name[..1] }).collect();
            let percent = tier_shares(role, &takers, copies).into_iter().map(|share| (share * 100.0).round() as i32);
            assert_eq!(Vec::from_iter(percent), want, "{role} {names:?}");
        }
    }

    #[test]
    fn an_ingester_alone_in_its_zone_follows_all_others() {
        let takers = ["a0", "a1", "a2", "b0"].map(|name| Candidate { name, zone: &name[..1] });
        assert_eq!(tier_shares(Role::Ingester, &takers, 2)[3], 0.5);
    }
}
