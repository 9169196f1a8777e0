//! Lets a parser stage read only the columns of the fields that a query uses.
//!
//! A *projected* line has a 0 in place of every other value, so it parses to the same labels, as far as they matter.
//! Rows whose projected lines are the same make a class, and the pipeline runs once for each.

use logboom_logql::{Projection, Syntax};
use logboom_model::Result;

use super::pattern::LANES;
use super::read::ColumnReader;
use super::split::Kind;
use super::{Body, LineReader};

/// A value that loses its slot makes one more class, which costs time and changes no answer.
const SLOTS: usize = 512;

/// Rows that a pipeline treats alike.
#[derive(Default)]
pub(crate) struct Classes {
    /// For each row that was classified, the first of its class.
    first: Vec<u32>,
    /// For each column, whether its values matter.
    is_read: Vec<bool>,
    /// For each shape, whether it is wholly of the parser's syntax. The lines of others are rebuilt.
    is_projected: Vec<bool>,
}

impl Classes {
    /// For each row, the one that stands for it.
    pub fn of_rows(&self) -> &[u32] {
        &self.first
    }

    /// Parts those of `rows` that differ in `values`, which has one for each row of the block.
    pub fn refine_by(&mut self, rows: &[usize], values: &[u64]) {
        self.refine(rows, |row| values[row]);
    }

    fn refine(&mut self, rows: &[usize], mut value: impl FnMut(usize) -> u64) {
        let (mut slots, first) = ([(u32::MAX, 0u32, 0u64); SLOTS], &mut self.first[..]);
        for &row in rows {
            let (class, value) = (first[row], value(row));
            let hash = (value ^ u64::from(class) << 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let slot = &mut slots[(hash >> (64 - SLOTS.ilog2())) as usize];
            if (slot.0, slot.2) != (class, value) {
                *slot = (class, row as u32, value);
            }
            first[row] = slot.1;
        }
    }
}

/// The key in `"key":` or in `key=`.
fn key_in(head: &[u8], syntax: Syntax) -> &[u8] {
    match syntax {
        Syntax::Json => head.rsplit(|byte| *byte == b'"').nth(1),
        Syntax::Logfmt => head.strip_suffix(b"="),
    }
    .unwrap_or_default()
}

impl LineReader {
    /// Sorts `rows` into `classes`.
    pub fn classify(
        &mut self,
        projection: &Projection,
        rows: &[usize],
        body: &mut Body<'_>,
        classes: &mut Classes,
    ) -> Result<()> {
        let syntax = projection.syntax();
        let kind = if syntax == Syntax::Json { Kind::Member } else { Kind::Pair };
        let fits = |column: usize| self.columns()[column].kind == kind;
        let is_read = |column: usize| fits(column) && projection.reads(key_in(self.heading(column).0, syntax));
        classes.is_read = (0..self.columns().len()).map(is_read).collect();
        let is_projected = |shape: usize| self.shapes.get(shape).iter().all(|column| fits((*column).into()));
        classes.is_projected = (0..self.shapes.len()).map(is_projected).collect();

        classes.first.clear();
        classes.first.resize(self.shape_of_row.len(), rows.first().map_or(0, |row| *row as u32));
        if classes.is_projected != [true] {
            let is_projected = std::mem::take(&mut classes.is_projected);
            let shape = |row: usize| self.shape_of_row[row];
            classes.refine(rows, |row| if is_projected[shape(row) as usize] { shape(row) } else { !(row as u64) });
            classes.is_projected = is_projected;
        }
        for at in 0..self.columns().len() {
            if !classes.is_read[at] {
                continue;
            }
            self.unpack_numbers(at, body)?;
            let ColumnReader { patterns, ids, numbers, .. } = self.column_mut(at);
            if patterns.len() > 1 {
                classes.refine_by(rows, ids);
            }
            for lane in 0..LANES {
                match numbers.most_in_a_row(lane) {
                    0 => {}
                    1 => match numbers.by_row(lane) {
                        Some(values) => classes.refine_by(rows, values),
                        None => classes.refine(rows, |row| numbers.first_in(lane, ids, row)),
                    },
                    _ => classes.refine(rows, |row| row as u64),
                }
            }
        }
        Ok(())
    }

    /// Appends the projected line of a row that is among `classes`.
    pub fn put_projected(
        &mut self,
        row: usize,
        classes: &Classes,
        body: &mut Body<'_>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let shape = self.shape_of_row[row] as usize;
        if !classes.is_projected[shape] {
            return self.put_line(row, body, out);
        }
        for at in self.shapes.span(shape..shape + 1) {
            let column = usize::from(self.shapes.bytes()[at]);
            if classes.is_read[column] {
                self.put_fragment(column, row, out);
            } else {
                let (head, tail) = self.heading(column);
                [head, b"0", tail].into_iter().for_each(|text| out.extend_from_slice(text));
            }
        }
        Ok(())
    }
}
