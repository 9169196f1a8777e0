//! Unpacks the stretches of a block.

use std::sync::LazyLock;

use logboom_host::File;
use logboom_model::codec::{Reader, ensure};
use logboom_model::{Entries, Metadata, Result, Timestamp};
use parking_lot::Mutex;

use super::{Layout, Minute, minutes};
use crate::columnar::{Body, Classes, LineReader};
use crate::index::Block;
use crate::numbers;
use crate::packing::Unpacker;
use crate::record_ids::RecordIds;

/// The memory that reading blocks reuses, and what was last read into it.
#[derive(Default)]
pub(crate) struct Buffers {
    /// Its metadata are the distinct values, and it has lines only if those are stored plain.
    pub entries: Entries,
    /// Each row's place in the metadata of `entries`.
    pub metadata_ids: Vec<u64>,
    pub ids: RecordIds,
    pub minutes: Vec<Minute>,
    pub columnar: LineReader,
    pub classes: Classes,
    /// Of each line.
    pub lengths: Vec<u64>,
    /// One rebuilt line.
    pub line: Vec<u8>,
    pub unpacker: Unpacker,
    /// Bytes of lines that were rebuilt, and of entries unpacked from a batch.
    pub line_bytes: u64,
    plain: Vec<u8>,
    gaps: Vec<u64>,
}

/// A scan needs buffers only during its turns on a core, so however many queries run, there is a set for each core.
static SPARE: Mutex<Vec<Buffers>> = Mutex::new(Vec::new());
static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

impl Buffers {
    pub fn borrow() -> Self {
        SPARE.lock().pop().unwrap_or_default()
    }

    pub fn give_back(self) {
        let mut spare = SPARE.lock();
        if spare.len() < *CORES {
            spare.push(self);
        }
    }

    /// A measure of all the work that was done with them.
    pub fn work_bytes(&self) -> u64 {
        self.unpacker.unpacked_bytes + self.line_bytes
    }
}

/// A block, and where to find it.
#[derive(Clone, Copy)]
pub(crate) struct BlockReader<'a> {
    pub file: &'a dyn File,
    pub part_offset: u64,
    pub block: &'a Block,
}

impl<'a> BlockReader<'a> {
    fn offset_of(&self, stretch: usize) -> u64 {
        self.part_offset + self.block.offset + self.block.columns.size_of_first(stretch)
    }

    fn read(&self, stretch: usize, into: &mut Buffers) -> Result<()> {
        let packed = self.block.columns.before_lines()[stretch];
        into.unpacker.read(self.file, self.offset_of(stretch), packed, &mut into.plain)
    }

    pub fn timestamps(&self, into: &mut Buffers) -> Result<()> {
        self.read(0, into)?;
        numbers::read(&mut Reader::new(&into.plain), self.block.rows(), &mut into.unpacker, &mut into.gaps)?;
        into.entries.timestamps.clear();
        for run in &self.block.runs {
            let mut last = run.time.start.0;
            into.entries.timestamps.extend(into.gaps[run.rows.start as usize..run.rows.end as usize].iter().map(
                |gap| {
                    last = last.wrapping_add(*gap as i64);
                    Timestamp(last)
                },
            ));
        }
        Ok(())
    }

    pub fn ids(&self, into: &mut Buffers) -> Result<()> {
        self.read(1, into)?;
        Ok(into.ids.load(self.block.rows(), &mut Reader::new(&into.plain))?)
    }

    pub fn metadata_values(&self, into: &mut Buffers) -> Result<()> {
        self.read(2, into)?;
        let mut input = Reader::new(&into.plain);
        let count = input.count()?;
        ensure(count <= self.block.rows(), "a block has too many values of metadata")?;
        Ok(into.entries.metadata.load_rest(count, input)?)
    }

    /// Needs the values.
    pub fn metadata_ids(&self, into: &mut Buffers) -> Result<()> {
        self.read(3, into)?;
        let (mut input, distinct) = (Reader::new(&into.plain), into.entries.metadata.len());
        Ok(numbers::read_ids(&mut input, self.block.rows(), distinct, &mut into.unpacker, &mut into.metadata_ids)?)
    }

    pub fn minutes(&self, into: &mut Buffers) -> Result<()> {
        self.read(4, into)?;
        Ok(minutes::read(&into.plain, &self.block.runs, &mut into.minutes)?)
    }

    /// Unpacks plain lines, or opens columnar ones.
    pub fn lines(&self, into: &mut Buffers) -> Result<()> {
        let (offset, rows) = (self.offset_of(5), self.block.rows());
        match self.block.columns.lines {
            Layout::Columnar { directory, .. } => {
                into.columnar.open(self.file, offset, directory, rows, &mut into.unpacker)
            }
            Layout::Plain { lengths, bytes } => {
                into.unpacker.read(self.file, offset, lengths, &mut into.plain)?;
                let mut read = Ok(());
                let loaded = into.entries.lines.load(rows, &mut Reader::new(&into.plain), |_, lines| {
                    read = into.unpacker.read(self.file, offset + u64::from(lengths.size), bytes, lines);
                    Ok(())
                });
                read.and(loaded.map_err(Into::into))
            }
        }
    }

    /// The columns of its lines, if it has any.
    pub fn body<'b>(&self, unpacker: &'b mut Unpacker) -> Option<Body<'b>>
    where
        'a: 'b,
    {
        let Layout::Columnar { directory, .. } = self.block.columns.lines else { return None };
        Some(Body { file: self.file, offset: self.offset_of(5) + u64::from(directory.size), unpacker })
    }

    /// Replaces `entries` by every row, whose ids are then in `buffers`.
    pub fn entries(&self, buffers: &mut Buffers, entries: &mut Entries) -> Result<()> {
        for load in [Self::timestamps, Self::ids, Self::metadata_values, Self::metadata_ids, Self::lines] {
            load(self, buffers)?;
        }
        entries.clear();
        let (stored, mut body) = (&buffers.entries, self.body(&mut buffers.unpacker));
        for (row, (timestamp, metadata)) in stored.timestamps.iter().zip(&buffers.metadata_ids).enumerate() {
            buffers.line.clear();
            let line = match &mut body {
                Some(body) => buffers.columnar.put_line(row, body, &mut buffers.line).map(|()| &buffers.line[..])?,
                None => stored.lines.get(row),
            };
            entries.push(*timestamp, line, Metadata(stored.metadata.get(*metadata as usize)));
        }
        Ok(())
    }
}
