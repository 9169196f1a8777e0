//! The columns of a block, each of which can be read without the others.

use std::io;

use logboom_host::File;
use logboom_model::codec::{DecodeError, Put, Reader, Wire, ensure};
use logboom_model::{BatchId, Column, Entries, Position, Result, Stamp, Timestamp, WriterId};

use crate::index::{Block, StoredRun};
use crate::packing::{Packed, Packer, Unpacker};

/// The stretches of a block, in the order that they are stored.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Columns {
    pub timestamps: Packed,
    ids: Packed,
    /// Lengths, then bytes. Both take no room if no entry has metadata.
    metadata: [Packed; 2],
    lines: [Packed; 2],
}

impl Columns {
    fn all(&self) -> [Packed; 6] {
        [self.timestamps, self.ids, self.metadata[0], self.metadata[1], self.lines[0], self.lines[1]]
    }

    /// The size of the first `count` stretches.
    fn size_of_first(&self, count: usize) -> u64 {
        self.all()[..count].iter().map(|packed| u64::from(packed.size)).sum()
    }

    pub fn size(&self) -> u64 {
        self.size_of_first(self.all().len())
    }

    pub fn has_metadata(&self) -> bool {
        self.metadata[1].size > 0
    }
}

impl Wire for Columns {
    fn put(&self, out: &mut Vec<u8>) {
        self.all().iter().for_each(|packed| packed.put(out));
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let mut next = || Packed::read(input);
        Ok(Self { timestamps: next()?, ids: next()?, metadata: [next()?, next()?], lines: [next()?, next()?] })
    }
}

/// Which record each row is.
#[derive(Debug, Default)]
pub(crate) struct RecordIds {
    /// The batches that the rows come from.
    pub stamps: Vec<Stamp>,
    /// For each row, its place in `stamps` and its index in that batch.
    pub rows: Vec<(u32, u32)>,
}

impl RecordIds {
    pub fn clear(&mut self) {
        self.stamps.clear();
        self.rows.clear();
    }

    pub fn position(&self, row: usize, timestamp: Timestamp) -> Position {
        let (stamp, index) = self.rows[row];
        Position { timestamp, stamp: self.stamps[stamp as usize], index }
    }

    /// Everything is a difference from the value before, which is mostly 0 or 1 and compresses to almost nothing.
    fn put(&self, out: &mut Vec<u8>) {
        out.put_len(self.stamps.len());
        let mut last = Stamp::default();
        for &stamp in &self.stamps {
            out.put_signed(stamp.arrived.0.wrapping_sub(last.arrived.0));
            out.put_varint(stamp.id.writer.0 ^ last.id.writer.0);
            out.put_signed(stamp.id.sequence.wrapping_sub(last.id.sequence) as i64);
            last = stamp;
        }
        let mut last = (0u32, 0u32);
        for &row in &self.rows {
            out.put_signed((row.0.wrapping_sub(last.0) as i32).into());
            out.put_signed((row.1.wrapping_sub(last.1) as i32).into());
            last = row;
        }
    }

    fn load(&mut self, rows: usize, input: &mut Reader<'_>) -> Result<(), DecodeError> {
        self.clear();
        let mut last = Stamp::default();
        for _ in 0..input.count()? {
            let arrived = Timestamp(last.arrived.0.wrapping_add(input.signed()?));
            let writer = WriterId(last.id.writer.0 ^ input.varint()?);
            last = Stamp {
                arrived,
                id: BatchId { writer, sequence: last.id.sequence.wrapping_add_signed(input.signed()?) },
            };
            self.stamps.push(last);
        }
        let mut last = (0u32, 0u32);
        for _ in 0..rows {
            last = (last.0.wrapping_add(input.signed()? as u32), last.1.wrapping_add(input.signed()? as u32));
            ensure((last.0 as usize) < self.stamps.len(), "a row names an unknown batch")?;
            self.rows.push(last);
        }
        Ok(())
    }
}

/// Appends the columns of a block to `out`.
pub(crate) fn write(
    entries: &Entries,
    ids: &RecordIds,
    runs: &[StoredRun],
    packer: &mut Packer,
    out: &mut Vec<u8>,
) -> io::Result<Columns> {
    let mut plain = Vec::with_capacity(entries.timestamps.len() * 6);
    for run in runs {
        let mut last = run.time.start;
        for &timestamp in &entries.timestamps[run.rows.start as usize..run.rows.end as usize] {
            plain.put_varint(timestamp.0.wrapping_sub(last.0) as u64);
            last = timestamp;
        }
    }
    let timestamps = packer.pack(&plain, out)?;
    plain.clear();
    ids.put(&mut plain);
    let ids = packer.pack(&plain, out)?;
    let mut pack = |column: &Column| -> io::Result<[Packed; 2]> {
        plain.clear();
        if !column.bytes().is_empty() {
            column.put_lengths(&mut plain);
        }
        Ok([packer.pack(&plain, out)?, packer.pack(column.bytes(), out)?])
    };
    Ok(Columns { timestamps, ids, metadata: pack(&entries.metadata)?, lines: pack(&entries.lines)? })
}

/// The memory that reading blocks reuses, and what was last read into it.
#[derive(Default)]
pub(crate) struct Buffers {
    pub entries: Entries,
    pub ids: RecordIds,
    pub unpacker: Unpacker,
    plain: Vec<u8>,
}

/// A block, and where to find it.
#[derive(Clone, Copy)]
pub(crate) struct BlockReader<'a> {
    pub file: &'a dyn File,
    pub part_offset: u64,
    pub block: &'a Block,
}

impl BlockReader<'_> {
    fn offset_of(&self, stretch: usize) -> u64 {
        self.part_offset + self.block.offset + self.block.columns.size_of_first(stretch)
    }

    pub fn timestamps(&self, into: &mut Buffers) -> Result<()> {
        into.unpacker.read(self.file, self.offset_of(0), self.block.columns.timestamps, &mut into.plain)?;
        let mut input = Reader::new(&into.plain);
        let timestamps = &mut into.entries.timestamps;
        timestamps.clear();
        timestamps.resize(self.block.rows(), Timestamp(0));
        for run in &self.block.runs {
            let mut last = run.time.start;
            for timestamp in &mut timestamps[run.rows.start as usize..run.rows.end as usize] {
                last = Timestamp(last.0.wrapping_add(input.varint()? as i64));
                *timestamp = last;
            }
        }
        Ok(())
    }

    pub fn ids(&self, into: &mut Buffers) -> Result<()> {
        into.unpacker.read(self.file, self.offset_of(1), self.block.columns.ids, &mut into.plain)?;
        Ok(into.ids.load(self.block.rows(), &mut Reader::new(&into.plain))?)
    }

    pub fn metadata(&self, into: &mut Buffers) -> Result<()> {
        self.column(2, self.block.columns.metadata, &mut into.unpacker, &mut into.plain, &mut into.entries.metadata)
    }

    pub fn lines(&self, into: &mut Buffers) -> Result<()> {
        self.column(4, self.block.columns.lines, &mut into.unpacker, &mut into.plain, &mut into.entries.lines)
    }

    fn column(
        &self,
        stretch: usize,
        [lengths, bytes]: [Packed; 2],
        unpacker: &mut Unpacker,
        plain: &mut Vec<u8>,
        column: &mut Column,
    ) -> Result<()> {
        if bytes.size == 0 {
            column.blank(self.block.rows());
            return Ok(());
        }
        unpacker.read(self.file, self.offset_of(stretch), lengths, plain)?;
        unpacker.fetch(self.file, self.offset_of(stretch + 1), bytes)?;
        Ok(column.load(self.block.rows(), &mut Reader::new(plain), |_, out| unpacker.unpack(bytes, out))?)
    }
}
