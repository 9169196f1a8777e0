//! Which members get the copies of something: by rendezvous hashing, spread over zones.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// A member that could hold a copy.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Candidate<'a> {
    /// Its name.
    pub name: &'a str,
    /// Its failure domain.
    pub zone: &'a str,
}

/// The members that one tenant prefers. It decides only where data goes: reads ask every member, so a shard may change
/// at any time, and a member outside it stands in when too few within take data.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Shard(Option<Vec<String>>);

impl Shard {
    /// Prefers none.
    pub const ALL: Self = Self(None);

    /// The best `size` of `candidates` for `key`, spread over zones. A larger shard includes a smaller one.
    pub fn new<'a>(key: &[u8], size: usize, candidates: impl IntoIterator<Item = Candidate<'a>>) -> Self {
        Self(Some(rank(key, None, candidates).into_iter().take(size).map(String::from).collect()))
    }

    /// Whether the member called `name` is in it.
    pub fn contains(&self, name: &str) -> bool {
        self.0.as_ref().is_none_or(|names| names.iter().any(|member| member == name))
    }

    /// Orders `candidates` by how much they should hold `key`: take the first `n` for `n` copies. `chosen` comes first
    /// whatever its rank, then those in the shard. A zone gets a second copy only once every zone has one.
    pub fn rank<'a>(
        &self,
        key: &[u8],
        chosen: Option<Candidate<'a>>,
        candidates: impl IntoIterator<Item = Candidate<'a>>,
    ) -> Vec<&'a str> {
        let seed = xxh3_64(key);
        let others = candidates.into_iter().filter(|candidate| Some(*candidate) != chosen);
        let mut left: Vec<_> = others.map(|candidate| (!self.contains(candidate.name), candidate)).collect();
        left.sort_by_cached_key(|(_, candidate)| (xxh3_64_with_seed(candidate.name.as_bytes(), seed), candidate.name));
        let mut ranked: Vec<_> = chosen.into_iter().collect();
        let copies_in = |ranked: &[Candidate<'_>], zone| ranked.iter().filter(|taken| taken.zone == zone).count();
        while let Some(at) = (0..left.len()).min_by_key(|at| (left[*at].0, copies_in(&ranked, left[*at].1.zone))) {
            ranked.push(left.remove(at).1);
        }
        ranked.into_iter().map(|candidate| candidate.name).collect()
    }
}

/// [`Shard::rank`], with no member preferred.
pub fn rank<'a>(
    key: &[u8],
    chosen: Option<Candidate<'a>>,
    candidates: impl IntoIterator<Item = Candidate<'a>>,
) -> Vec<&'a str> {
    Shard::ALL.rank(key, chosen, candidates)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const NAMES: [&str; 7] = ["a0", "b0", "c0", "a1", "b1", "c1", "a2"];

    fn three(key: u32, members: usize, zoned: bool) -> Vec<&'static str> {
        let candidates =
            NAMES[..members].iter().map(|name| Candidate { name, zone: if zoned { &name[..1] } else { "" } });
        rank(&key.to_le_bytes(), None, candidates)[..3].to_vec()
    }

    #[test]
    fn three_copies_land_in_three_zones() {
        for key in 0..200 {
            assert_eq!(three(key, 7, true).iter().map(|name| &name[..1]).collect::<BTreeSet<_>>().len(), 3);
        }
    }

    #[test]
    fn a_new_member_takes_its_share_and_nothing_else_moves() {
        let mut moved = 0;
        for key in 0..1000 {
            let (before, after) = (three(key, 5, false), three(key, 6, false));
            let new: Vec<_> = after.iter().filter(|name| !before.contains(name)).collect();
            assert!(new.iter().all(|name| **name == NAMES[5]), "key {key}");
            moved += new.len();
        }
        assert!((450..550).contains(&moved), "{moved} of 3000 copies moved");
    }

    #[test]
    fn the_chosen_member_leads_and_its_zone_comes_last() {
        let candidates = ["a0", "a1", "b0"].map(|name| Candidate { name, zone: &name[..1] });
        assert_eq!(rank(b"key", Some(candidates[1]), candidates), ["a1", "b0", "a0"]);
    }

    #[test]
    fn a_shard_spans_the_zones_grows_by_adding_and_gets_every_copy() {
        let candidates = NAMES.map(|name| Candidate { name, zone: &name[..1] });
        let mut shards = BTreeSet::new();
        for tenant in 0..100u32 {
            let [small, large] = [3, 5].map(|size| Shard::new(&tenant.to_le_bytes(), size, candidates));
            let members: Vec<_> = NAMES.into_iter().filter(|name| small.contains(name)).collect();
            assert_eq!(members.iter().map(|name| &name[..1]).collect::<BTreeSet<_>>().len(), 3);
            assert!(members.iter().all(|name| large.contains(name)));
            let ranked = large.rank(b"partition", None, candidates);
            assert!(ranked[..5].iter().all(|name| large.contains(name)) && ranked.len() == NAMES.len());
            assert_eq!(ranked[..3].iter().map(|name| &name[..1]).collect::<BTreeSet<_>>().len(), 3);
            shards.insert(members);
        }
        assert_eq!(shards.len(), 12, "every way to take one member of each zone is used");
    }
}
