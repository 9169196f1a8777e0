//! Where the blocks of a part end.
//!
//! Sorted streams fall into *families* by the first label in which any differ, which is mostly the app. A large family
//! gets blocks of its own, all of a size: their lines are alike, and a query for it unpacks nobody else's.

use logboom_model::Labels;

/// Smaller blocks compress worse; larger ones make a needle cost more to fetch.
const BLOCK_WEIGHT: usize = 512 << 10;

/// Less than this is not worth a block of its own, and joins the family that follows.
const LEAST_WEIGHT: usize = BLOCK_WEIGHT / 8;

/// How the streams of one family are cut.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Cuts {
    /// The block that is being filled ends before the family.
    pub before: bool,
    /// A block ends at this weight.
    pub at: usize,
    /// Its last block ends with it.
    pub after: bool,
}

impl Cuts {
    /// For a family of `weight`, when a block is `filled` so far.
    pub fn of(weight: usize, filled: usize) -> Self {
        if weight < BLOCK_WEIGHT / 2 {
            return Self { before: false, at: BLOCK_WEIGHT, after: false };
        }
        let before = filled >= LEAST_WEIGHT;
        let weight = if before { weight } else { weight + filled };
        let even = weight / ((weight + BLOCK_WEIGHT / 2) / BLOCK_WEIGHT);
        // With some room for metadata, which a block weighs and a family does not.
        Self { before, at: even + even / 32, after: true }
    }
}

/// Splits streams that are sorted by their labels.
pub(crate) fn families<T>(streams: &mut [(Labels, T)]) -> impl Iterator<Item = &mut [(Labels, T)]> {
    let shared = match &*streams {
        [(first, _), .., (last, _)] => first.iter().zip(last.iter()).take_while(|(a, b)| a == b).count(),
        _ => 0,
    };
    streams.chunk_by_mut(move |(a, _), (b, _)| a.iter().nth(shared) == b.iter().nth(shared))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_family_is_cut_evenly_and_small_ones_share_blocks() {
        for (weight, filled, before, at, after) in [
            (100, 300, false, 512, false),
            (256, 300, true, 264, true),
            (1056, 64, true, 544, true),
            (700, 60, false, 783, true),
            (5120, 0, false, 528, true),
        ] {
            let cuts = Cuts::of(weight << 10, filled << 10);
            assert_eq!((cuts.before, cuts.at >> 10, cuts.after), (before, at, after), "{weight} after {filled}");
        }
    }

    #[test]
    fn families_differ_in_the_first_label_that_varies() {
        for (streams, want) in
            [("x1p x1q x2p", &[2, 1][..]), ("x1p x2p y1p", &[2, 1]), ("x1 x1p x1q", &[1, 1, 1]), ("x", &[1])]
        {
            let labels = |text: &str| ["a", "b", "c"].into_iter().zip(text.chars().map(String::from)).collect();
            let mut streams: Vec<(Labels, ())> = streams.split(' ').map(|text| (labels(text), ())).collect();
            assert_eq!(families(&mut streams).map(|family| family.len()).collect::<Vec<_>>(), want);
        }
    }
}
