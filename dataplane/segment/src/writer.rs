//! Writes segments: collects entries, sorts them by stream and time, and cuts them into parts and blocks.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::{self, Write};

use foldhash::HashMap;
use logboom_model::codec::{Put, Wire};
use logboom_model::{
    Batch, Column, Coverage, Entries, Labels, Position, Result, Stamp, TenantId, TimeRange, Timestamp,
};

use crate::MAGIC;
use crate::block::{BlockWriter, ENTRY_WEIGHT};
use crate::cuts::{Cuts, families};
use crate::filter::FilterWriter;
use crate::footer::{Footer, Part, Partition};
use crate::index::{Block, Index};

/// A part ends at this weight, which bounds the memory of a writer.
pub(crate) const PART_WEIGHT: u64 = 48 << 20;

/// Waiting entries are kept in pieces of this size, which the allocator can fit anywhere.
const CHUNK_BYTES: usize = 256 << 10;

/// An entry that waits for its part to be written.
#[derive(Clone, Copy)]
struct Record {
    timestamp: Timestamp,
    /// In `Pending::chunks`, and in that.
    chunk: u32,
    row: u32,
    /// In `Pending::stamps`.
    stamp: u32,
    index: u32,
}

#[derive(Default)]
struct Stream {
    records: Vec<Record>,
    /// Without their metadata.
    weight: usize,
}

#[derive(Default)]
struct Chunk {
    lines: Column,
    metadata: Column,
}

#[derive(Default)]
struct Pending {
    chunks: Vec<Chunk>,
    stamps: Vec<Stamp>,
    streams: HashMap<Labels, Stream>,
    coverage: Coverage,
    line_bytes: usize,
    weight: u64,
}

/// Writes one segment.
pub(crate) struct Writer<W> {
    out: W,
    parts: Vec<Part>,
    pending: Pending,
}

impl<W: Write> Writer<W> {
    pub fn new(mut out: W) -> io::Result<Self> {
        out.write_all(MAGIC)?;
        Ok(Self { out, parts: Vec::new(), pending: Pending::default() })
    }

    /// Adds `rows` of `entries`, all of one stream. `identify` gives each row's batch and its index in it.
    pub fn add(
        &mut self,
        labels: &Labels,
        entries: &Entries,
        rows: impl Iterator<Item = usize>,
        identify: impl Fn(usize) -> (Stamp, u32),
    ) -> io::Result<()> {
        let mut rows = rows.peekable();
        if rows.peek().is_none() {
            return Ok(());
        }
        let Pending { chunks, stamps, streams, coverage, line_bytes, weight } = &mut self.pending;
        let stream = streams.entry(labels.clone()).or_default();
        for row in rows {
            let (stamp, index) = identify(row);
            if stamps.last() != Some(&stamp) {
                stamps.push(stamp);
                coverage.insert(stamp.id);
            }
            let (line, metadata) = (entries.lines.get(row), entries.metadata.get(row));
            if chunks.last().is_none_or(|chunk| chunk.lines.bytes().len() + line.len() > CHUNK_BYTES) {
                // A day with a few stray lines must not cost a whole chunk.
                let room = if chunks.is_empty() { 0 } else { CHUNK_BYTES };
                chunks.push(Chunk { lines: Column::with_capacity(room), metadata: Column::default() });
            }
            let (chunk, timestamp) = (chunks.len() - 1, entries.timestamps[row]);
            let row = chunks[chunk].lines.len() as u32;
            stream.weight += line.len() + ENTRY_WEIGHT;
            stream.records.push(Record { timestamp, chunk: chunk as u32, row, stamp: stamps.len() as u32 - 1, index });
            chunks[chunk].lines.push(line);
            chunks[chunk].metadata.push(metadata);
            *line_bytes += line.len();
            *weight += (line.len() + metadata.len() + ENTRY_WEIGHT) as u64;
        }
        if self.pending.weight >= PART_WEIGHT { self.end_part() } else { Ok(()) }
    }

    /// Adds a finished part, whose bytes `copy` writes.
    pub fn copy_part(&mut self, part: &Part, copy: impl FnOnce(&mut W) -> Result<()>) -> Result<()> {
        copy(&mut self.out)?;
        self.parts.push(part.clone());
        Ok(())
    }

    pub fn finish(mut self, partition: Partition, coverage: Coverage) -> io::Result<W> {
        self.end_part()?;
        let mut tail = Footer { partition, coverage, parts: self.parts }.to_wire();
        let (size, checksum) = (tail.len() as u32, crc32fast::hash(&tail));
        tail.put_fixed32(size);
        tail.put_fixed32(checksum);
        self.out.write_all(&tail).map(|()| self.out)
    }

    fn end_part(&mut self) -> io::Result<()> {
        let mut pending = std::mem::take(&mut self.pending);
        if pending.streams.is_empty() {
            return Ok(());
        }
        let mut part = PartWriter::new(&pending)?;
        let mut streams = Vec::from_iter(std::mem::take(&mut pending.streams));
        streams.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let mut number = 0;
        for family in families(&mut streams) {
            let cuts = Cuts::of(family.iter().map(|(_, stream)| stream.weight).sum(), part.block.weight());
            if cuts.before {
                part.end_block()?;
            }
            for (_, stream) in family {
                part.push(number, std::mem::take(&mut stream.records), &pending, cuts.at)?;
                number += 1;
            }
            if cuts.after {
                part.end_block()?;
            }
        }
        pending.chunks.clear();
        let (bytes, part) = part.finish(pending, &streams)?;
        self.parts.push(part);
        self.out.write_all(&bytes)
    }
}

/// Encodes the sorted records of one part.
struct PartWriter {
    bytes: Vec<u8>,
    blocks: Vec<Block>,
    filter: FilterWriter,
    block: BlockWriter,
}

impl PartWriter {
    fn new(pending: &Pending) -> io::Result<Self> {
        Ok(Self {
            bytes: Vec::with_capacity(pending.weight as usize / 6),
            blocks: Vec::new(),
            filter: FilterWriter::new(pending.line_bytes),
            block: BlockWriter::new()?,
        })
    }

    /// Adds a stream, and ends each block that reaches `block_weight`.
    fn push(
        &mut self,
        stream: u32,
        mut records: Vec<Record>,
        pending: &Pending,
        block_weight: usize,
    ) -> io::Result<()> {
        let Pending { chunks, stamps, .. } = pending;
        records.sort_by_key(|record| (record.timestamp, &stamps[record.stamp as usize], record.index));
        for Record { timestamp, chunk, row, stamp, index } in records {
            let position = Position { timestamp, stamp: stamps[stamp as usize], index };
            let Chunk { lines, metadata } = &chunks[chunk as usize];
            self.block.push(stream, position, lines.get(row as usize), metadata.get(row as usize));
            if self.block.weight() >= block_weight {
                self.end_block()?;
            }
        }
        Ok(())
    }

    fn end_block(&mut self) -> io::Result<()> {
        if self.block.weight() > 0 {
            let first_word = self.blocks.last().map_or(0, |block| block.filter_words.end);
            self.blocks.push(self.block.write(&mut self.filter, first_word, &mut self.bytes)?);
        }
        Ok(())
    }

    fn finish(mut self, pending: Pending, streams: &[(Labels, Stream)]) -> io::Result<(Vec<u8>, Part)> {
        self.end_block()?;
        let Self { mut bytes, blocks, filter, mut block } = self;
        let index = Index::encode(streams.iter().map(|(labels, _)| labels), &blocks, filter.pages());
        filter.finish(&mut bytes);
        let index = block.packer().pack(&index, &mut bytes)?;
        let part = Part {
            size: u32::try_from(bytes.len()).map_err(io::Error::other)?,
            checksum: crc32fast::hash(&bytes),
            index,
            time: blocks.iter().flat_map(|block| &block.runs).fold(TimeRange::EMPTY, |all, run| all.hull(run.time)),
            arrived: hull(pending.stamps.iter().map(|stamp| stamp.arrived)),
            weight: pending.weight,
            coverage: pending.coverage,
        };
        Ok((bytes, part))
    }
}

fn hull(times: impl Iterator<Item = Timestamp>) -> TimeRange {
    let mut range = TimeRange::EMPTY;
    times.for_each(|time| range.include(time));
    range
}

/// A segment that is not yet on any disk.
#[derive(Debug)]
pub struct Built {
    /// Where it belongs.
    pub partition: Partition,
    /// The file.
    pub bytes: Vec<u8>,
}

/// Turns batches of one tenant and shard into a segment for each day that they touch. A batch given twice counts once.
pub fn build(tenant: &TenantId, shard: u8, batches: impl IntoIterator<Item = (Stamp, Batch)>) -> Result<Vec<Built>> {
    let mut coverage = Coverage::default();
    let mut days = BTreeMap::new();
    let mut entries = Entries::default();
    for (stamp, batch) in batches {
        if coverage.contains(stamp.id) {
            continue;
        }
        coverage.insert(stamp.id);
        batch.unpack(&mut entries)?;
        for run in batch.runs() {
            let mut start = run.rows.start;
            while start < run.rows.end {
                let day = entries.timestamps[start].day();
                let within = day.range();
                let count = entries.timestamps[start..run.rows.end].iter().take_while(|t| within.contains(**t)).count();
                let writer = match days.entry(day) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(new) => new.insert(Writer::new(Vec::new())?),
                };
                writer.add(&run.labels, &entries, start..start + count, |row| (stamp, row as u32))?;
                start += count;
            }
        }
    }
    let finish = |(day, writer): (_, Writer<_>)| {
        let partition = Partition { tenant: tenant.clone(), day, shard };
        Ok(Built { bytes: writer.finish(partition.clone(), coverage.clone())?, partition })
    };
    days.into_iter().map(finish).collect()
}
