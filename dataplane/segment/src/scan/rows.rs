//! The rows of a block or a batch, as a sink sees them: each column is unpacked when it is first asked for.

use logboom_model::{Batch, Coverage, Day, Entries, Metadata, Position, Result, Run, ScanStats, Stamp, TimeRange};

use super::Batches;
use crate::block::{BlockReader, Buffers};
use crate::erasure::Fate;
use crate::{Erasure, Segment};

/// A column.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    Timestamps,
    /// Also tells which rows are masked.
    Ids,
    Metadata,
    Lines,
}

pub(crate) enum Source<'a> {
    /// `only` leaves out the batches that are read from another copy.
    Block { segment: &'a Segment, reader: BlockReader<'a>, only: Option<&'a Coverage>, batches: &'a Batches },
    /// The rows of `except` are read from the stores.
    Batch { batch: &'a Batch, stamp: Stamp, except: &'a [Day] },
}

pub(crate) struct Rows<'a> {
    source: Source<'a>,
    buffers: &'a mut Buffers,
    loaded: [bool; 4],
    /// For each of the block's batches, whether its rows count.
    admitted: Vec<bool>,
    /// For each row, whether an erasure takes it. Empty if none does.
    erased: Vec<bool>,
}

impl<'a> Rows<'a> {
    pub fn new(source: Source<'a>, buffers: &'a mut Buffers) -> Self {
        Self { source, buffers, loaded: [false; 4], admitted: Vec::new(), erased: Vec::new() }
    }

    pub fn load(&mut self, needs: &[Need]) -> Result<()> {
        for &need in needs {
            if self.loaded[need as usize] {
                continue;
            }
            match &self.source {
                Source::Block { segment, reader, only, batches } => {
                    segment.checked(match need {
                        Need::Timestamps => reader.timestamps(self.buffers),
                        Need::Ids => reader.ids(self.buffers),
                        Need::Metadata => reader.metadata(self.buffers),
                        Need::Lines => reader.lines(self.buffers),
                    })?;
                    if let Need::Ids = need {
                        let admits =
                            |stamp: &Stamp| only.is_none_or(|only| only.contains(stamp.id)) && batches.admits(*stamp);
                        self.admitted = self.buffers.ids.stamps.iter().map(admits).collect();
                    }
                    self.loaded[need as usize] = true;
                }
                Source::Batch { batch, .. } => {
                    batch.unpack(&mut self.buffers.entries)?;
                    self.loaded = [true; 4];
                }
            }
        }
        Ok(())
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
                    self.erased.resize(self.entries().timestamps.len(), false);
                    for row in run.rows.clone() {
                        let Entries { lines, metadata, .. } = self.entries();
                        self.erased[row] = fate.takes(self.position(row), lines.get(row), Metadata(metadata.get(row)));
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

    /// Only the loaded columns hold these rows.
    pub fn entries(&self) -> &Entries {
        &self.buffers.entries
    }

    /// Whether some rows may not count. If so, load ids and timestamps, and ask [`Self::counts`].
    pub fn is_masked(&self) -> bool {
        self.has_erased()
            || match &self.source {
                Source::Block { only, batches, .. } => only.is_some() || **batches != Batches::All,
                Source::Batch { except, .. } => !except.is_empty(),
            }
    }

    #[inline]
    pub fn counts(&self, row: usize) -> bool {
        !self.is_erased(row)
            && match &self.source {
                Source::Block { .. } => self.admitted[self.buffers.ids.rows[row].0 as usize],
                Source::Batch { except, .. } => {
                    except.is_empty() || !except.contains(&self.entries().timestamps[row].day())
                }
            }
    }

    /// Needs ids and timestamps.
    #[inline]
    pub fn position(&self, row: usize) -> Position {
        let timestamp = self.entries().timestamps[row];
        match &self.source {
            Source::Block { .. } => self.buffers.ids.position(row, timestamp),
            Source::Batch { stamp, .. } => Position { timestamp, stamp: *stamp, index: row as u32 },
        }
    }

    pub fn may_have_metadata(&self) -> bool {
        match &self.source {
            Source::Block { reader, .. } => reader.block.columns.has_metadata(),
            Source::Batch { .. } => true,
        }
    }

    /// What the loading so far has cost.
    pub fn cost(&self) -> ScanStats {
        if self.loaded == [false; 4] {
            return ScanStats { blocks_skipped: 1, ..ScanStats::default() };
        }
        let rows = match &self.source {
            Source::Block { reader, .. } => reader.block.rows(),
            Source::Batch { batch, .. } => batch.rows(),
        };
        let bytes = if self.loaded[Need::Lines as usize] { self.entries().lines.bytes().len() } else { 0 };
        ScanStats { blocks_read: 1, blocks_skipped: 0, lines_read: rows as u64, bytes_read: bytes as u64 }
    }
}
