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

/// Orders `candidates` by how much they should hold `key`: take the first `n` for `n` copies. Those in `chosen`
/// come first whatever their rank. A zone gets a second copy only once every zone has one.
pub fn rank<'a>(
    key: &[u8],
    chosen: Option<Candidate<'a>>,
    candidates: impl IntoIterator<Item = Candidate<'a>>,
) -> Vec<&'a str> {
    let seed = xxh3_64(key);
    let mut left: Vec<_> = candidates.into_iter().filter(|candidate| Some(*candidate) != chosen).collect();
    left.sort_by_cached_key(|candidate| (xxh3_64_with_seed(candidate.name.as_bytes(), seed), candidate.name));
    let mut ranked: Vec<_> = chosen.into_iter().collect();
    let copies_in = |ranked: &[Candidate<'_>], zone| ranked.iter().filter(|taken| taken.zone == zone).count();
    while let Some(at) = (0..left.len()).min_by_key(|at| copies_in(&ranked, left[*at].zone)) {
        ranked.push(left.remove(at));
    }
    ranked.into_iter().map(|candidate| candidate.name).collect()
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
}
