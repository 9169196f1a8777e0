//! Many byte strings in one buffer, so that a search can run over all of them at once.

use std::ops::Range;

use crate::codec::{DecodeError, Put, Reader, ensure};

/// A list of byte strings, under 4 GiB in all.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Column {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

impl Column {
    /// An empty one with room for so many bytes.
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), ends: Vec::new() }
    }

    /// Appends a value.
    #[inline]
    pub fn push(&mut self, value: &[u8]) {
        self.bytes.extend_from_slice(value);
        self.ends.push(u32::try_from(self.bytes.len()).expect("limits keep a column under 4 GiB"));
    }

    /// Removes all values and keeps the memory.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    /// How many values there are.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there is no value.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The value of `row`.
    #[inline]
    pub fn get(&self, row: usize) -> &[u8] {
        &self.bytes[self.span(row..row + 1)]
    }

    /// All values, end to end.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Where the values of `rows` lie in [`Self::bytes`].
    #[inline]
    pub fn span(&self, rows: Range<usize>) -> Range<usize> {
        let start = |row: usize| row.checked_sub(1).map_or(0, |before| self.ends[before] as usize);
        start(rows.start)..start(rows.end)
    }

    /// The row that holds byte `offset` of [`Self::bytes`].
    #[inline]
    pub fn row_at(&self, offset: usize) -> usize {
        self.ends.partition_point(|end| *end as usize <= offset)
    }

    /// Appends the length of each value, which with [`Self::bytes`] is the stored form.
    pub fn put_lengths(&self, out: &mut Vec<u8>) {
        let mut start = 0;
        for &end in &self.ends {
            out.put_varint((end - start).into());
            start = end;
        }
    }

    /// Replaces the values by `rows` stored ones. `fill` gets their total size and must put that many bytes into the
    /// buffer. After an error the column is empty.
    pub fn load(
        &mut self,
        rows: usize,
        lengths: &mut Reader<'_>,
        fill: impl FnOnce(usize, &mut Vec<u8>) -> Result<(), DecodeError>,
    ) -> Result<(), DecodeError> {
        self.ends.clear();
        let loaded = self.read_ends(rows, lengths).and_then(|total| {
            fill(total, &mut self.bytes)?;
            ensure(self.bytes.len() == total, "a column has the wrong size")
        });
        loaded.inspect_err(|_| self.clear())
    }

    /// As [`Self::load`], for values that follow their lengths and end the input.
    pub fn load_rest(&mut self, rows: usize, mut input: Reader<'_>) -> Result<(), DecodeError> {
        let all = input.rest();
        self.load(rows, &mut input, |size, bytes| {
            all[all.len().saturating_sub(size)..].clone_into(bytes);
            Ok(())
        })
    }

    fn read_ends(&mut self, rows: usize, lengths: &mut Reader<'_>) -> Result<usize, DecodeError> {
        ensure(rows <= lengths.rest().len(), "a column has too few rows")?;
        self.ends.reserve(rows);
        let mut end = 0u32;
        for _ in 0..rows {
            end = end.checked_add(lengths.varint32()?).ok_or(DecodeError::Malformed("a column is too large"))?;
            self.ends.push(end);
        }
        Ok(end as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offsets_map_to_rows_across_empty_values() {
        let mut column = Column::default();
        for value in ["", "ab", "", "", "c"] {
            column.push(value.as_bytes());
        }
        assert_eq!([0, 1, 2].map(|offset| column.row_at(offset)), [1, 1, 4]);
        assert_eq!((column.get(0), column.get(4)), (&b""[..], &b"c"[..]));
    }
}
