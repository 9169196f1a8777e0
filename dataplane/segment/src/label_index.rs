//! The streams of a part. Each distinct pair is stored once, so a matcher runs once for each value of its label.

use std::collections::BTreeMap;
use std::ops::Range;

use logboom_logql::Selector;
use logboom_model::codec::{DecodeError, Put, Reader, ensure};
use logboom_model::{CHECKPOINT_LABEL, Labels};

/// Whether a query with `selector` reads a stream. Agents' checkpoints are no logs, and show only when asked for.
pub fn selects(selector: &Selector, labels: &Labels) -> bool {
    let is_checkpoint = || labels.get(CHECKPOINT_LABEL).is_some();
    selector.matches(labels) && (!is_checkpoint() || sees_checkpoints(selector))
}

fn sees_checkpoints(selector: &Selector) -> bool {
    selector.matchers().iter().any(|matcher| matcher.name() == CHECKPOINT_LABEL)
}

const NO_STREAMS: Range<u32> = 0..0;

fn hull(a: &Range<u32>, b: &Range<u32>) -> Range<u32> {
    if a.is_empty() { b.clone() } else { a.start.min(b.start)..a.end.max(b.end) }
}

#[derive(Debug, Default)]
pub(crate) struct LabelIndex {
    /// The names and values, end to end.
    text: String,
    /// Sorted by name, as places in `text`.
    pairs: Vec<(Range<u32>, Range<u32>)>,
    /// For each pair, from the first stream that has it to the last.
    reach: Vec<Range<u32>>,
    /// Each stream's pairs, stream after stream.
    members: Vec<u32>,
    /// Where each stream ends in `members`.
    ends: Vec<u32>,
}

/// What a matcher makes of each value of its label.
struct Test {
    /// The first pair that has the label.
    first: usize,
    verdicts: Vec<bool>,
    when_absent: bool,
}

/// The streams of a part that a query [`selects`].
pub(crate) struct Selection<'a> {
    index: &'a LabelIndex,
    tests: Vec<Test>,
    /// Encloses them all. Streams are sorted, so for the labels that come first it is tight.
    reach: Range<u32>,
}

impl Selection<'_> {
    pub fn may_have_any(&self, streams: &Range<u32>) -> bool {
        self.reach.start < streams.end && streams.start < self.reach.end
    }

    pub fn has(&self, stream: u32) -> bool {
        if !self.reach.contains(&stream) {
            return false;
        }
        let pairs = self.index.members_of(stream);
        self.tests.iter().all(|test| {
            let verdict = |pair: &u32| test.verdicts.get((*pair as usize).wrapping_sub(test.first)).copied();
            pairs.iter().find_map(verdict).unwrap_or(test.when_absent)
        })
    }
}

impl LabelIndex {
    /// Appends the stored form of `streams`, which keep their order.
    pub fn put<'a>(streams: impl ExactSizeIterator<Item = &'a Labels> + Clone, out: &mut Vec<u8>) {
        let mut pairs: BTreeMap<_, usize> = streams.clone().flat_map(Labels::iter).map(|pair| (pair, 0)).collect();
        out.put_len(pairs.len());
        for (ordinal, ((name, value), slot)) in pairs.iter_mut().enumerate() {
            *slot = ordinal;
            out.put_prefixed(name.as_bytes());
            out.put_prefixed(value.as_bytes());
        }
        out.put_len(streams.len());
        for labels in streams {
            out.put_len(labels.len());
            labels.iter().for_each(|pair| out.put_len(pairs[&pair]));
        }
    }

    pub fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let mut index = Self::default();
        let mut last_name = 0..0;
        for _ in 0..input.count()? {
            let name = input.text()?;
            if name != index.slice(&last_name) {
                ensure(name > index.slice(&last_name), "labels are out of order")?;
                last_name = index.append(name);
            }
            let value = index.append(input.text()?);
            index.pairs.push((last_name.clone(), value));
        }
        index.reach.resize(index.pairs.len(), NO_STREAMS);
        for stream in 0..input.count()? as u32 {
            let mut name_before = None;
            for _ in 0..input.count()? {
                let pair = input.varint32()? as usize;
                ensure(pair < index.pairs.len(), "a stream names an unknown label")?;
                let name = Some(index.pairs[pair].0.start);
                ensure(std::mem::replace(&mut name_before, name) < name, "a stream's labels are out of order")?;
                index.reach[pair] = hull(&index.reach[pair], &(stream..stream + 1));
                index.members.push(pair as u32);
            }
            index.ends.push(index.members.len() as u32);
        }
        Ok(index)
    }

    pub fn streams(&self) -> usize {
        self.ends.len()
    }

    pub fn labels(&self, stream: u32, scratch: &mut String) -> Labels {
        let pairs = self.members_of(stream).iter().map(|pair| &self.pairs[*pair as usize]);
        Labels::from_sorted(pairs.map(|(name, value)| (self.slice(name), self.slice(value))), scratch)
    }

    /// Runs the matchers of `selector` on the values of their labels.
    pub fn select(&self, selector: &Selector) -> Selection<'_> {
        let test = |name: &str, matches: &dyn Fn(&str) -> bool| {
            let first = self.pairs.partition_point(|(known, _)| self.slice(known) < name);
            let values = self.pairs[first..].iter().take_while(|(known, _)| self.slice(known) == name);
            let verdicts = values.map(|(_, value)| matches(self.slice(value))).collect();
            Test { first, verdicts, when_absent: matches("") }
        };
        let tests = selector.matchers().iter().map(|matcher| test(matcher.name(), &|value| matcher.matches(value)));
        let hide_checkpoints = (!sees_checkpoints(selector)).then(|| test(CHECKPOINT_LABEL, &str::is_empty));
        let mut tests: Vec<_> = tests.chain(hide_checkpoints).collect();
        tests.retain(|test| !(test.verdicts.is_empty() && test.when_absent));
        let reach_of = |test: &Test| {
            let passed = self.reach[test.first..].iter().zip(&test.verdicts).filter(|(_, passes)| **passes);
            passed.fold(NO_STREAMS, |all, (reach, _)| hull(&all, reach))
        };
        let reaches = tests.iter().filter(|test| !test.when_absent).map(reach_of);
        let reach = reaches.fold(0..u32::MAX, |all, it| all.start.max(it.start)..all.end.min(it.end));
        Selection { index: self, tests, reach }
    }

    pub fn memory_bytes(&self) -> usize {
        let pairs = size_of_val(&*self.pairs) + size_of_val(&*self.reach);
        self.text.len() + pairs + size_of_val(&*self.members) + size_of_val(&*self.ends)
    }

    fn members_of(&self, stream: u32) -> &[u32] {
        let start = stream.checked_sub(1).map_or(0, |before| self.ends[before as usize]);
        &self.members[start as usize..self.ends[stream as usize] as usize]
    }

    fn append(&mut self, text: &str) -> Range<u32> {
        self.text.push_str(text);
        (self.text.len() - text.len()) as u32..self.text.len() as u32
    }

    #[inline]
    fn slice(&self, place: &Range<u32>) -> &str {
        &self.text[place.start as usize..place.end as usize]
    }
}
