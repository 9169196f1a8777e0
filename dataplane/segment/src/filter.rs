//! The skip filter: which blocks of a part may contain a text.
//!
//! `|=` is a substring test, so the filter holds 8-byte grams, not words. It keeps the quarter of them that a hash
//! picks; a needle's grams are picked by the same hash, so each of those must be present. A needle too short to have
//! a picked gram rules nothing out.
//!
//! Nearly all distinct grams of a log come from numbers beside text, which nobody searches for. So grams are taken
//! from the text with all hexadecimal digits made alike, and as they are only from [what may be an id](crate::id_runs).
//!
//! Each block has a Bloom filter that sets a gram's bits in one word. The words are stored by page, not by block: a
//! gram selects one page, which has a few words of every block. So one small, checksummed read tests a gram against
//! a whole part.

use std::collections::BTreeSet;
use std::ops::Range;

use logboom_model::codec::{DecodeError, Put, ensure};

use crate::columnar::uncut_pieces;
use crate::id_runs::{MIN_ID_BYTES, find_id_runs, is_hex};

const GRAM_BYTES: usize = MIN_ID_BYTES;

/// Gives about one false positive in twenty for each gram; a 32-digit id has six grams.
const BITS_PER_GRAM: usize = 7;

/// Bytes of lines for each page, which makes pages of about 8 KiB.
const LINE_BYTES_PER_PAGE: usize = 512 << 10;

/// More grams than this rule out next to nothing more, and each costs a read.
const MAX_GRAMS_TESTED: usize = 12;

const CHECKSUM_BYTES: usize = 4;

/// A picked gram, hashed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Gram(u64);

impl Gram {
    /// Its page among `pages`.
    pub fn page(self, pages: u32) -> u32 {
        (((self.0 >> 32) * u64::from(pages)) >> 32) as u32
    }

    /// Its word among the `words` that a block has in each page.
    fn word(self, words: u32) -> usize {
        (((self.0 >> 18 & 0x3fff) * u64::from(words)) >> 14) as usize
    }

    fn bits(self) -> u64 {
        1 << (self.0 & 63) | 1 << (self.0 >> 6 & 63) | 1 << (self.0 >> 12 & 63)
    }

    /// Whether a block may have this gram, given the block's words in the gram's page.
    pub fn may_be_in(self, words: &[[u8; 8]]) -> bool {
        words
            .get(self.word(words.len() as u32))
            .is_some_and(|word| u64::from_le_bytes(*word) & self.bits() == self.bits())
    }
}

/// Appends the picked grams of `text`.
#[inline]
fn pick(text: &[u8], out: &mut Vec<Gram>) {
    const STRIDE: usize = 32;
    let mut picked = [0u64; STRIDE];
    for start in (0..text.len().saturating_sub(GRAM_BYTES - 1)).step_by(STRIDE) {
        let mut count = 0;
        // No branch here: whether a gram is picked cannot be predicted.
        for gram in text[start..text.len().min(start + STRIDE + GRAM_BYTES - 1)].array_windows::<GRAM_BYTES>() {
            let hash = u64::from_le_bytes(*gram).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            picked[count % STRIDE] = hash;
            count += usize::from(hash < 1 << 62);
        }
        out.extend(picked[..count].iter().map(|hash| {
            let product = u128::from(*hash) * 0xd6e8_feb8_6659_fd93;
            Gram(product as u64 ^ (product >> 64) as u64)
        }));
    }
}

#[inline]
fn fold(byte: &u8) -> u8 {
    if is_hex(*byte) { b'0' } else { *byte }
}

/// The grams to test for `needle`, those of ids first.
pub(crate) fn grams_of(needle: &[u8]) -> Vec<Gram> {
    let (mut grams, mut runs) = (Vec::new(), Vec::new());
    find_id_runs(needle, &mut runs);
    runs.into_iter().for_each(|run| pick(&needle[run], &mut grams));
    let folded: Vec<_> = needle.iter().map(fold).collect();
    uncut_pieces(needle, |_| true).into_iter().for_each(|piece| pick(&folded[piece], &mut grams));
    let mut seen = BTreeSet::new();
    grams.into_iter().filter(|gram| seen.insert(*gram)).take(MAX_GRAMS_TESTED).collect()
}

/// Builds the filter of one part.
pub(crate) struct FilterWriter {
    pages: u32,
    /// For each block, its words page after page.
    blocks: Vec<Vec<u64>>,
    grams: Vec<Gram>,
    seen: Vec<u64>,
    folded: Vec<u8>,
}

impl FilterWriter {
    /// For a part with so many bytes of lines.
    pub fn new(line_bytes: usize) -> Self {
        let pages = line_bytes.div_ceil(LINE_BYTES_PER_PAGE).max(1) as u32;
        Self { pages, blocks: Vec::new(), grams: Vec::new(), seen: Vec::new(), folded: Vec::new() }
    }

    pub fn pages(&self) -> u32 {
        self.pages
    }

    /// Adds the next block, and returns how many words it has in each page. `text` is its lines, or their patterns.
    pub fn add_block(&mut self, text: &[u8], lines: &[u8], id_runs: &[Range<usize>]) -> u32 {
        self.grams.clear();
        self.folded.clear();
        self.folded.extend(text.iter().map(fold));
        pick(&self.folded, &mut self.grams);
        id_runs.iter().for_each(|run| pick(&lines[run.clone()], &mut self.grams));
        let per_page = (self.distinct_grams() * BITS_PER_GRAM) as f64 / 64.0 / f64::from(self.pages);
        let words = (per_page.ceil() as u32).max(1);
        let mut filter = vec![0; (words * self.pages) as usize];
        for gram in &self.grams {
            filter[(gram.page(self.pages) * words) as usize + gram.word(words)] |= gram.bits();
        }
        self.blocks.push(filter);
        words
    }

    /// Estimates by linear counting, which is far cheaper than a set.
    fn distinct_grams(&mut self) -> usize {
        let bits = self.grams.len().next_power_of_two().max(64);
        self.seen.clear();
        self.seen.resize(bits / 64, 0);
        for gram in &self.grams {
            let bit = (gram.0 >> 20) as usize & (bits - 1);
            self.seen[bit / 64] |= 1 << (bit % 64);
        }
        let unset: u32 = self.seen.iter().map(|word| word.count_zeros()).sum();
        (bits as f64 * (bits as f64 / f64::from(unset.max(1))).ln()) as usize
    }

    /// Appends the pages.
    pub fn finish(self, out: &mut Vec<u8>) {
        for page in 0..self.pages as usize {
            let start = out.len();
            for filter in &self.blocks {
                let words = filter.len() / self.pages as usize;
                filter[page * words..][..words].iter().for_each(|word| out.put_fixed64(*word));
            }
            out.put_fixed32(crc32fast::hash(&out[start..]));
        }
    }
}

/// The size of a page that has `words` in all.
pub(crate) fn page_size(words: u64) -> u64 {
    words * 8 + CHECKSUM_BYTES as u64
}

/// The words of a page, once its checksum holds.
pub(crate) fn page_words(page: &[u8]) -> Result<&[[u8; 8]], DecodeError> {
    let (words, checksum) = page.as_chunks();
    ensure(crc32fast::hash(words.as_flattened()).to_le_bytes() == checksum, "a skip filter's checksum does not match")?;
    Ok(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hex(random: &mut fastrand::Rng, digits: usize) -> Vec<u8> {
        (0..digits).map(|_| random.digit(16) as u8).collect()
    }

    fn tester(text: &[u8]) -> impl Fn(&[u8]) -> bool + use<> {
        let (mut writer, mut runs) = (FilterWriter::new(text.len()), Vec::new());
        find_id_runs(text, &mut runs);
        let (words, pages, mut bytes) = (writer.add_block(text, text, &runs), writer.pages(), Vec::new());
        writer.finish(&mut bytes);
        let pages_words: Vec<_> =
            bytes.chunks(page_size(words.into()) as usize).map(|page| page_words(page).unwrap().to_vec()).collect();
        move |needle| grams_of(needle).iter().all(|gram| gram.may_be_in(&pages_words[gram.page(pages) as usize]))
    }

    #[test]
    fn every_substring_passes() {
        let text = hex(&mut fastrand::Rng::with_seed(1), 2000);
        let may_contain = tester(&text);
        for length in [1, 7, 8, 9, 32, 700] {
            assert!(text.windows(length).all(&may_contain), "length {length}");
        }
    }

    #[test]
    fn absent_ids_are_ruled_out() {
        let mut random = fastrand::Rng::with_seed(2);
        let may_contain = tester(&hex(&mut random, 600_000));
        let passed = (0..2000).filter(|_| may_contain(&hex(&mut random, 32))).count();
        assert!(passed < 20, "{passed} of 2000 absent ids passed");
    }
}
