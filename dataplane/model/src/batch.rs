//! A push in the form that ingesters log, replicate and hand over: encoded once, the same bytes everywhere.
//!
//! ```text
//! version | tenant | runs | lz4(timestamps, lengths, metadata) | lz4(some lines)...
//! ```
//! The runs come first and uncompressed, so a selector can pass over a batch without unpacking it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::codec::{DecodeError, Put, Reader, Wire, ensure};
use crate::{Column, Labels, Metadata, TenantId, TimeRange, Timestamp};

const VERSION: u8 = 1;

/// No lz4 block grows by more than this, so a stated size above it is a lie and gets no allocation.
const LZ4_MAX_RATIO: usize = 256;

/// Lines are compressed this many bytes at a time, while they are in the processor's cache. lz4 looks no further back.
const CHUNK_BYTES: usize = 0xfff0;

/// Consecutive entries of one stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Run {
    /// The stream.
    pub labels: Labels,
    /// The entries' indexes.
    pub rows: Range<usize>,
    /// Encloses the entries' timestamps.
    pub time: TimeRange,
    /// The size of the entries' lines.
    pub line_bytes: u64,
}

/// Entries as columns.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Entries {
    /// Each entry's time.
    pub timestamps: Vec<Timestamp>,
    /// Each entry's line.
    pub lines: Column,
    /// Each entry's [`Metadata`].
    pub metadata: Column,
}

impl Entries {
    /// Appends an entry.
    #[inline]
    pub fn push(&mut self, timestamp: Timestamp, line: &[u8], metadata: Metadata<'_>) {
        self.timestamps.push(timestamp);
        self.lines.push(line);
        self.metadata.push(metadata.0);
    }

    /// Removes all entries and keeps the memory.
    pub fn clear(&mut self) {
        self.timestamps.clear();
        self.lines.clear();
        self.metadata.clear();
    }
}

/// Collects the entries of one push.
#[derive(Debug, Default)]
pub struct BatchBuilder {
    runs: Vec<Run>,
    rows: usize,
    last_timestamp: Timestamp,
    /// The stored forms.
    timestamps: Vec<u8>,
    line_lengths: Vec<u8>,
    metadata: Column,
    packed_lines: Vec<u8>,
    /// Lines that do not yet fill a chunk.
    chunk: Vec<u8>,
    spare: Vec<u8>,
}

impl BatchBuilder {
    /// Appends an entry. Its timestamp must be below [`Timestamp::MAX`].
    #[inline]
    pub fn push(&mut self, labels: &Labels, timestamp: Timestamp, mut line: &[u8], metadata: Metadata<'_>) {
        let row = self.rows;
        if self.runs.last().is_none_or(|run| !run.labels.same_as(labels)) {
            self.runs.push(Run { labels: labels.clone(), rows: row..row, time: TimeRange::EMPTY, line_bytes: 0 });
        }
        let run = self.runs.last_mut().expect("a run was just ensured");
        run.rows.end += 1;
        run.time.include(timestamp);
        run.line_bytes += line.len() as u64;
        self.rows += 1;
        self.timestamps.put_signed(timestamp.0.wrapping_sub(std::mem::replace(&mut self.last_timestamp, timestamp).0));
        self.line_lengths.put_len(line.len());
        self.metadata.push(metadata.0);
        while let Some(filling) = line.split_off(..CHUNK_BYTES - self.chunk.len()) {
            self.chunk.extend_from_slice(filling);
            self.pack_chunk();
        }
        self.chunk.extend_from_slice(line);
    }

    fn pack_chunk(&mut self) {
        self.spare.resize(lz4_flex::block::get_maximum_output_size(self.chunk.len()), 0);
        let size = lz4_flex::block::compress_into(&self.chunk, &mut self.spare).expect("there is room for the worst");
        self.packed_lines.put_prefixed(&self.spare[..size]);
        self.chunk.clear();
    }

    /// Encodes the entries, if there are any.
    pub fn finish(mut self, tenant: TenantId) -> Option<Batch> {
        if !self.chunk.is_empty() {
            self.pack_chunk();
        }
        let Self { runs, timestamps: mut details, line_lengths, metadata, packed_lines, .. } = self;
        if runs.is_empty() {
            return None;
        }
        let mut out = vec![VERSION];
        tenant.put(&mut out);
        out.put_len(runs.len());
        for run in &runs {
            run.labels.put(&mut out);
            out.put_len(run.rows.len());
            run.time.put(&mut out);
            out.put_varint(run.line_bytes);
        }
        let columns_at = out.len();

        details.reserve_exact(line_lengths.len() + 3 * metadata.len() + metadata.bytes().len());
        details.extend_from_slice(&line_lengths);
        metadata.put_lengths(&mut details);
        details.extend_from_slice(metadata.bytes());
        out.put_len(details.len());
        out.put_prefixed(&lz4_flex::block::compress(&details));
        out.reserve_exact(packed_lines.len());
        out.extend_from_slice(&packed_lines);
        Some(Batch { tenant, runs: runs.into(), columns_at, bytes: out.into() })
    }
}

/// The entries of one push, encoded. Cheap to clone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Batch {
    tenant: TenantId,
    runs: Arc<[Run]>,
    columns_at: usize,
    bytes: Bytes,
}

impl Batch {
    /// Reads the tenant and the runs, and leaves the entries packed.
    pub fn decode(bytes: Bytes) -> Result<Self, DecodeError> {
        let mut input = Reader::new(&bytes);
        input.version("a batch", VERSION)?;
        let tenant = TenantId::read(&mut input)?;
        let mut end = 0;
        let runs = input.list(|input| {
            let labels = Labels::read(input)?;
            let start = end;
            end += input.varint32()? as usize;
            let time = TimeRange::read(input)?;
            ensure(start < end && !time.is_empty(), "a batch has an empty run")?;
            Ok(Run { labels, rows: start..end, time, line_bytes: input.varint32()?.into() })
        })?;
        ensure(!runs.is_empty(), "a batch is empty")?;
        Ok(Self { tenant, runs: runs.into(), columns_at: bytes.len() - input.rest().len(), bytes })
    }

    /// The encoded form.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// Whose entries these are.
    pub fn tenant(&self) -> &TenantId {
        &self.tenant
    }

    /// The streams, in the order that they were sent. A stream may have several runs.
    pub fn runs(&self) -> &[Run] {
        &self.runs
    }

    /// How many entries there are.
    pub fn rows(&self) -> usize {
        self.runs.last().map_or(0, |run| run.rows.end)
    }

    /// The size of all lines.
    pub fn line_bytes(&self) -> u64 {
        self.runs.iter().map(|run| run.line_bytes).sum()
    }

    /// Encloses all timestamps.
    pub fn time(&self) -> TimeRange {
        self.runs.iter().fold(TimeRange::EMPTY, |all, run| all.hull(run.time))
    }

    /// Unpacks the entries into `entries`, whose memory is reused.
    pub fn unpack(&self, entries: &mut Entries) -> Result<(), DecodeError> {
        let rows = self.rows();
        let mut input = Reader::new(&self.bytes[self.columns_at..]);
        let mut details = Vec::new();
        let size = input.varint32()? as usize;
        let packed = input.prefixed()?;
        make_room(packed, size, &mut details)?;
        decompress(packed, &mut details)?;
        ensure(rows <= size, "a batch has too few timestamps")?;

        let mut details = Reader::new(&details);
        entries.timestamps.clear();
        entries.timestamps.reserve(rows);
        let mut previous = 0i64;
        for run in self.runs() {
            for _ in run.rows.clone() {
                previous = previous.wrapping_add(details.signed()?);
                ensure(run.time.contains(Timestamp(previous)), "a timestamp lies outside its run")?;
                entries.timestamps.push(Timestamp(previous));
            }
        }
        entries.lines.load(rows, &mut details, |size, lines| {
            make_room(input.rest(), size, lines)?;
            lines.chunks_mut(CHUNK_BYTES).try_for_each(|chunk| decompress(input.prefixed()?, chunk))
        })?;
        entries.metadata.load_rest(rows, details)
    }
}

/// For a batch inside another format. Reading copies it; [`Batch::decode`] does not.
impl Wire for Batch {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_prefixed(&self.bytes);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Self::decode(Bytes::copy_from_slice(input.prefixed()?))
    }
}

fn make_room(packed: &[u8], size: usize, out: &mut Vec<u8>) -> Result<(), DecodeError> {
    ensure(size / LZ4_MAX_RATIO <= packed.len(), "a batch states an impossible size").map(|()| out.resize(size, 0))
}

fn decompress(packed: &[u8], out: &mut [u8]) -> Result<(), DecodeError> {
    ensure(lz4_flex::block::decompress_into(packed, out).ok() == Some(out.len()), "a batch does not decompress")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    type Entry = (u8, i64, Vec<u8>, Vec<u8>);

    fn any_entries() -> impl Strategy<Value = Vec<Entry>> {
        let bytes = || prop::collection::vec(any::<u8>(), 0..20);
        prop::collection::vec((0..3u8, i64::MIN..i64::MAX, bytes(), bytes()), 1..20)
    }

    fn build(sent: &[Entry]) -> (Batch, Entries) {
        let (mut builder, mut entries) = (BatchBuilder::default(), Entries::default());
        for (stream, time, line, metadata) in sent {
            builder.push(&Labels::from_iter([("app", stream.to_string())]), Timestamp(*time), line, Metadata(metadata));
            entries.push(Timestamp(*time), line, Metadata(metadata));
        }
        (builder.finish(TenantId::default()).unwrap(), entries)
    }

    #[test]
    fn lines_may_end_anywhere_in_a_chunk() {
        for length in [CHUNK_BYTES - 2, CHUNK_BYTES - 1, CHUNK_BYTES, 3 * CHUNK_BYTES] {
            let line = |length: usize| (0, 0, (0..length).map(|at| (at % 251) as u8).collect(), Vec::new());
            let ((batch, want), mut got) = (build(&[line(1), line(length), line(0)]), Entries::default());
            assert!(batch.unpack(&mut got).is_ok() && got == want, "{length}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn entries_come_back_byte_for_byte(sent in any_entries()) {
            let (batch, want) = build(&sent);
            let decoded = Batch::decode(batch.bytes().clone()).unwrap();
            let mut got = Entries::default();
            decoded.unpack(&mut got).unwrap();
            prop_assert_eq!(decoded, batch);
            prop_assert_eq!(got, want);
        }

        #[test]
        fn a_changed_byte_gives_an_error_or_whole_columns(sent in any_entries(), at: prop::sample::Index, byte: u8) {
            let mut bytes = build(&sent).0.bytes().to_vec();
            *at.get_mut(&mut bytes) = byte;
            let mut got = Entries::default();
            if let Ok(batch) = Batch::decode(bytes.into()) && batch.unpack(&mut got).is_ok() {
                prop_assert_eq!(got.timestamps.len(), batch.rows());
                prop_assert_eq!(got.lines.span(0..batch.rows()).len(), got.lines.bytes().len());
            }
        }
    }
}
