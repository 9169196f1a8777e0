//! Lists of numbers, made small: a transform leaves small residuals, which are stored as [planes].
//!
//! ```text
//! numbers = OFFSET least scale planes | DELTA first planes | REPEATS count numbers ids
//! ids     = DIRECT planes | RECENT planes
//! ```

use std::io;

use foldhash::{HashMap, HashMapExt};
use logboom_model::codec::{DecodeError, Put, Reader, ensure};

use crate::packing::{Packer, Unpacker};
use crate::planes;

/// Each value is the least one plus a multiple of a scale.
const OFFSET: u8 = 0;
/// Each value is a step from the one before.
const DELTA: u8 = 1;
/// Each value is one of a few.
const REPEATS: u8 = 2;

const DIRECT: u8 = 0;
/// 0 is a new id; any other says how many new ids ago this one came.
const RECENT: u8 = 1;

/// A transform is chosen on this many values.
const SAMPLE: usize = 192;

/// Clocks often tick in one of these, and timestamps are nanoseconds.
const SCALES: [u64; 3] = [1_000_000_000, 1_000_000, 1_000];

/// Writes lists of numbers, reusing its memory.
pub(crate) struct NumberWriter {
    pub packer: Packer,
    residuals: Vec<u64>,
    plane: Vec<u8>,
    seen: HashMap<u64, u64>,
}

fn bits(value: u64) -> usize {
    (u64::BITS - value.leading_zeros()) as usize
}

fn step(from: u64, to: u64) -> u64 {
    let step = to.wrapping_sub(from) as i64;
    ((step << 1) ^ (step >> 63)) as u64
}

impl NumberWriter {
    pub fn new() -> io::Result<Self> {
        Ok(Self { packer: Packer::new()?, residuals: Vec::new(), plane: Vec::new(), seen: HashMap::new() })
    }

    /// Appends `values`, but not their count.
    pub fn put(&mut self, values: &[u64], out: &mut Vec<u8>) -> io::Result<()> {
        let sample = &values[..values.len().min(SAMPLE)];
        let (_, cost) = plain_transform(sample);
        // A byte's plane finds its own repeats.
        if cost > 6 * sample.len() || sample.iter().any(|value| value.abs_diff(sample[0]) > 0xff) {
            self.seen.clear();
            self.seen.extend(sample.iter().map(|value| (*value, 0)));
            let distinct = self.seen.len();
            if cost * distinct / sample.len() + sample.len() * bits(distinct as u64) < cost || distinct <= 16 {
                return self.put_repeats(values, out);
            }
        }
        self.put_plain(values, out)
    }

    /// As [`Self::put`], for values that are known to follow no pattern.
    pub fn put_offsets(&mut self, values: &[u64], out: &mut Vec<u8>) -> io::Result<()> {
        let least = values.iter().copied().min().unwrap_or(0);
        self.residuals.clear();
        self.residuals.extend(values.iter().map(|value| value - least));
        let divides = |scale: &u64| self.residuals.iter().all(|residual| residual.is_multiple_of(*scale));
        let scale = if values.iter().all(|value| *value == least) { None } else { SCALES.into_iter().find(divides) };
        if let Some(scale) = scale {
            self.residuals.iter_mut().for_each(|residual| *residual /= scale);
        }
        out.push(OFFSET);
        out.put_varint(least);
        out.put_varint(scale.unwrap_or(1));
        self.put_planes(out)
    }

    /// Appends ids that were given out in order, from 0, as their values first appeared.
    pub fn put_ids(&mut self, ids: &[u64], distinct: usize, out: &mut Vec<u8>) -> io::Result<()> {
        self.residuals.clear();
        let mut kind = DIRECT;
        if distinct > 256 {
            let mut next = 0;
            self.residuals.extend(ids.iter().map(|&id| {
                let age = next - id;
                next += u64::from(age == 0);
                age
            }));
            let cost = |values: &[u64]| values.iter().map(|value| bits(*value)).sum::<usize>();
            kind = if cost(&self.residuals) < cost(ids) { RECENT } else { DIRECT };
        }
        if kind == DIRECT {
            ids.clone_into(&mut self.residuals);
        }
        out.push(kind);
        self.put_planes(out)
    }

    fn put_plain(&mut self, values: &[u64], out: &mut Vec<u8>) -> io::Result<()> {
        if plain_transform(&values[..values.len().min(SAMPLE)]).0 == OFFSET {
            return self.put_offsets(values, out);
        }
        out.push(DELTA);
        out.put_varint(values[0]);
        self.residuals.clear();
        self.residuals.push(0);
        self.residuals.extend(values.iter().zip(&values[1..]).map(|(from, to)| step(*from, *to)));
        self.put_planes(out)
    }

    fn put_repeats(&mut self, values: &[u64], out: &mut Vec<u8>) -> io::Result<()> {
        let mut distinct = Vec::new();
        self.seen.clear();
        let id_of = |&value: &u64| {
            *self.seen.entry(value).or_insert_with(|| {
                distinct.push(value);
                distinct.len() as u64 - 1
            })
        };
        let ids: Vec<_> = values.iter().map(id_of).collect();
        out.push(REPEATS);
        out.put_len(distinct.len());
        self.put_plain(&distinct, out)?;
        self.put_ids(&ids, distinct.len(), out)
    }

    fn put_planes(&mut self, out: &mut Vec<u8>) -> io::Result<()> {
        planes::put(&self.residuals, &mut self.packer, &mut self.plane, out)
    }
}

/// The better of [`OFFSET`] and [`DELTA`], and the bits that it leaves.
fn plain_transform(sample: &[u64]) -> (u8, usize) {
    let least = sample.iter().copied().min().unwrap_or(0);
    let offsets: usize = sample.iter().map(|value| bits(value - least)).sum();
    let steps: usize = sample.array_windows().map(|[from, to]| bits(step(*from, *to))).sum();
    if steps + sample.len() < offsets { (DELTA, steps) } else { (OFFSET, offsets) }
}

/// Replaces `values` by `count` that were written with [`NumberWriter::put`]. The caller vouches for the count.
pub(crate) fn read(
    input: &mut Reader<'_>,
    count: usize,
    unpacker: &mut Unpacker,
    values: &mut Vec<u64>,
) -> Result<(), DecodeError> {
    if input.rest().first() != Some(&REPEATS) {
        return read_plain(input, count, unpacker, values);
    }
    input.byte()?;
    let (distinct, mut few) = (input.varint32()? as usize, Vec::new());
    ensure(distinct <= count, "a list has too many distinct numbers")?;
    read_plain(input, distinct, unpacker, &mut few)?;
    read_ids(input, count, distinct, unpacker, values)?;
    let few = few.as_slice();
    values.iter_mut().for_each(|value| *value = few[*value as usize]);
    Ok(())
}

/// As [`read`], for [`NumberWriter::put_ids`]. Every id is below `distinct`.
pub(crate) fn read_ids(
    input: &mut Reader<'_>,
    count: usize,
    distinct: usize,
    unpacker: &mut Unpacker,
    ids: &mut Vec<u64>,
) -> Result<(), DecodeError> {
    let kind = input.byte()?;
    ensure(kind == DIRECT || kind == RECENT, "a list of ids is of an unknown kind")?;
    let bits = planes::read(input, count, unpacker, ids)?;
    if kind == DIRECT && bits < u64::BITS && 1 << bits <= distinct as u64 {
        return Ok(());
    }
    if kind == RECENT {
        let mut next = 0u64;
        for id in ids.iter_mut() {
            (*id, next) = (next.wrapping_sub(*id), next + u64::from(*id == 0));
        }
    }
    // The top bit is set by an id that is too large, either way. Unlike a comparison, this is vectorised everywhere.
    let last = (distinct as u64).wrapping_sub(1);
    ensure(ids.iter().fold(0, |all, id| all | id | last.wrapping_sub(*id)) >> 63 == 0, "an id is out of range")
}

fn read_plain(
    input: &mut Reader<'_>,
    count: usize,
    unpacker: &mut Unpacker,
    values: &mut Vec<u64>,
) -> Result<(), DecodeError> {
    let (kind, mut base) = (input.byte()?, input.varint()?);
    ensure(kind == OFFSET || kind == DELTA, "a list of numbers is of an unknown kind")?;
    let scale = if kind == OFFSET { input.varint()? } else { 1 };
    planes::read(input, count, unpacker, values)?;
    if kind == DELTA {
        for value in values {
            base = base.wrapping_add((*value >> 1) ^ (*value & 1).wrapping_neg());
            *value = base;
        }
    } else if scale != 1 {
        values.iter_mut().for_each(|value| *value = base.wrapping_add(value.wrapping_mul(scale)));
    } else if base != 0 {
        values.iter_mut().for_each(|value| *value = base.wrapping_add(*value));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn stored_size(values: &[u64]) -> usize {
        let (mut bytes, mut read_back) = (Vec::new(), Vec::new());
        NumberWriter::new().unwrap().put(values, &mut bytes).unwrap();
        let mut input = Reader::new(&bytes);
        read(&mut input, values.len(), &mut Unpacker::default(), &mut read_back).unwrap();
        assert_eq!((&read_back[..], input.finish()), (values, Ok(())));
        bytes.len()
    }

    #[test]
    fn each_kind_of_list_comes_back_and_takes_about_its_entropy() {
        type Kind = (&'static str, fn(&mut Rng, u64) -> u64, usize);
        let kinds: [Kind; 8] = [
            ("constant", |_, _| u64::MAX, 1),
            ("counter", |_, at| (1 << 60) + at, 1),
            ("clock", |random, at| at * 1000 + random.u64(..100), 13),
            ("milliseconds", |random, _| random.u64(..256) * 1_000_000, 9),
            ("statuses", |random, _| [200, 404, 500, 1 << 50][random.usize(..4)], 4),
            ("requests", |_, at| (at / 4).wrapping_mul(0x9e37_79b9_7f4a_7c15), 18),
            ("outliers", |random, at| if at % 500 == 7 { u64::MAX } else { random.u64(..16) }, 5),
            ("random", |random, _| random.u64(..), 65),
        ];
        for (name, value, bits_each) in kinds {
            let mut random = Rng::with_seed(1);
            let values: Vec<_> = (0..4000).map(|at| value(&mut random, at)).collect();
            assert!(stored_size(&values) * 8 <= bits_each * 4000, "{name}: {} bytes", stored_size(&values));
            for count in [0, 1, 2, 17, 300] {
                stored_size(&values[..count]);
            }
        }
    }
}
