//! Collects the rows of a block, and stores them.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use logboom_model::codec::Put;
use logboom_model::{Column, Position, Stamp, TimeRange};

use super::{Columns, Layout, minutes};
use crate::columnar::LineWriter;
use crate::dictionary::Dictionary;
use crate::filter::FilterWriter;
use crate::id_runs::find_id_runs;
use crate::index::{Block, StoredRun};
use crate::numbers::NumberWriter;
use crate::packing::{Packed, Packer};
use crate::record_ids::RecordIds;

/// What an entry weighs beside its bytes, so that empty lines fill a block too.
pub(crate) const ENTRY_WEIGHT: usize = 16;

/// The rows of the block being filled.
#[derive(Default)]
struct Rows {
    runs: Vec<StoredRun>,
    gaps: Vec<u64>,
    ids: RecordIds,
    stamp_places: BTreeMap<Stamp, u32>,
    metadata: Dictionary,
    metadata_ids: Vec<u64>,
    lines: Column,
}

/// Writes one block after another, reusing its memory.
pub(crate) struct BlockWriter {
    rows: Rows,
    numbers: NumberWriter,
    columnar: LineWriter,
    id_runs: Vec<Range<usize>>,
    plain: Vec<u8>,
}

impl BlockWriter {
    pub fn new() -> io::Result<Self> {
        let (rows, columnar, id_runs, plain) = Default::default();
        Ok(Self { rows, numbers: NumberWriter::new()?, columnar, id_runs, plain })
    }

    pub fn packer(&mut self) -> &mut Packer {
        &mut self.numbers.packer
    }

    /// Of the rows so far.
    pub fn weight(&self) -> usize {
        let Rows { lines, metadata, gaps, .. } = &self.rows;
        lines.bytes().len() + metadata.values().bytes().len() + gaps.len() * ENTRY_WEIGHT
    }

    /// Adds a row. Those of a stream come together, and in order.
    #[inline]
    pub fn push(&mut self, stream: u32, position: Position, line: &[u8], metadata: &[u8]) {
        let (rows, Position { timestamp, stamp, index }) = (&mut self.rows, position);
        if rows.runs.last().is_none_or(|run| run.stream != stream) {
            let (start, time) = (rows.gaps.len() as u32, TimeRange::new(timestamp, timestamp.next()));
            rows.runs.push(StoredRun { stream, rows: start..start, time, line_bytes: 0 });
        }
        let run = rows.runs.last_mut().expect("a run was just ensured");
        rows.gaps.push(timestamp.0.wrapping_sub(run.time.last().0) as u64);
        run.rows.end += 1;
        run.time.end = timestamp.next();
        run.line_bytes += line.len() as u32;
        rows.lines.push(line);
        rows.metadata_ids.push(rows.metadata.id_of(metadata) as u64);
        let place = match rows.ids.rows.last() {
            Some(&(place, _)) if rows.ids.stamps[place as usize] == stamp => place,
            _ => *rows.stamp_places.entry(stamp).or_insert_with(|| {
                rows.ids.stamps.push(stamp);
                rows.ids.stamps.len() as u32 - 1
            }),
        };
        rows.ids.rows.push((place, index));
    }

    /// Appends the rows to `out` as a block, whose words in each page of `filter` start at `first_word`.
    pub fn write(&mut self, filter: &mut FilterWriter, first_word: usize, out: &mut Vec<u8>) -> io::Result<Block> {
        let Self { rows, numbers, columnar, id_runs, plain } = self;
        let offset = out.len();
        numbers.put_offsets(&rows.gaps, out)?;
        let timestamps = Packed::as_it_is(&out[offset..]);

        plain.clear();
        rows.ids.put(plain);
        let ids = numbers.packer.pack(plain, out)?;

        plain.clear();
        plain.put_len(rows.metadata.len());
        rows.metadata.values().put_lengths(plain);
        plain.extend_from_slice(rows.metadata.values().bytes());
        let (values, start) = (numbers.packer.pack(plain, out)?, out.len());
        numbers.put_ids(&rows.metadata_ids, rows.metadata.len(), out)?;
        let metadata = [values, Packed::as_it_is(&out[start..])];

        minutes::put(&rows.runs, &rows.gaps, &rows.lines, plain);
        out.extend_from_slice(plain);
        let minutes = Packed::as_it_is(plain);

        find_id_runs(rows.lines.bytes(), id_runs);
        let start = out.len();
        let (lines, text) = if let Some(directory) = columnar.write(&rows.lines, id_runs, numbers, out)? {
            (
                Layout::Columnar { directory, body_size: (out.len() - start) as u32 - directory.size },
                columnar.patterns(),
            )
        } else {
            plain.clear();
            rows.lines.put_lengths(plain);
            let lengths = numbers.packer.pack(plain, out)?;
            (Layout::Plain { lengths, bytes: numbers.packer.pack(rows.lines.bytes(), out)? }, rows.lines.bytes())
        };
        let filter_words = first_word..first_word + filter.add_block(text, rows.lines.bytes(), id_runs) as usize;

        rows.gaps.clear();
        rows.ids.clear();
        rows.stamp_places.clear();
        rows.metadata.clear();
        rows.metadata_ids.clear();
        rows.lines.clear();
        let (columns, runs) = (Columns { timestamps, ids, metadata, minutes, lines }, std::mem::take(&mut rows.runs));
        Ok(Block::new(offset as u64, columns, filter_words, runs))
    }
}
