//! A pattern is a text with its digits masked: `0` stands for a decimal digit, and `1` for a hexadecimal one.
//!
//! It is as long as its text, so leading zeros need no care. Its *plan* groups the masked digits into numbers: those
//! that punctuation joins, as in `03:04:05.678`, make one. The grouping is part of the format.

use std::ops::Range;

use logboom_model::Column;
use logboom_model::text::find_any;

use crate::id_runs::{MIN_ID_BYTES, is_hex};

const DECIMAL: u8 = b'0';
pub(super) const HEX: u8 = b'1';

/// Even lanes hold decimal numbers and odd ones hexadecimal. The last two take all that a fragment has beyond them.
pub(super) const LANES: usize = 16;

/// As many digits as always fit 64 bits.
const MAX_DIGITS: [usize; 2] = [19, 16];

/// A span is read as one word.
const MAX_SPAN_BYTES: usize = 8;

const ONES: u64 = u64::from_le_bytes([1; 8]);

const POWERS_OF_TEN: [u64; 20] = {
    let (mut powers, mut at) = ([1u64; 20], 1);
    while at < powers.len() {
        powers[at] = powers[at - 1].saturating_mul(10);
        at += 1;
    }
    powers
};

/// The digits of each number below 10,000, a byte each and the highest first.
static FOUR_DIGITS: [u32; 10_000] = {
    let (mut table, mut at) = ([0; 10_000], 0);
    while at < 10_000 {
        table[at as usize] = (at / 1000) | (at / 100 % 10) << 8 | (at / 10 % 10) << 16 | (at % 10) << 24;
        at += 1;
    }
    table
};

#[inline]
pub(super) fn mask_decimal(byte: u8) -> u8 {
    if byte.is_ascii_digit() { DECIMAL } else { byte }
}

/// Replaces `masked` by the patterns of `lines`, end to end. `id_runs` are those of their bytes.
pub(super) fn mask(lines: &Column, id_runs: &[Range<usize>], masked: &mut Vec<u8>) {
    let text = lines.bytes();
    masked.clear();
    masked.extend(text.iter().map(|byte| mask_decimal(*byte)));
    let mut row = 0;
    for run in id_runs {
        // Only the letters a to f have this bit.
        if text[run.clone()].iter().fold(0, |all, byte| all | byte) & 0x40 == 0 {
            continue;
        }
        let mut start = run.start;
        while start < run.end {
            while lines.span(row..row + 1).end <= start {
                row += 1;
            }
            let line = lines.span(row..row + 1);
            let end = run.end.min(line.end);
            let end = memchr::memchr(b'.', &text[start..end]).map_or(end, |dot| start + dot);
            mask_hex(&text[line.clone()], start - line.start..end - line.start, &mut masked[line.clone()]);
            start = end + usize::from(end < line.end);
        }
    }
}

/// Masks a hash or a UUID, but not the ends of the words around it.
fn mask_hex(line: &[u8], mut place: Range<usize>, masked: &mut [u8]) {
    if line[..place.start].last().is_some_and(|byte| byte.is_ascii_alphabetic() && *byte != b'x') {
        place.start += line[place.clone()].iter().take_while(|byte| **byte != b'-').count();
    }
    if line.get(place.end).is_some_and(u8::is_ascii_alphabetic) {
        place.end -= line[place.clone()].iter().rev().take_while(|byte| **byte != b'-').count();
    }
    let id = &line[place.clone()];
    if id.len() >= MIN_ID_BYTES && id.iter().any(u8::is_ascii_alphabetic) && id.iter().any(u8::is_ascii_digit) {
        masked[place].iter_mut().for_each(|byte| *byte = if is_hex(*byte) { HEX } else { *byte });
    }
}

/// Up to eight digits in a row.
#[derive(Debug, Clone, Copy)]
pub(super) struct Span {
    at: u32,
    digits: u8,
    pub lane: u8,
    /// How many digits of its number follow.
    lower_digits: u8,
}

/// The first eight bytes of `text`, of which there may be fewer.
#[inline]
fn first_word(text: &[u8]) -> u64 {
    u64::from_le_bytes(
        text.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|at| *text.get(at).unwrap_or(&0))),
    )
}

impl Span {
    pub fn ends_number(self) -> bool {
        self.lower_digits == 0
    }

    fn is_hex(self) -> bool {
        self.lane % 2 == 1
    }

    /// `number` followed by this span's digits in `text`, which may go on beyond its fragment.
    #[inline]
    pub fn append_to(self, number: u64, text: &[u8]) -> u64 {
        // The first digit is the lowest byte, so this fills up with leading zeros. Neighbours are then joined thrice.
        let word = first_word(&text[self.at as usize..]) << (8 * (8 - self.digits));
        if self.is_hex() {
            let word = (word & 0x0f0f_0f0f_0f0f_0f0f) + (word >> 6 & ONES) * 9;
            let word = (word << 4 | word >> 8) & 0x00ff_00ff_00ff_00ff;
            let word = (word << 8 | word >> 16) & 0x0000_ffff_0000_ffff;
            number << (4 * self.digits) | (word << 16 | word >> 32) & 0xffff_ffff
        } else {
            let word = (word & 0x0f0f_0f0f_0f0f_0f0f).wrapping_mul(10 << 8 | 1) >> 8;
            let word = (word & 0x00ff_00ff_00ff_00ff).wrapping_mul(100 << 16 | 1) >> 16;
            let word = (word & 0x0000_ffff_0000_ffff).wrapping_mul(10_000 << 32 | 1) >> 32;
            number * POWERS_OF_TEN[usize::from(self.digits)] + word
        }
    }

    /// Takes this span's digits off the top of `number`, and gives what each adds to its mask: the reverse of
    /// [`Self::append_to`]. A number that is too large, which only damage makes, gives wrong digits.
    #[inline]
    fn take_from(self, number: &mut u64) -> u64 {
        let unused_bits = 8 * (8 - self.digits);
        if self.is_hex() {
            let word = *number >> (4 * self.lower_digits) & 0xffff_ffff;
            let word = (word >> 16 | word << 32) & 0x0000_ffff_0000_ffff;
            let word = (word >> 8 | word << 16) & 0x00ff_00ff_00ff_00ff;
            let word = (word >> 4 | word << 8) & 0x0f0f_0f0f_0f0f_0f0f;
            let letters = (word + 6 * ONES) >> 4 & ONES;
            ((word + letters * u64::from(b'a' - b'9' - 1)) >> unused_bits).wrapping_sub(ONES >> unused_bits)
        } else {
            let mut word = *number;
            if !self.ends_number() {
                let power = POWERS_OF_TEN[usize::from(self.lower_digits)];
                (word, *number) = (*number / power, *number % power);
            }
            let four = |digits: u64| u64::from(FOUR_DIGITS.get(digits as usize).copied().unwrap_or_default());
            (four(word / 10_000) | four(word % 10_000) << 32) >> unused_bits
        }
    }
}

/// The plans of a column's patterns, by id.
#[derive(Debug, Default)]
pub(super) struct Plans {
    spans: Vec<Span>,
    places: Vec<Range<u32>>,
}

impl Plans {
    pub fn len(&self) -> usize {
        self.places.len()
    }

    pub fn clear(&mut self) {
        self.spans.clear();
        self.places.clear();
    }

    #[inline]
    pub fn get(&self, id: usize) -> &[Span] {
        let place = &self.places[id];
        &self.spans[place.start as usize..place.end as usize]
    }

    /// Adds the plan of the next pattern.
    pub fn push(&mut self, pattern: &[u8]) {
        let first = self.spans.len();
        let (mut numbers, mut number, mut digits_so_far, mut at) = ([0; 2], first, 0, 0);
        while let Some(gap) = find_any(&pattern[at..], 0, [DECIMAL, HEX]) {
            let touches = gap == 0 || (gap == 1 && b"-:./,".contains(&pattern[at]));
            at += gap;
            let (mask, hex) = (pattern[at], usize::from(pattern[at] == HEX));
            let digits = pattern[at..].iter().take(MAX_DIGITS[hex]).take_while(|byte| **byte == mask).count();
            let joins =
                |span: &Span| touches && span.is_hex() == (mask == HEX) && digits_so_far + digits <= MAX_DIGITS[hex];
            if self.spans.get(number).is_some_and(joins) {
                self.spans[number..].iter_mut().for_each(|span| span.lower_digits += digits as u8);
            } else {
                (number, digits_so_far) = (self.spans.len(), 0);
                numbers[hex] += 1;
            }
            let (lane, end) = ((2 * (numbers[hex].min(LANES / 2) - 1) + hex) as u8, at + digits);
            while at < end {
                let digits = (end - at).min(MAX_SPAN_BYTES);
                self.spans.push(Span {
                    at: at as u32,
                    digits: digits as u8,
                    lane,
                    lower_digits: (end - at - digits) as u8,
                });
                at += digits;
            }
            digits_so_far += digits;
        }
        self.places.push(first as u32..self.spans.len() as u32);
    }
}

/// Appends the text of the first `length` bytes of `pattern`. `next_in` gives the next number of a lane.
#[inline]
pub(super) fn fill(
    pattern: &[u8],
    length: usize,
    plan: &[Span],
    mut next_in: impl FnMut(usize) -> u64,
    out: &mut Vec<u8>,
) {
    let (start, mut number, mut starts_number) = (out.len(), 0, true);
    out.extend_from_slice(&pattern[..length]);
    if plan.is_empty() {
        return;
    }
    // Whole words are written, each over the end of the one before.
    out.extend_from_slice(&[0; MAX_SPAN_BYTES]);
    for span in plan {
        if std::mem::replace(&mut starts_number, span.ends_number()) {
            number = next_in(usize::from(span.lane) % LANES);
        }
        let word = first_word(&pattern[span.at as usize..]).wrapping_add(span.take_from(&mut number));
        out[start + span.at as usize..][..MAX_SPAN_BYTES].copy_from_slice(&word.to_le_bytes());
    }
    out.truncate(start + length);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::id_runs::find_id_runs;

    #[test]
    fn a_text_is_its_pattern_and_its_numbers() {
        let cases: [(&str, &str, &[u64]); 7] = [
            ("at 03:04:05.678 took 007", "at 00:00:00.000 took 000", &[30_405_678, 7]),
            ("1.50", "0.00", &[150]),
            ("99999999999999999999", "00000000000000000000", &[9_999_999_999_999_999_999, 9]),
            ("id=4bf92f3577b34da6a3", "id=111111111111111111", &[0x4bf9_2f35_77b3_4da6, 0xa3]),
            ("550e8400-e29b-41d4-a716", "11111111-1111-1111-1111", &[0x550e_8400_e29b_41d4, 0xa716]),
            (
                "cache-12345678-bad9z 0xdeadbee1.facade",
                "cache-00000000-bad0z 0x11111111.facade",
                &[12_345_678, 9, 0, 0xdead_bee1],
            ),
            ("defaced", "defaced", &[]),
        ];
        for (text, want_pattern, want_numbers) in cases {
            let (mut lines, mut runs, mut pattern, mut plans) = (Column::default(), vec![], vec![], Plans::default());
            lines.push(text.as_bytes());
            find_id_runs(text.as_bytes(), &mut runs);
            mask(&lines, &runs, &mut pattern);
            plans.push(&pattern);
            let read = |spans: &[Span]| spans.iter().fold(0, |number, span| span.append_to(number, text.as_bytes()));
            let numbers: Vec<_> = plans.get(0).split_inclusive(|span| span.ends_number()).map(read).collect();
            assert_eq!((str::from_utf8(&pattern), &numbers[..]), (Ok(want_pattern), want_numbers));
            let (mut numbers, mut filled) = (numbers.into_iter(), Vec::new());
            fill(&pattern, pattern.len(), plans.get(0), |_| numbers.next().unwrap(), &mut filled);
            assert_eq!(filled, text.as_bytes());
        }
    }
}
