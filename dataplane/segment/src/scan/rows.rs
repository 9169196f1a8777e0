//! The rows of a block or a batch, as a sink sees them: each column is unpacked when it is first asked for.

use logboom_host::give_way;
use logboom_logql::Projection;
use logboom_model::{Batch, Coverage, Day, Metadata, Position, Result, Run, ScanStats, Stamp, TimeRange, Timestamp};

use super::Batches;
use super::search::Search;
use crate::block::{BlockReader, Buffers, ENTRY_WEIGHT, Minute};
use crate::columnar::{Body, Classes, LineReader};
use crate::erasure::Fate;
use crate::{Erasure, Segment};

/// With more distinct metadata than this, looking through them costs more than it can save.
const MAX_METADATA_EXAMINED: usize = 32;

/// A pipeline takes some tens of microseconds over this many.
const ENTRIES_AT_A_STRETCH: usize = 64;

/// A column.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    Timestamps,
    /// Also tells which rows are masked.
    Ids,
    /// The distinct ones.
    MetadataValues,
    Metadata,
    Lines,
    Minutes,
    Lengths,
}

const NEEDS: usize = Need::Lengths as usize + 1;

pub(crate) enum Source<'a> {
    /// `only` leaves out the batches that are read from another copy.
    Block { segment: &'a Segment, reader: BlockReader<'a>, only: Option<&'a Coverage>, batches: &'a Batches },
    /// The rows of `except` are read from the stores.
    Batch { batch: &'a Batch, stamp: Stamp, except: &'a [Day] },
}

pub(crate) struct Rows<'a> {
    source: Source<'a>,
    buffers: &'a mut Buffers,
    loaded: [bool; NEEDS],
    /// For each of the block's batches, whether its rows count.
    admitted: Vec<bool>,
    /// For each row, whether an erasure takes it. Empty if none does.
    erased: Vec<bool>,
    entries_given: usize,
}

impl<'a> Rows<'a> {
    pub fn new(source: Source<'a>, buffers: &'a mut Buffers) -> Self {
        Self { source, buffers, loaded: [false; NEEDS], admitted: Vec::new(), erased: Vec::new(), entries_given: 0 }
    }

    pub fn load(&mut self, needs: &[Need]) -> Result<()> {
        needs.iter().try_for_each(|need| if self.loaded[*need as usize] { Ok(()) } else { self.unpack(*need) })
    }

    fn unpack(&mut self, need: Need) -> Result<()> {
        match need {
            Need::Timestamps => self.read(BlockReader::timestamps)?,
            Need::Ids => {
                self.read(BlockReader::ids)?;
                if let Source::Block { only, batches, .. } = self.source {
                    let admits = |it: &Stamp| only.is_none_or(|only| only.contains(it.id)) && batches.admits(*it);
                    self.admitted = self.buffers.ids.stamps.iter().map(admits).collect();
                }
            }
            Need::MetadataValues => self.read(BlockReader::metadata_values)?,
            Need::Metadata => {
                self.load(&[Need::MetadataValues])?;
                self.read(BlockReader::metadata_ids)?;
            }
            Need::Lines => self.read(BlockReader::lines)?,
            Need::Minutes => self.read(BlockReader::minutes)?,
            Need::Lengths => {
                self.load(&[Need::Lines])?;
                let mut lengths = std::mem::take(&mut self.buffers.lengths);
                if !self.in_columns(|mut it| it.lines.lengths(&mut it.body, &mut lengths))? {
                    let lines = &self.buffers.entries.lines;
                    lengths = (0..lines.len()).map(|row| lines.get(row).len() as u64).collect();
                }
                self.buffers.lengths = lengths;
            }
        }
        self.loaded[need as usize] = true;
        Ok(())
    }

    /// Reads one stretch of a block, or all of a batch.
    fn read(&mut self, stretch: fn(&BlockReader<'a>, &mut Buffers) -> Result<()>) -> Result<()> {
        match &self.source {
            Source::Block { segment, reader, .. } => segment.checked(stretch(reader, self.buffers))?,
            Source::Batch { .. } if self.loaded[Need::Lines as usize] => {}
            Source::Batch { batch, .. } => {
                batch.unpack(&mut self.buffers.entries)?;
                let others = self.buffers.entries.metadata.bytes().len() + batch.rows() * ENTRY_WEIGHT;
                self.buffers.line_bytes += batch.line_bytes() + others as u64;
                self.buffers.metadata_ids.clear();
                self.buffers.metadata_ids.extend(0..batch.rows() as u64);
                self.buffers.minutes.clear();
                self.loaded[..Need::Lengths as usize].fill(true);
            }
        }
        Ok(())
    }

    fn columnar(&self) -> Option<(&'a Segment, BlockReader<'a>)> {
        match self.source {
            Source::Block { segment, reader, .. } if reader.block.columns.is_columnar() => Some((segment, reader)),
            _ => None,
        }
    }

    /// Runs `work` on the lines, if they are columnar.
    fn in_columns(&mut self, work: impl FnOnce(Columnar<'_>) -> Result<()>) -> Result<bool> {
        let Some((segment, reader)) = self.columnar() else { return Ok(false) };
        let Buffers { columnar, classes, line, unpacker, .. } = self.buffers;
        let Some(body) = reader.body(unpacker) else { return Ok(false) };
        segment.checked(work(Columnar { lines: columnar, body, classes, line })).map(|()| true)
    }

    /// Replaces `found` by those of the `runs`' rows that pass `search`, in order.
    pub fn find(&mut self, search: &Search, runs: &[Run], found: &mut Vec<usize>) -> Result<()> {
        found.clear();
        if !search.is_empty() && !runs.is_empty() {
            self.load(&[Need::Lines])?;
        }
        if self.columnar().is_none() {
            runs.iter().for_each(|run| search.find(&self.buffers.entries.lines, run.rows.clone(), found));
            return Ok(());
        }
        runs.iter().for_each(|run| found.extend(run.rows.clone()));
        if !found.is_empty() {
            self.in_columns(|mut it| search.narrow(it.lines, &mut it.body, found))?;
        }
        Ok(())
    }

    /// Sorts `found` into classes that a pipeline with this projection treats alike, if the layout allows that.
    pub fn classify(&mut self, projection: &Projection, found: &[usize]) -> Result<bool> {
        if self.columnar().is_none() {
            return Ok(false);
        }
        self.load(&[Need::Lines])?;
        self.in_columns(|mut it| it.lines.classify(projection, found, &mut it.body, it.classes))?;
        if self.has_metadata(|name| projection.needs(name))? {
            self.load(&[Need::Metadata])?;
            let Buffers { classes, metadata_ids, .. } = self.buffers;
            classes.refine_by(found, metadata_ids);
        }
        Ok(true)
    }

    /// For each classified row, the one that stands for it.
    pub fn classes(&self) -> &[u32] {
        self.buffers.classes.of_rows()
    }

    /// As much of a classified row's line and metadata as the projection needs.
    pub fn projected(&mut self, row: usize) -> Result<(&[u8], Metadata<'_>)> {
        self.buffers.line.clear();
        self.in_columns(|mut it| it.lines.put_projected(row, it.classes, &mut it.body, it.line))?;
        self.buffers.line_bytes += self.buffers.line.len() as u64;
        Ok((&self.buffers.line, self.metadata_if_loaded(row)))
    }

    /// A row's line, which must be loaded, and its metadata if that is.
    #[inline]
    pub fn entry(&mut self, row: usize) -> Result<(&[u8], Metadata<'_>)> {
        self.entries_given += 1;
        if self.entries_given.is_multiple_of(ENTRIES_AT_A_STRETCH) {
            give_way();
        }
        self.buffers.line.clear();
        let rebuilt = self.in_columns(|mut it| it.lines.put_line(row, &mut it.body, it.line))?;
        self.buffers.line_bytes += self.buffers.line.len() as u64;
        let line = if rebuilt { &self.buffers.line } else { self.buffers.entries.lines.get(row) };
        Ok((line, self.metadata_if_loaded(row)))
    }

    fn metadata_if_loaded(&self, row: usize) -> Metadata<'_> {
        if self.loaded[Need::Metadata as usize] { self.metadata(self.metadata_ids()[row]) } else { Metadata::default() }
    }

    /// Whether some row may have metadata with such a name.
    pub fn has_metadata(&mut self, wanted: impl Fn(&str) -> bool) -> Result<bool> {
        self.load(&[Need::MetadataValues])?;
        let values = &self.buffers.entries.metadata;
        let has = |id: usize| Metadata(values.get(id)).iter().any(|(name, _)| wanted(name));
        Ok(!values.bytes().is_empty() && (values.len() > MAX_METADATA_EXAMINED || (0..values.len()).any(has)))
    }

    /// For each row, what to ask [`Self::metadata`] for.
    pub fn metadata_ids(&self) -> &[u64] {
        &self.buffers.metadata_ids
    }

    #[inline]
    pub fn metadata(&self, id: u64) -> Metadata<'_> {
        Metadata(self.buffers.entries.metadata.get(id as usize))
    }

    /// Those of all runs, in order, if they are known.
    pub fn minutes(&self) -> &[Minute] {
        &self.buffers.minutes
    }

    pub fn timestamps(&self) -> &[Timestamp] {
        &self.buffers.entries.timestamps
    }

    /// Of each line.
    pub fn lengths(&self) -> &[u64] {
        &self.buffers.lengths
    }

    /// Removes the runs that `erasures` take whole, and masks what they take of the others.
    pub fn erase(&mut self, runs: &mut Vec<Run>, arrived: TimeRange, erasures: &[Erasure]) -> Result<()> {
        if erasures.is_empty() {
            return Ok(());
        }
        for run in std::mem::take(runs) {
            match Fate::of(&run, arrived, erasures) {
                Fate::Erased => continue,
                Fate::Spared => {}
                mut fate => {
                    self.load(&[Need::Timestamps, Need::Ids, Need::Metadata, Need::Lines])?;
                    self.erased.resize(self.timestamps().len(), false);
                    for row in run.rows.clone() {
                        let position = self.position(row);
                        let (line, metadata) = self.entry(row)?;
                        self.erased[row] = fate.takes(position, line, metadata);
                    }
                }
            }
            runs.push(run);
        }
        Ok(())
    }

    pub fn has_erased(&self) -> bool {
        !self.erased.is_empty()
    }

    #[inline]
    pub fn is_erased(&self, row: usize) -> bool {
        self.erased.get(row) == Some(&true)
    }

    /// Whether some rows may not count.
    pub fn is_masked(&self) -> bool {
        let by_source = match &self.source {
            Source::Block { only, batches, .. } => only.is_some() || **batches != Batches::All,
            Source::Batch { except, .. } => !except.is_empty(),
        };
        by_source || self.has_erased()
    }

    /// Removes the masked rows from `found`.
    pub fn unmask(&mut self, found: &mut Vec<usize>) -> Result<()> {
        if self.is_masked() && !found.is_empty() {
            self.load(&[Need::Ids])?;
            found.retain(|&row| match &self.source {
                _ if self.is_erased(row) => false,
                Source::Block { .. } => self.admitted[self.buffers.ids.rows[row].0 as usize],
                Source::Batch { except, .. } => !except.contains(&self.timestamps()[row].day()),
            });
        }
        Ok(())
    }

    /// Needs ids and timestamps.
    #[inline]
    pub fn position(&self, row: usize) -> Position {
        let timestamp = self.timestamps()[row];
        match &self.source {
            Source::Block { .. } => self.buffers.ids.position(row, timestamp),
            Source::Batch { stamp, .. } => Position { timestamp, stamp: *stamp, index: row as u32 },
        }
    }

    /// What the loading so far has cost. Lines count as read if any of their columns was.
    pub fn cost(&self) -> ScanStats {
        let (rows, bytes) = match &self.source {
            Source::Block { reader, .. } => (reader.block.rows(), reader.block.line_bytes),
            Source::Batch { batch, .. } => (batch.rows(), batch.line_bytes()),
        };
        if self.loaded == [false; NEEDS] {
            return ScanStats { blocks_skipped: 1, bytes_skipped: bytes, ..ScanStats::default() };
        }
        let bytes_read = if self.loaded[Need::Lines as usize] { bytes } else { 0 };
        ScanStats { blocks_read: 1, lines_read: rows as u64, bytes_read, ..ScanStats::default() }
    }
}

/// The columnar lines of a block, with the memory to work on them.
struct Columnar<'a> {
    lines: &'a mut LineReader,
    body: Body<'a>,
    classes: &'a mut Classes,
    line: &'a mut Vec<u8>,
}

/// Each of `runs` that has some of `found`, with those. Both are in order, and no row lies outside the runs.
pub(crate) fn by_run<'a>(runs: &'a [Run], mut found: &'a [usize]) -> impl Iterator<Item = (&'a Run, &'a [usize])> {
    runs.iter().filter_map(move |run| {
        let own = found.split_off(..found.partition_point(|row| *row < run.rows.end))?;
        (!own.is_empty()).then_some((run, own))
    })
}
