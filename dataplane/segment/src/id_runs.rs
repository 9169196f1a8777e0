//! Finds what may be an id: eight or more in a row of the bytes that numbers, hashes, UUIDs and addresses are made of.

use std::ops::Range;

use wide::u8x16;

pub(crate) const MIN_ID_BYTES: usize = 8;

#[inline]
pub(crate) fn is_hex(byte: u8) -> bool {
    byte.is_ascii_digit() | (byte.wrapping_sub(b'a') < 6)
}

/// A bit for each byte of `chunk` that an id may have.
#[inline]
fn id_bits(chunk: &[u8; 64]) -> u64 {
    let sixteen = |bytes: &[u8; 16]| {
        let bytes = u8x16::from_array(*bytes);
        let within = |first: u8, last: u8| bytes.max(u8x16::splat(first)).min(u8x16::splat(last)).simd_eq(bytes);
        u64::from((within(b'0', b'9') | within(b'a', b'f') | within(b'-', b'.')).to_bitmask())
    };
    chunk.as_chunks().0.iter().enumerate().fold(0, |bits, (at, bytes)| bits | sixteen(bytes) << (16 * at))
}

/// Replaces `runs` by the places of the longest such stretches in `text`.
pub(crate) fn find_id_runs(text: &[u8], runs: &mut Vec<Range<usize>>) {
    runs.clear();
    let (chunks, rest) = text.as_chunks();
    let mut last = [0; 64];
    last[..rest.len()].copy_from_slice(rest);
    let (mut before, mut open, mut start) = (0u64, false, 0);
    for (at, chunk) in chunks.iter().chain([&last]).enumerate() {
        let bits = id_bits(chunk);
        let mut both = u128::from(bits) << 64 | u128::from(before);
        for shift in [1, 2, 4] {
            both &= both << shift;
        }
        // A bit is left for each byte that is the last of eight.
        let eighths = (both >> 64) as u64;
        let mut changes = eighths ^ (eighths << 1 | u64::from(open));
        while changes != 0 {
            let place = at * 64 + changes.trailing_zeros() as usize;
            if open {
                runs.push(start..place);
            } else {
                start = place + 1 - MIN_ID_BYTES;
            }
            open = !open;
            changes &= changes - 1;
        }
        before = bits;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_are_those_that_a_plain_loop_finds() {
        let (mut random, mut runs) = (fastrand::Rng::with_seed(1), Vec::new());
        for length in 0..400 {
            let byte = |_| if random.u8(..12) == 0 { random.u8(..) } else { b"09af-."[random.usize(..6)] };
            let text: Vec<_> = (0..length).map(byte).collect();
            find_id_runs(&text, &mut runs);
            let want = text.split(|byte| !b"0123456789abcdef-.".contains(byte)).filter(|run| run.len() >= 8);
            assert!(runs.iter().map(|run| &text[run.clone()]).eq(want), "{}", text.escape_ascii());
        }
    }
}
