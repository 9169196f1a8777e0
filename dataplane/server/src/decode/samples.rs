//! Random pushes, and a sink that keeps what it is given, for the decoders' tests.

use std::collections::BTreeMap;

use logboom_model::{Labels, MetadataBuf, Result, Timestamp};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::Sink;

pub type PairMap = BTreeMap<String, String>;
pub type SampleStream = (PairMap, Vec<(i64, String, PairMap)>);

#[derive(Debug, PartialEq)]
pub struct Entry {
    pub labels: Labels,
    pub timestamp: Timestamp,
    pub line: Vec<u8>,
    pub metadata: Labels,
}

pub fn seeded() -> ProptestConfig {
    ProptestConfig { cases: 128, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

pub fn collect(decode: impl FnOnce(&mut dyn Sink) -> Result<()>) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    decode(&mut |labels: &Labels, timestamp, line: &[u8], metadata: &MetadataBuf| {
        let metadata = metadata.as_metadata().iter().collect();
        entries.push(Entry { labels: labels.clone(), timestamp, line: line.to_vec(), metadata });
    })?;
    Ok(entries)
}

pub fn any_pairs() -> impl Strategy<Value = PairMap> {
    btree_map("[a-z_][a-z0-9]{0,3}", "(?s).{1,6}", 0..3)
}

pub fn any_streams() -> impl Strategy<Value = Vec<SampleStream>> {
    vec((any_pairs(), vec((any::<i64>(), "(?s).{0,12}", any_pairs()), 0..4)), 0..3)
}

pub fn entries_of(streams: &[SampleStream]) -> Vec<Entry> {
    let entries = streams.iter().flat_map(|(labels, entries)| {
        entries.iter().map(|(nanos, line, metadata)| Entry {
            labels: labels.clone().into_iter().collect(),
            timestamp: Timestamp(*nanos),
            line: line.clone().into_bytes(),
            metadata: metadata.clone().into_iter().collect(),
        })
    });
    entries.collect()
}

/// A way to spoil a valid body: some bytes overwritten, and the end cut off.
#[derive(Debug)]
pub struct Damage(Vec<(prop::sample::Index, u8)>, prop::sample::Index);

impl Damage {
    pub fn any() -> impl Strategy<Value = Self> {
        (vec(any::<(prop::sample::Index, u8)>(), 0..4), any::<prop::sample::Index>()).prop_map(|(a, b)| Self(a, b))
    }

    pub fn apply(&self, mut body: Vec<u8>) -> Vec<u8> {
        body.push(0);
        for (at, byte) in &self.0 {
            *at.get_mut(&mut body) = *byte;
        }
        body.truncate(self.1.index(body.len() * 2));
        body
    }
}
