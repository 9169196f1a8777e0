//! Sets of batches, kept as ranges of sequence numbers.
//!
//! A writer numbers its batches densely, so a day of logs is a handful of ranges, and the set operations that plan
//! queries, hand-overs and repairs cost almost nothing.

use std::fmt;

use crate::codec::{DecodeError, Put, Reader, Wire, ensure};
use crate::{BatchId, WriterId};

/// The sequences `first..=last` of one writer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Span {
    writer: WriterId,
    first: u64,
    last: u64,
}

impl Span {
    fn first_id(self) -> BatchId {
        BatchId { writer: self.writer, sequence: self.first }
    }

    fn last_id(self) -> BatchId {
        BatchId { writer: self.writer, sequence: self.last }
    }

    /// Whether `next`, which starts no earlier, overlaps or touches this span.
    fn reaches(self, next: Self) -> bool {
        self.writer == next.writer && next.first <= self.last.saturating_add(1)
    }
}

/// A set of one tenant's batches. Its spans are sorted and never touch, so equal sets are equal values.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Coverage(Vec<Span>);

impl Coverage {
    /// Whether the set has no batch.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many batches the set has.
    pub fn len(&self) -> u64 {
        self.0.iter().fold(0, |sum, span| sum.saturating_add(span.last - span.first).saturating_add(1))
    }

    /// Whether `id` is in the set.
    pub fn contains(&self, id: BatchId) -> bool {
        let at = self.0.partition_point(|span| span.last_id() < id);
        self.0.get(at).is_some_and(|span| span.first_id() <= id)
    }

    /// Whether every batch of `other` is in the set.
    pub fn covers(&self, other: &Self) -> bool {
        other.0.iter().all(|wanted| {
            self.overlapping(*wanted).first().is_some_and(|span| span.first <= wanted.first && wanted.last <= span.last)
        })
    }

    /// Whether some batch is in both sets.
    pub fn overlaps(&self, other: &Self) -> bool {
        other.0.iter().any(|span| !self.overlapping(*span).is_empty())
    }

    /// Adds one batch.
    pub fn insert(&mut self, id: BatchId) {
        let new = Span { writer: id.writer, first: id.sequence, last: id.sequence };
        let mut at = self.0.partition_point(|span| span.first_id() <= id);
        if at > 0 && self.0[at - 1].reaches(new) {
            at -= 1;
            self.0[at].last = self.0[at].last.max(new.last);
        } else {
            self.0.insert(at, new);
        }
        if self.0.get(at + 1).is_some_and(|next| self.0[at].reaches(*next)) {
            self.0[at].last = self.0.remove(at + 1).last;
        }
    }

    /// Adds all of `other`.
    pub fn add(&mut self, other: &Self) {
        self.0.extend_from_slice(&other.0);
        self.normalise();
    }

    /// The batches of this set that are not in `other`.
    #[must_use]
    pub fn minus(&self, other: &Self) -> Self {
        let mut left = Vec::new();
        for &span in &self.0 {
            let mut first = Some(span.first);
            for hole in other.overlapping(span) {
                if let Some(first) = first.filter(|first| *first < hole.first) {
                    left.push(Span { first, last: hole.first - 1, ..span });
                }
                first = hole.last.checked_add(1);
            }
            left.extend(first.filter(|first| *first <= span.last).map(|first| Span { first, ..span }));
        }
        Self(left)
    }

    /// The batches that are in both sets.
    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        let clip = |a: Span, b: &Span| Span { first: a.first.max(b.first), last: a.last.min(b.last), ..a };
        Self(self.0.iter().flat_map(|&a| other.overlapping(a).iter().map(move |b| clip(a, b))).collect())
    }

    /// Keeps only the batches of writers that `other` also names.
    pub fn retain_writers_of(&mut self, other: &Self) {
        self.0.retain(|span| !other.overlapping(Span { first: 0, last: u64::MAX, ..*span }).is_empty());
    }

    fn overlapping(&self, with: Span) -> &[Span] {
        let from = self.0.partition_point(|span| span.last_id() < with.first_id());
        let to = self.0.partition_point(|span| span.first_id() <= with.last_id());
        &self.0[from..to]
    }

    fn normalise(&mut self) {
        self.0.sort_by_key(|span| span.first_id());
        self.0.dedup_by(|next, kept| {
            let joins = kept.reaches(*next);
            if joins {
                kept.last = kept.last.max(next.last);
            }
            joins
        });
    }

    fn from_spans(spans: impl Iterator<Item = Span>) -> Self {
        let mut set = Self(spans.collect());
        set.normalise();
        set
    }
}

impl FromIterator<BatchId> for Coverage {
    fn from_iter<I: IntoIterator<Item = BatchId>>(ids: I) -> Self {
        Self::from_spans(ids.into_iter().map(|id| Span { writer: id.writer, first: id.sequence, last: id.sequence }))
    }
}

/// The union.
impl<'a> FromIterator<&'a Coverage> for Coverage {
    fn from_iter<I: IntoIterator<Item = &'a Coverage>>(sets: I) -> Self {
        Self::from_spans(sets.into_iter().flat_map(|set| set.0.iter().copied()))
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let spans: Vec<_> = self.0.iter().map(|span| format!("{}-{}", span.first_id(), span.last)).collect();
        write!(f, "[{}]", spans.join(" "))
    }
}

impl fmt::Debug for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Wire for Coverage {
    fn put(&self, out: &mut Vec<u8>) {
        let writers = || self.0.chunk_by(|a, b| a.writer == b.writer);
        out.put_len(writers().count());
        for spans in writers() {
            out.put_fixed64(spans[0].writer.0);
            out.put_len(spans.len());
            let mut previous = 0;
            for span in spans {
                out.put_varint(span.first - previous);
                out.put_varint(span.last - span.first);
                previous = span.last;
            }
        }
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let mut spans = Vec::new();
        for _ in 0..input.count()? {
            let writer = WriterId(input.fixed64()?);
            let mut previous = 0u64;
            for _ in 0..input.count()? {
                let first = previous.wrapping_add(input.varint()?);
                let last = first.wrapping_add(input.varint()?);
                ensure(previous <= first && first <= last, "a sequence range overflows")?;
                spans.push(Span { writer, first, last });
                previous = last;
            }
        }
        Ok(Self::from_spans(spans.into_iter()))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn any_ids() -> impl Strategy<Value = Vec<BatchId>> {
        let sequence = prop_oneof![4 => 0..12u64, 1 => u64::MAX - 2..=u64::MAX];
        let id = (0..3u64, sequence).prop_map(|(writer, sequence)| BatchId { writer: WriterId(writer), sequence });
        prop::collection::vec(id, 0..30)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn ranges_behave_as_plain_sets(a in any_ids(), b in any_ids()) {
            let (set_a, set_b): (BTreeSet<_>, BTreeSet<_>) = (a.iter().copied().collect(), b.iter().copied().collect());
            let mut left = Coverage::default();
            a.iter().for_each(|id| left.insert(*id));
            let right: Coverage = b.iter().copied().collect();

            prop_assert_eq!(&left, &a.iter().copied().collect());
            prop_assert_eq!(left.len(), set_a.len() as u64);
            prop_assert!(b.iter().all(|id| left.contains(*id) == set_a.contains(id)));
            prop_assert_eq!(left.covers(&right), set_a.is_superset(&set_b));
            prop_assert_eq!(left.overlaps(&right), !set_a.is_disjoint(&set_b));
            prop_assert_eq!(left.minus(&right), set_a.difference(&set_b).copied().collect());
            prop_assert_eq!(left.intersection(&right), set_a.intersection(&set_b).copied().collect());
            prop_assert_eq!(Coverage::from_wire(&left.to_wire()), Ok(left.clone()));
            left.add(&right);
            prop_assert!(left.covers(&right));
            prop_assert_eq!(left, set_a.union(&set_b).copied().collect());
        }

        #[test]
        fn whatever_decodes_is_canonical(bytes in prop::collection::vec(0..4u8, 0..40)) {
            if let Ok(set) = Coverage::read(&mut Reader::new(&bytes)) {
                prop_assert_eq!(Coverage::from_wire(&set.to_wire()), Ok(set));
            }
        }
    }
}
