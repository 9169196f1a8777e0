//! Sorts the fragments of a block's lines into columns, and stores those.

use std::io;
use std::ops::Range;

use logboom_model::Column;
use logboom_model::codec::{Put, Wire};

use super::pattern::{LANES, Plans, mask};
use super::split::{Fragment, Kind, split};
use super::{MAX_COLUMNS, MAX_LINE_BYTES, OVERFLOW};
use crate::dictionary::Dictionary;
use crate::numbers::NumberWriter;
use crate::packing::Packed;

/// A column with no more bytes of patterns has them in the directory, so reading it leaves the others' packed.
const FEW_PATTERN_BYTES: usize = 96;

/// Fewer lines do not pay for a directory.
const MIN_ROWS: usize = 24;

#[derive(Default)]
struct ColumnWriter {
    kind: Kind,
    head: Vec<u8>,
    tail: Vec<u8>,
    /// One more than the last row that used it. A row uses a column once.
    rows: usize,
    /// The column that came next in that row.
    follower: usize,
    /// Another column with the same heading.
    twin: Option<usize>,
    patterns: Dictionary,
    plans: Plans,
    ids: Vec<u64>,
    lanes: [Vec<u64>; LANES],
}

impl ColumnWriter {
    fn reset(&mut self, kind: Kind, head: &[u8], tail: &[u8]) {
        (self.kind, self.rows, self.follower, self.twin) = (kind, 0, OVERFLOW, None);
        head.clone_into(&mut self.head);
        tail.clone_into(&mut self.tail);
        self.patterns.clear();
        self.plans.clear();
        self.ids.clear();
        self.lanes.iter_mut().for_each(Vec::clear);
    }

    /// `text` starts with the fragment whose pattern is given.
    #[inline]
    fn push(&mut self, pattern: &[u8], text: &[u8]) {
        let id = self.patterns.id_of(pattern);
        if id == self.plans.len() {
            self.plans.push(pattern);
        }
        self.ids.push(id as u64);
        let mut number = 0;
        for span in self.plans.get(id) {
            number = span.append_to(number, text);
            if span.ends_number() {
                self.lanes[usize::from(span.lane) % LANES].push(std::mem::take(&mut number));
            }
        }
    }

    fn put(&self, numbers: &mut NumberWriter, out: &mut Vec<u8>) -> io::Result<()> {
        numbers.put_ids(&self.ids, self.patterns.len(), out)?;
        for (lane, values) in self.lanes.iter().enumerate().filter(|(_, values)| !values.is_empty()) {
            out.push(lane as u8);
            out.put_len(values.len());
            numbers.put(values, out)?;
        }
        Ok(())
    }
}

/// Writes the lines of one block after another, reusing its memory.
#[derive(Default)]
pub(crate) struct LineWriter {
    masked: Vec<u8>,
    fragments: Vec<Fragment>,
    /// The first `used` belong to this block.
    columns: Vec<ColumnWriter>,
    used: usize,
    headings: Dictionary,
    /// The first column of each heading.
    column_of_heading: Vec<usize>,
    heading: Vec<u8>,
    shape: Vec<u8>,
    shapes: Dictionary,
    shape_of_row: Vec<u64>,
    directory: Vec<u8>,
    patterns: Vec<u8>,
    body: Vec<u8>,
}

impl LineWriter {
    /// Appends `lines` and returns the place of their directory, unless they are better stored plain.
    pub fn write(
        &mut self,
        lines: &Column,
        id_runs: &[Range<usize>],
        numbers: &mut NumberWriter,
        out: &mut Vec<u8>,
    ) -> io::Result<Option<Packed>> {
        if lines.len() < MIN_ROWS || lines.bytes().len() > MAX_LINE_BYTES {
            return Ok(None);
        }
        self.reset();
        mask(lines, id_runs, &mut self.masked);
        (0..lines.len()).for_each(|row| self.push(lines, row));
        let pattern_bytes: usize = self.columns().iter().map(|column| column.patterns.values().bytes().len()).sum();
        if pattern_bytes > lines.bytes().len() / 2 {
            return Ok(None);
        }
        self.encode(numbers)?;
        out.extend_from_slice(&self.directory);
        out.extend_from_slice(&self.body);
        Ok(Some(Packed::as_it_is(&self.directory)))
    }

    /// The distinct patterns of the block that was last written, end to end.
    pub fn patterns(&self) -> &[u8] {
        &self.patterns
    }

    fn columns(&self) -> &[ColumnWriter] {
        &self.columns[..self.used]
    }

    fn reset(&mut self) {
        self.used = 0;
        self.headings.clear();
        self.column_of_heading.clear();
        self.shape.clear();
        self.shapes.clear();
        self.shape_of_row.clear();
        self.add_column(Kind::Text, &[], &[]);
    }

    fn push(&mut self, lines: &Column, row: usize) {
        let (text, line) = (lines.bytes(), lines.span(row..row + 1));
        split(&text[line.clone()], &mut self.fragments);
        let (mut start, mut before) = (line.start, OVERFLOW);
        self.shape.clear();
        for at in 0..self.fragments.len() {
            let Fragment { kind, end, head, tail } = self.fragments[at];
            let end = line.start + end;
            let column = self.column_for(kind, &text[start..start + head], &text[end - tail..end], before, row);
            let end = if column == OVERFLOW { line.end } else { end };
            self.shape.push(column as u8);
            self.columns[column].rows = row + 1;
            self.columns[column].push(&self.masked[start..end], &text[start..]);
            if column == OVERFLOW {
                break;
            }
            (start, before) = (end, column);
        }
        self.shape_of_row.push(self.shapes.id_of(&self.shape) as u64);
    }

    /// Lines resemble the one before, so the column that last followed `before` is tried first.
    #[inline]
    fn column_for(&mut self, kind: Kind, head: &[u8], tail: &[u8], before: usize, row: usize) -> usize {
        let likely = self.columns[before].follower;
        let column = &self.columns[likely];
        let same_tail = || column.tail.len() == tail.len() && column.tail.iter().zip(tail).all(|(a, b)| a == b);
        if likely != OVERFLOW && column.rows <= row && column.kind == kind && column.head == head && same_tail() {
            return likely;
        }
        let found = self.look_up(kind, head, tail, row);
        self.columns[before].follower = found;
        found
    }

    fn look_up(&mut self, kind: Kind, head: &[u8], tail: &[u8], row: usize) -> usize {
        self.heading.clear();
        self.heading.push(kind as u8);
        self.heading.put_prefixed(head);
        self.heading.extend_from_slice(tail);
        let heading = self.headings.id_of(&self.heading);
        if heading == self.column_of_heading.len() {
            let column = self.add_column(kind, head, tail);
            self.column_of_heading.push(column);
        }
        let mut column = self.column_of_heading[heading];
        while self.columns[column].rows > row {
            let twin = self.columns[column].twin.unwrap_or_else(|| self.add_column(kind, head, tail));
            self.columns[column].twin = Some(twin);
            column = twin;
        }
        column
    }

    fn add_column(&mut self, kind: Kind, head: &[u8], tail: &[u8]) -> usize {
        if self.used == MAX_COLUMNS {
            return OVERFLOW;
        }
        if self.used == self.columns.len() {
            self.columns.push(ColumnWriter::default());
        }
        self.columns[self.used].reset(kind, head, tail);
        self.used += 1;
        self.used - 1
    }

    fn encode(&mut self, numbers: &mut NumberWriter) -> io::Result<()> {
        let (columns, directory, body) = (&self.columns[..self.used], &mut self.directory, &mut self.body);
        directory.clear();
        body.clear();
        let is_few = |column: &ColumnWriter| column.patterns.values().bytes().len() <= FEW_PATTERN_BYTES;
        let put_shelf = |few: bool, out: &mut Vec<u8>| {
            let patterns = || columns.iter().filter(move |it| is_few(it) == few).map(|it| it.patterns.values());
            patterns().for_each(|patterns| patterns.put_lengths(out));
            patterns().for_each(|patterns| out.extend_from_slice(patterns.bytes()));
        };
        self.patterns.clear();
        put_shelf(false, &mut self.patterns);
        numbers.packer.pack(&self.patterns, body)?.put(directory);
        directory.put_len(columns.len());
        for column in columns {
            let start = body.len();
            column.put(numbers, body)?;
            directory.push(column.kind as u8);
            directory.put_prefixed(&column.head);
            directory.put_prefixed(&column.tail);
            directory.push(u8::from(!is_few(column)));
            directory.put_len(column.patterns.len());
            Packed::as_it_is(&body[start..]).put(directory);
        }
        directory.put_len(self.shapes.len());
        (0..self.shapes.len()).for_each(|shape| directory.put_prefixed(self.shapes.values().get(shape)));
        numbers.put_ids(&self.shape_of_row, self.shapes.len(), directory)?;
        put_shelf(true, directory);
        self.patterns.clear();
        columns.iter().for_each(|column| self.patterns.extend_from_slice(column.patterns.values().bytes()));
        Ok(())
    }
}
