//! Searches in bytes, many at a time.

use std::ops::Range;

use logboom_model::Column;
use memchr::memmem::Finder;
use wide::u8x16;

/// Calls `found` with each of `rows` that has the finder's text, in order. All are searched at once.
pub(crate) fn find_rows(values: &Column, finder: &Finder<'_>, rows: Range<usize>, mut found: impl FnMut(usize)) {
    let span = values.span(rows);
    let mut from = span.start;
    while let Some(hit) = finder.find(&values.bytes()[from..span.end]).map(|hit| from + hit) {
        let row = values.row_at(hit);
        from = values.span(row..row + 1).end;
        // Values have no separator, so a hit may straddle two.
        if hit + finder.needle().len() <= from {
            found(row);
        }
    }
}

/// The place of the first wanted byte from `at` on. Most are a few bytes away, sooner than `memchr` gets going.
#[inline]
pub(crate) fn find_any<const N: usize>(text: &[u8], mut at: usize, wanted: [u8; N]) -> Option<usize> {
    while let Some(chunk) = text.get(at..)?.first_chunk() {
        let chunk = u8x16::from_array(*chunk);
        let marks = wanted.iter().fold(u8x16::ZERO, |marks, byte| marks | chunk.simd_eq(u8x16::splat(*byte)));
        match marks.to_bitmask() {
            0 => at += 16,
            found => return Some(at + found.trailing_zeros() as usize),
        }
    }
    Some(at + text[at..].iter().position(|byte| wanted.contains(byte))?)
}
