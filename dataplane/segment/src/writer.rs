//! Writes segments: collects entries, sorts them by stream and time, and cuts them into parts and blocks.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::{self, Write};

use foldhash::HashMap;
use logboom_model::codec::{Put, Wire};
use logboom_model::{
    Batch, Coverage, Entries, Labels, Metadata, Position, Result, Stamp, TenantId, TimeRange, Timestamp,
};

use crate::MAGIC;
use crate::block::{BlockWriter, ENTRY_WEIGHT};
use crate::filter::FilterWriter;
use crate::footer::{Footer, Part, Partition};
use crate::index::{Block, Index};

/// A block ends at this weight. Smaller blocks compress worse; larger ones make a needle cost more to fetch.
const BLOCK_WEIGHT: usize = 512 << 10;

/// A part ends at this weight, which bounds the memory of a writer.
pub(crate) const PART_WEIGHT: u64 = 48 << 20;

/// An entry that waits for its part to be written.
#[derive(Clone, Copy)]
struct Record {
    /// In `Pending::entries`.
    row: u32,
    /// In `Pending::stamps`.
    stamp: u32,
    index: u32,
}

#[derive(Default)]
struct Pending {
    entries: Entries,
    stamps: Vec<Stamp>,
    streams: HashMap<Labels, Vec<Record>>,
    coverage: Coverage,
}

impl Pending {
    fn weight(&self) -> u64 {
        weight(&self.entries) as u64
    }
}

fn weight(entries: &Entries) -> usize {
    entries.lines.bytes().len() + entries.metadata.bytes().len() + entries.timestamps.len() * ENTRY_WEIGHT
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

    /// Spares its buffers the copies and the slack of growing.
    fn with_room(mut self, (rows, line_bytes): (usize, u64)) -> Self {
        if line_bytes + (rows * ENTRY_WEIGHT) as u64 <= PART_WEIGHT {
            self.pending.entries.lines.reserve(rows, line_bytes as usize);
        }
        self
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
        let Pending { entries: kept, stamps, streams, coverage } = &mut self.pending;
        let records = streams.entry(labels.clone()).or_default();
        for row in rows {
            let (stamp, index) = identify(row);
            if stamps.last() != Some(&stamp) {
                stamps.push(stamp);
                coverage.insert(stamp.id);
            }
            records.push(Record { row: kept.timestamps.len() as u32, stamp: stamps.len() as u32 - 1, index });
            kept.push(entries.timestamps[row], entries.lines.get(row), Metadata(entries.metadata.get(row)));
        }
        if self.pending.weight() >= PART_WEIGHT { self.end_part() } else { Ok(()) }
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
        let Pending { entries, stamps, .. } = &pending;
        for (stream, (_, records)) in streams.iter_mut().enumerate() {
            records.sort_by_key(|record| {
                (entries.timestamps[record.row as usize], &stamps[record.stamp as usize], record.index)
            });
            for record in records {
                part.push(stream as u32, entries, record, stamps[record.stamp as usize])?;
            }
        }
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
            bytes: Vec::with_capacity(pending.weight() as usize / 6),
            blocks: Vec::new(),
            filter: FilterWriter::new(pending.entries.lines.bytes().len()),
            block: BlockWriter::new()?,
        })
    }

    fn push(&mut self, stream: u32, from: &Entries, record: &Record, stamp: Stamp) -> io::Result<()> {
        let row = record.row as usize;
        let position = Position { timestamp: from.timestamps[row], stamp, index: record.index };
        self.block.push(stream, position, from.lines.get(row), from.metadata.get(row));
        if self.block.weight() >= BLOCK_WEIGHT { self.end_block() } else { Ok(()) }
    }

    fn end_block(&mut self) -> io::Result<()> {
        if self.block.weight() > 0 {
            let first_word = self.blocks.last().map_or(0, |block| block.filter_words.end);
            self.blocks.push(self.block.write(&mut self.filter, first_word, &mut self.bytes)?);
        }
        Ok(())
    }

    fn finish(mut self, pending: Pending, streams: &[(Labels, Vec<Record>)]) -> io::Result<(Vec<u8>, Part)> {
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
            weight: pending.weight(),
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
    let batches = Vec::from_iter(batches);
    // Nearly always there is one day, so the first gets room for everything.
    let mut room =
        batches.iter().fold((0, 0), |(rows, bytes), (_, batch)| (rows + batch.rows(), bytes + batch.line_bytes()));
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
                    Entry::Vacant(new) => new.insert(Writer::new(Vec::new())?.with_room(std::mem::take(&mut room))),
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
