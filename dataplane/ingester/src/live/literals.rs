//! Finds which of many literals a text contains, in one pass.
//!
//! An automaton over a thousand literals takes a cache miss for nearly every byte. So for long literals it runs only
//! where a sample of the text, eight bytes in every few, could be a piece of one.

use aho_corasick::AhoCorasick;

/// Only so much of a literal is looked for, which bounds memory. The query itself checks the rest.
const MAX_LITERAL_BYTES: usize = 32;
const SAMPLE_BYTES: usize = 8;
/// Shorter literals would need nearly every sample, and go through the automaton alone.
const MIN_SAMPLED_BYTES: usize = SAMPLE_BYTES + 2;
const MAX_STRIDE: usize = 16;
/// The sieve has two to this power bits.
const SIEVE_BITS: u32 = 20;

/// Literals, each with the number of its owner.
pub(super) struct Literals {
    short: Automaton,
    long: Automaton,
    sieve: Sieve,
}

struct Automaton {
    searcher: AhoCorasick,
    owners: Vec<usize>,
}

/// Knows the piece at each of the first `stride` offsets of each long literal. Wherever such a literal stands in a
/// text, one of those pieces begins at a multiple of `stride`.
struct Sieve {
    bits: Vec<u64>,
    stride: usize,
}

impl Literals {
    /// `None` if there are too many to build an automaton of.
    pub fn new<'a>(literals: impl Iterator<Item = (usize, &'a [u8])>) -> Option<Self> {
        let cut = literals.map(|(owner, text)| (owner, &text[..text.len().min(MAX_LITERAL_BYTES)]));
        let (long, short): (Vec<_>, Vec<_>) = cut.partition(|(_, text)| text.len() >= MIN_SAMPLED_BYTES);
        Some(Self { short: Automaton::new(&short)?, long: Automaton::new(&long)?, sieve: Sieve::new(&long) })
    }

    /// Calls `found` with the owner of each literal that `text` contains, perhaps more than once.
    pub fn search(&self, text: &[u8], mut found: impl FnMut(usize)) {
        self.short.search(text, &mut found);
        // Neighbouring hits are searched together, so no text costs much more than the automaton alone would.
        let mut suspect = 0..0;
        for at in self.sieve.hits(text) {
            let start = at.saturating_sub(self.sieve.stride);
            if start > suspect.end {
                self.long.search(&text[suspect], &mut found);
                suspect = start..start;
            }
            suspect.end = (at + MAX_LITERAL_BYTES).min(text.len());
        }
        self.long.search(&text[suspect], &mut found);
    }
}

impl Automaton {
    fn new(literals: &[(usize, &[u8])]) -> Option<Self> {
        let searcher = AhoCorasick::new(literals.iter().map(|(_, text)| text)).ok()?;
        Some(Self { searcher, owners: literals.iter().map(|(owner, _)| *owner).collect() })
    }

    fn search(&self, text: &[u8], found: &mut impl FnMut(usize)) {
        if !self.owners.is_empty() {
            self.searcher.find_overlapping_iter(text).for_each(|hit| found(self.owners[hit.pattern()]));
        }
    }
}

impl Sieve {
    fn new(literals: &[(usize, &[u8])]) -> Self {
        let stride = literals.iter().map(|(_, text)| text.len() - SAMPLE_BYTES + 1).fold(MAX_STRIDE, usize::min);
        let mut bits = vec![0; (1 << SIEVE_BITS) / 64];
        for sample in literals.iter().flat_map(|(_, text)| text.array_windows().take(stride)) {
            let (word, bit) = Self::place(sample);
            bits[word] |= bit;
        }
        Self { bits, stride }
    }

    fn place(sample: &[u8; SAMPLE_BYTES]) -> (usize, u64) {
        let hash = u64::from_le_bytes(*sample).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SIEVE_BITS);
        (hash as usize / 64, 1 << (hash % 64))
    }

    /// The offsets of the samples that may be a piece of a literal.
    fn hits(&self, text: &[u8]) -> impl Iterator<Item = usize> {
        let is_known = |sample| matches!(Self::place(sample), (word, bit) if self.bits[word] & bit != 0);
        (0..text.len()).step_by(self.stride).filter(move |at| text[*at..].first_chunk().is_some_and(is_known))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_literal_of_any_length_is_found_at_any_offset_and_no_other_is() {
        let alphabet: Vec<u8> = (b'0'..b'z').collect();
        for (length, offset, rest) in (1..40).flat_map(|n| (0..40).flat_map(move |at| [(n, at, 0), (n, at, 50)])) {
            let literals = [&alphabet[..length], b"a neighbour that is there", b"a neighbour that is not"];
            let text = [&vec![b'.'; offset], literals[0], &vec![b'.'; rest]].concat();
            let set = Literals::new(literals.into_iter().enumerate()).unwrap();
            for (text, want) in [(&text, &[0][..]), (&[&text, literals[1]].concat(), &[0, 1])] {
                let mut found = BTreeSet::new();
                set.search(text, |owner| _ = found.insert(owner));
                assert_eq!(Vec::from_iter(found), want, "{length} bytes at {offset}");
            }
        }
    }
}
