//! Small numbers as planes: the lowest byte of each, then the next. Bytes of one rank are alike, and compress well.
//!
//! ```text
//! planes = width | outlier... 0 | plane...
//! plane  = bits | size | bytes           of 1, 2 or 4 bits, several share a byte
//! ```

use std::io;
use std::ops::Range;

use logboom_model::codec::{DecodeError, Put, Reader, ensure};

use crate::packing::{Packer, Unpacker};

/// The planes are as wide as nearly all values need. What the few others have above that is listed apart.
pub(crate) fn put(values: &[u64], packer: &mut Packer, plane: &mut Vec<u8>, out: &mut Vec<u8>) -> io::Result<()> {
    let bytes_of = |value: u64| (u64::BITS - value.leading_zeros()).div_ceil(8);
    let widest = bytes_of(values.iter().fold(0, |all, value| all | value));
    let suffices =
        |width: &u32| values.iter().filter(|value| *value >> (8 * width) != 0).nth(values.len() / 40).is_none();
    let width = (0..widest).find(suffices).unwrap_or(widest);
    out.push(width as u8);

    if width < widest {
        let mut after = 0;
        for (at, value) in values.iter().enumerate().filter(|(_, value)| *value >> (8 * width) != 0) {
            out.put_len(at + 1 - after);
            out.put_varint(value >> (8 * width));
            after = at + 1;
        }
    }
    out.push(0);
    for shift in (0..8 * width).step_by(8) {
        plane.clear();
        plane.extend(values.iter().map(|value| (value >> shift) as u8));
        out.push(narrow(plane));
        out.put_prefixed(if looks_random(plane) { plane } else { packer.shrink(plane)? });
    }
    Ok(())
}

/// Folds the end of a plane of small bytes onto its start, and returns the bits that each takes. This spares zstd
/// the chance matches of a small alphabet, which are slow to write and to read.
fn narrow(plane: &mut Vec<u8>) -> u8 {
    let all = plane.iter().fold(1, |all, byte| all | byte);
    let bits = (u8::BITS - all.leading_zeros()).next_power_of_two() as u8;
    let size = folded_size(plane.len(), bits);
    let (first, others) = plane.split_at_mut(size);
    for (fold, shift) in others.chunks(size.max(1)).zip((bits..8).step_by(bits.into())) {
        first.iter_mut().zip(fold).for_each(|(byte, more)| *byte |= more << shift);
    }
    plane.truncate(size);
    bits
}

fn folded_size(count: usize, bits: u8) -> usize {
    count.div_ceil(usize::from(8 / bits))
}

/// Of 128 random bytes about 101 differ, and of bytes with one bit less of chance, 81.
fn looks_random(plane: &[u8]) -> bool {
    let mut seen = [false; 256];
    plane.iter().take(128).for_each(|byte| seen[usize::from(*byte)] = true);
    seen.iter().filter(|seen| **seen).count() >= 92
}

/// The memory that reading planes reuses.
#[derive(Default)]
pub(crate) struct Planes {
    unfolded: [Vec<u8>; 8],
    zeros: Vec<u8>,
}

/// Replaces `values` by `count` stored ones, and returns a number of bits that holds any of them.
pub(crate) fn read(
    input: &mut Reader<'_>,
    count: usize,
    unpacker: &mut Unpacker,
    values: &mut Vec<u64>,
) -> Result<u32, DecodeError> {
    let Unpacker { planes: Planes { unfolded, zeros }, expander, unpacked_bytes } = unpacker;
    *unpacked_bytes += count as u64;
    let width = usize::from(input.byte()?);
    ensure(width <= 8, "numbers are too wide")?;
    let mut outliers = input.clone();
    while input.varint()? != 0 {
        input.varint()?;
    }
    zeros.resize(zeros.len().max(count), 0);
    let mut planes = [&zeros[..count]; 8];
    for (plane, unfolded) in planes.iter_mut().zip(unfolded).take(width) {
        let (bits, stored) = (input.byte()?, input.prefixed()?);
        ensure(matches!(bits, 1 | 2 | 4 | 8), "a plane has an unknown number of bits")?;
        if bits == 8 && stored.len() == count {
            *plane = stored;
            continue;
        }
        let folded = expander.expand(stored, folded_size(count, bits))?;
        unfolded.clear();
        for shift in (0..8).step_by(bits.into()) {
            unfolded.extend(folded.iter().map(|byte| byte >> shift & u8::MAX >> (8 - bits)));
        }
        *plane = &unfolded[..count];
    }

    values.resize(count, 0);
    match width {
        0 => values.fill(0),
        1 => join::<1>(planes, values),
        2 => join::<2>(planes, values),
        3 | 4 => join::<4>(planes, values),
        5 => join::<5>(planes, values),
        _ => join::<8>(planes, values),
    }
    let mut after = 0usize;
    while let gap @ 1.. = outliers.varint32()? as usize {
        after += gap;
        let value = values.get_mut(after - 1).ok_or(DecodeError::Malformed("an outlier lies beyond its list"))?;
        *value |= outliers.varint()?.unbounded_shl(8 * width as u32);
    }
    Ok(if after == 0 { 8 * width as u32 } else { u64::BITS })
}

/// Written so that the compiler vectorises it.
fn join<const WIDTH: usize>(planes: [&[u8]; 8], values: &mut [u64]) {
    let planes: [_; WIDTH] = std::array::from_fn(|rank| &planes[rank][..values.len()]);
    for (at, value) in values.iter_mut().enumerate() {
        let half = |ranks: Range<usize>| ranks.rev().fold(0, |half, rank| half << 8 | u32::from(planes[rank][at]));
        *value = u64::from(half(0..WIDTH.min(4))) | u64::from(half(4..WIDTH)) << 32;
    }
}
