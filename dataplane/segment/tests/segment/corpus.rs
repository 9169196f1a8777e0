//! Random batches, and the segments made from them.

use std::sync::Arc;

use logboom_host::{Disk, Host, MemoryDisk};
use logboom_model::{
    Batch, BatchBuilder, BatchId, Labels, MetadataBuf, Position, Result, Stamp, TenantId, TimeRange, Timestamp,
    WriterId,
};
use logboom_segment::scan::{Batches, Piece, Scan};
use logboom_segment::{Segment, build, merge};

pub const SECOND: i64 = 1_000_000_000;

/// Pieces of lines. Some are long enough for the skip filter, and some join across lines into others.
pub const WORDS: [&[u8]; 9] = [
    b"",
    b"ab",
    b"a",
    b"b",
    b"\n",
    b"\xff\xfe",
    b"error",
    b"upstream timed out while reading",
    b"4bf92f3577b34da6a3ce929d0e0e4736",
];

pub struct Record {
    pub labels: Labels,
    pub position: Position,
    pub line: Vec<u8>,
    pub metadata: MetadataBuf,
}

#[derive(Default)]
pub struct Corpus {
    pub batches: Vec<(Stamp, Batch)>,
    pub records: Vec<Record>,
}

impl Corpus {
    /// All on one day, within 100 seconds, with many equal timestamps. `padding` makes some lines long.
    pub fn random(random: &mut fastrand::Rng, batches: u64, padding: usize) -> Self {
        Self::of_lines(random, batches, |random| {
            let mut line: Vec<u8> =
                (0..random.u8(..4)).flat_map(|_| WORDS[random.usize(..WORDS.len())]).copied().collect();
            line.extend(vec![b'.'; padding * random.usize(..2)]);
            line
        })
    }

    /// The same, with lines from `any_line`.
    pub fn of_lines(
        random: &mut fastrand::Rng,
        batches: u64,
        any_line: impl Fn(&mut fastrand::Rng) -> Vec<u8>,
    ) -> Self {
        let mut corpus = Self::default();
        for sequence in 0..batches {
            let stamp = Stamp {
                arrived: Timestamp(sequence as i64),
                id: BatchId { writer: WriterId(sequence % 2), sequence: sequence / 2 },
            };
            let (mut builder, with_metadata) = (BatchBuilder::default(), random.u8(..4) == 0);
            for index in 0..random.u32(1..40) {
                let labels = [("app", ["a", "b", "c"][random.usize(..3)]), ("zone", ["", "x"][random.usize(..2)])];
                let (labels, timestamp) = (Labels::for_stream(labels).unwrap(), Timestamp(random.i64(0..100) * SECOND));
                let line = any_line(random);
                let mut metadata = MetadataBuf::default();
                if with_metadata && random.bool() {
                    metadata.set("level", ["info", "warn"][random.usize(..2)]);
                }
                builder.push(&labels, timestamp, &line, metadata.as_metadata());
                corpus.records.push(Record { labels, position: Position { timestamp, stamp, index }, line, metadata });
            }
            corpus.batches.push((stamp, builder.finish(TenantId::default()).unwrap()));
        }
        corpus.records.sort_by_key(|record| record.position);
        corpus
    }
}

pub fn segment_bytes(batches: &[(Stamp, Batch)]) -> Vec<u8> {
    build(&TenantId::default(), 0, batches.iter().cloned()).unwrap().remove(0).bytes
}

pub fn open(bytes: &[u8]) -> Result<Arc<Segment>> {
    let file = MemoryDisk::new(0).create("segment")?;
    file.write_at(0, bytes)?;
    Segment::open(file).map(Arc::new)
}

pub fn merged(inputs: &[Arc<Segment>]) -> Arc<Segment> {
    let mut bytes = Vec::new();
    merge(inputs, &[], &mut bytes).unwrap();
    open(&bytes).unwrap()
}

pub fn whole(segment: &Arc<Segment>) -> Vec<Piece> {
    Piece::of_segment(segment, &segment.summary().coverage, false, &Arc::default())
}

pub fn scan(pieces: Vec<Piece>, range: TimeRange) -> Scan {
    Scan {
        tenant: Default::default(),
        host: Host::simulated(0, Timestamp(0)),
        pieces,
        range,
        batches: Batches::All,
        erasures: Vec::new(),
        witness: None,
    }
}
