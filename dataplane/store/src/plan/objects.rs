//! Which objects of a partition are still needed.
//!
//! Every object has a rank that follows from the object alone, so all stores agree on it at all times. An object is
//! removed only in favour of those that outrank it. So two stores never remove two objects in favour of each other,
//! however stale what they know.

use std::cmp::Reverse;

use logboom_model::Coverage;
use logboom_model::codec::{DecodeError, Put, Reader, Wire};
use logboom_segment::Summary;

/// Names one upload. No name is used twice, so no object is ever overwritten.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ObjectId {
    /// Above that of every object which this one is meant to replace.
    pub generation: u32,
    pub random: u64,
}

impl Wire for ObjectId {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_varint(self.generation.into());
        out.put_fixed64(self.random);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self { generation: input.varint32()?, random: input.fixed64()? })
    }
}

/// A segment in the bucket.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Shipment {
    pub object: ObjectId,
    pub summary: Summary,
}

impl Shipment {
    /// The best sorts first.
    pub fn rank(&self) -> impl Ord + use<> {
        (Reverse(self.object.generation), Reverse(self.summary.coverage.len()), self.object.random)
    }
}

impl Wire for Shipment {
    fn put(&self, out: &mut Vec<u8>) {
        self.object.put(out);
        self.summary.put(out);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self { object: Wire::read(input)?, summary: Wire::read(input)? })
    }
}

/// Splits objects into those that are needed, and those that reliable ones of a higher rank cover.
pub(crate) fn split_superseded<T>(mut all: Vec<T>, describe: impl Fn(&T) -> (&Shipment, bool)) -> (Vec<T>, Vec<T>) {
    all.sort_by_cached_key(|object| describe(object).0.rank());
    let mut covered = Coverage::default();
    all.into_iter().partition(|object| {
        let (shipment, is_reliable) = describe(object);
        let is_needed = !covered.covers(&shipment.summary.coverage);
        if is_reliable {
            covered.add(&shipment.summary.coverage);
        }
        is_needed
    })
}

#[cfg(test)]
pub(crate) mod tests {
    use std::ops::Range;

    use super::*;
    use crate::plan::tests::segment;

    pub fn shipment(generation: u32, random: u64, sequences: Range<u64>) -> Shipment {
        Shipment { object: ObjectId { generation, random }, summary: segment(sequences, 1) }
    }

    #[test]
    fn an_object_gives_way_only_to_reliable_ones_that_outrank_it() {
        for (objects, want) in [
            (vec![(0, 0..4, true), (0, 0..4, true)], vec![1]),
            (vec![(0, 0..4, true), (1, 0..4, true)], vec![0]),
            (vec![(0, 0..2, true), (0, 0..4, true), (0, 3..5, true)], vec![0]),
            (vec![(0, 0..4, false), (1, 0..2, true), (1, 2..4, true)], vec![0]),
            (vec![(0, 0..4, true), (1, 0..4, false)], vec![]),
        ] {
            let all =
                (0..).zip(&objects).map(|(at, (generation, of, sure))| (shipment(*generation, at, of.clone()), *sure));
            let (_, superseded) = split_superseded(all.collect(), |(shipment, sure)| (shipment, *sure));
            assert_eq!(Vec::from_iter(superseded.iter().map(|(it, _)| it.object.random)), want, "{objects:?}");
        }
    }
}
