//! Opens the lines of a columnar block, and unpacks each column when it is first needed.

use std::ops::Range;

use logboom_host::{File, give_way};
use logboom_model::codec::{DecodeError, Reader, Wire, ensure};
use logboom_model::{Column, Result};

use super::lanes::Numbers;
use super::split::Kind;
use super::{MAX_COLUMNS, MAX_LINE_BYTES};
use crate::numbers;
use crate::packing::{Packed, Unpacker};

/// Each column keeps the memory of its largest block, until all of them have this much.
const KEPT_BYTES: usize = 8 << 20;

/// Where a block's columns are read from.
pub(crate) struct Body<'a> {
    pub file: &'a dyn File,
    pub offset: u64,
    pub unpacker: &'a mut Unpacker,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Unpacked {
    #[default]
    Nothing,
    Ids,
    Numbers,
}

#[derive(Default)]
pub(super) struct ColumnReader {
    pub kind: Kind,
    /// In the directory.
    head: Range<usize>,
    tail: Range<usize>,
    /// Which of the block's two lists has its patterns, and where.
    pub shelf: usize,
    pub patterns: Range<usize>,
    offset: u64,
    packed: Packed,
    unpacked: Unpacked,
    /// The stored lanes.
    bytes: Vec<u8>,
    /// Each row's pattern among this column's, or their count if the row lacks the column.
    pub ids: Vec<u64>,
    pub numbers: Numbers,
}

impl ColumnReader {
    fn memory_bytes(&self) -> usize {
        self.bytes.capacity() + self.ids.capacity() * size_of::<u64>() + self.numbers.memory_bytes()
    }
}

/// The lines of one block after another.
#[derive(Default)]
pub(crate) struct LineReader {
    directory: Vec<u8>,
    /// The first `used` belong to this block.
    columns: Vec<ColumnReader>,
    used: usize,
    /// The patterns in the directory, and the others.
    pub(super) shelves: [Column; 2],
    /// The others and their count, until they are unpacked.
    packed_shelf: Option<(Packed, usize)>,
    spare: Vec<u8>,
    pub(super) shapes: Column,
    pub(super) shape_of_row: Vec<u64>,
    /// The same as shapes with their counts of rows, once a column has been unpacked.
    stretches: Vec<(usize, usize)>,
}

impl LineReader {
    /// Reads the directory at `offset`.
    pub fn open(
        &mut self,
        file: &dyn File,
        offset: u64,
        packed: Packed,
        rows: usize,
        unpacker: &mut Unpacker,
    ) -> Result<()> {
        unpacker.read(file, offset, packed, &mut self.directory)?;
        if self.columns.iter().map(ColumnReader::memory_bytes).sum::<usize>() > KEPT_BYTES {
            self.columns.clear();
        }
        let mut input = Reader::new(&self.directory);
        let packed_shelf = Packed::read(&mut input)?;
        self.used = input.count()?;
        ensure(self.used <= MAX_COLUMNS, "a block has too many columns")?;
        self.columns.resize_with(self.columns.len().max(self.used), ColumnReader::default);
        let place = |input: &mut Reader<'_>| -> Result<_, DecodeError> {
            let length = input.prefixed()?.len();
            let end = self.directory.len() - input.rest().len();
            Ok(end - length..end)
        };
        let (mut counts, mut offset) = ([0; 2], u64::from(packed_shelf.size));
        for column in &mut self.columns[..self.used] {
            let kind = [Kind::Text, Kind::Member, Kind::Pair].get(usize::from(input.byte()?));
            column.kind = *kind.ok_or(DecodeError::Malformed("a column is of an unknown kind"))?;
            (column.head, column.tail) = (place(&mut input)?, place(&mut input)?);
            column.shelf = usize::from(input.byte()? != 0);
            column.patterns = counts[column.shelf]..counts[column.shelf] + input.varint32()? as usize;
            (column.offset, column.packed) = (offset, Packed::read(&mut input)?);
            ensure(
                column.packed.size.max(column.packed.unpacked_size) as usize <= 16 * MAX_LINE_BYTES,
                "a column is too large",
            )?;
            column.unpacked = Unpacked::Nothing;
            (counts[column.shelf], offset) = (column.patterns.end, offset + u64::from(column.packed.size));
        }
        self.shapes.clear();
        self.stretches.clear();
        for _ in 0..input.count()? {
            let shape = input.prefixed()?;
            let known = shape.len() <= self.used && shape.iter().all(|column| usize::from(*column) < self.used);
            ensure(known, "a shape names an unknown column")?;
            self.shapes.push(shape);
        }
        numbers::read_ids(&mut input, rows, self.shapes.len(), unpacker, &mut self.shape_of_row)?;
        self.packed_shelf = Some((packed_shelf, counts[1]));
        Ok(self.shelves[0].load_rest(counts[0], input)?)
    }

    pub(super) fn unpack_patterns(&mut self, body: &mut Body<'_>) -> Result<()> {
        if let Some((packed, count)) = self.packed_shelf {
            ensure(packed.size.max(packed.unpacked_size) as usize <= MAX_LINE_BYTES, "a block has too many patterns")?;
            body.unpacker.read(body.file, body.offset, packed, &mut self.spare)?;
            self.shelves[1].load_rest(count, Reader::new(&self.spare))?;
            self.packed_shelf = None;
        }
        Ok(())
    }

    pub(super) fn columns(&self) -> &[ColumnReader] {
        &self.columns[..self.used]
    }

    /// What stands before and after the value of each fragment in a column.
    pub(super) fn heading(&self, column: usize) -> (&[u8], &[u8]) {
        let ColumnReader { head, tail, .. } = &self.columns[column];
        (&self.directory[head.clone()], &self.directory[tail.clone()])
    }

    pub(super) fn column_mut(&mut self, column: usize) -> &mut ColumnReader {
        &mut self.columns[column]
    }

    /// Appends the line of `row`.
    pub fn put_line(&mut self, row: usize, body: &mut Body<'_>, out: &mut Vec<u8>) -> Result<()> {
        let shape = self.shape_of_row[row] as usize;
        for at in self.shapes.span(shape..shape + 1) {
            let column = self.shapes.bytes()[at].into();
            self.unpack_numbers(column, body)?;
            self.put_fragment(column, row, out);
        }
        Ok(())
    }

    /// Replaces `lengths` by that of each line. This needs no numbers.
    pub fn lengths(&mut self, body: &mut Body<'_>, lengths: &mut Vec<u64>) -> Result<()> {
        lengths.clear();
        lengths.resize(self.shape_of_row.len(), 0);
        for column in 0..self.used {
            self.unpack_ids(column, body)?;
            self.unpack_patterns(body)?;
            let ColumnReader { shelf, patterns, ids, .. } = &self.columns[column];
            let sizes: Vec<_> =
                patterns.clone().map(|at| self.shelves[*shelf].get(at).len() as u64).chain([0]).collect();
            lengths.iter_mut().zip(ids).for_each(|(length, id)| *length += sizes[*id as usize]);
        }
        Ok(())
    }

    /// Appends the fragment that `row` has in a column whose numbers are unpacked.
    #[inline]
    pub(super) fn put_fragment(&mut self, column: usize, row: usize, out: &mut Vec<u8>) {
        let ColumnReader { shelf, patterns, ids, numbers, .. } = &mut self.columns[column];
        let pattern = patterns.start + ids[row] as usize;
        let place = self.shelves[*shelf].span(pattern..pattern + 1);
        numbers.fill(ids, row, &self.shelves[*shelf].bytes()[place.start..], place.len(), out);
    }

    pub(super) fn unpack_ids(&mut self, at: usize, body: &mut Body<'_>) -> Result<()> {
        let column = &mut self.columns[at];
        if column.unpacked >= Unpacked::Ids {
            return Ok(());
        }
        let has: Vec<_> = (0..self.shapes.len()).map(|shape| self.shapes.get(shape).contains(&(at as u8))).collect();
        let (rows, distinct) = (self.shape_of_row.len(), column.patterns.len());
        if self.shapes.len() == 1 {
            self.stretches.resize(1, (0, rows));
        } else if self.stretches.is_empty() {
            let stretches = self.shape_of_row.chunk_by(u64::eq);
            self.stretches.extend(stretches.map(|stretch| (stretch[0] as usize, stretch.len())));
        }
        let count = self.stretches.iter().filter(|(shape, _)| has[*shape]).map(|(_, rows)| rows).sum();
        give_way();
        body.unpacker.read(body.file, body.offset + column.offset, column.packed, &mut column.bytes)?;
        let mut input = Reader::new(&column.bytes);
        numbers::read_ids(&mut input, count, distinct, body.unpacker, &mut column.ids)?;
        let read = column.bytes.len() - input.rest().len();
        column.bytes.drain(..read);
        if count < rows {
            column.ids.resize(rows, 0);
            let (mut next, mut row) = (count, rows);
            for &(shape, length) in self.stretches.iter().rev() {
                row -= length;
                if has[shape] {
                    next -= length;
                    column.ids.copy_within(next..next + length, row);
                } else {
                    column.ids[row..row + length].fill(distinct as u64);
                }
            }
        }
        column.unpacked = Unpacked::Ids;
        Ok(())
    }

    #[inline]
    pub(super) fn unpack_numbers(&mut self, at: usize, body: &mut Body<'_>) -> Result<()> {
        if self.columns[at].unpacked == Unpacked::Numbers { Ok(()) } else { self.unpack_lanes(at, body) }
    }

    fn unpack_lanes(&mut self, at: usize, body: &mut Body<'_>) -> Result<()> {
        self.unpack_ids(at, body)?;
        if self.columns[at].shelf > 0 {
            self.unpack_patterns(body)?;
        }
        let column = &mut self.columns[at];
        let patterns = column.patterns.clone().map(|pattern| self.shelves[column.shelf].get(pattern));
        column.numbers.load(&column.bytes, patterns, column.ids.len(), body.unpacker)?;
        column.unpacked = Unpacked::Numbers;
        Ok(())
    }
}
