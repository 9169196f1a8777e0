//! What a log query returns.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::ops::AddAssign;

use crate::codec::{DecodeError, Put, Reader, Wire};
use crate::{Labels, Position};

/// The order in which a query selects and lists rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// Oldest first.
    Forward,
    /// Newest first: the exact reverse.
    Backward,
}

impl Direction {
    /// `Less` if `a` is listed before `b`.
    #[inline]
    pub fn order<T: Ord>(self, a: &T, b: &T) -> Ordering {
        match self {
            Self::Forward => a.cmp(b),
            Self::Backward => b.cmp(a),
        }
    }
}

/// One record after a query's pipeline. The three label sets have no name in common.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Row {
    /// Its timestamp and identity.
    pub position: Position,
    /// What is left of its stream's labels.
    pub stream: Labels,
    /// What is left of its structured metadata.
    pub metadata: Labels,
    /// The labels that the pipeline added.
    pub parsed: Labels,
    /// The line, which need not be UTF-8.
    pub line: Vec<u8>,
}

impl Row {
    /// Roughly the memory that the row takes, for budgets. Its stream's labels are shared and not counted.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.line.len() + self.metadata.memory_bytes() + self.parsed.memory_bytes()
    }
}

/// Rows as they travel between members. Each stream's labels are written once.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RowList(pub Vec<Row>);

impl Wire for RowList {
    fn put(&self, out: &mut Vec<u8>) {
        let mut streams = HashMap::new();
        out.put_len(self.0.len());
        for row in &self.0 {
            let known = streams.len();
            let stream = *streams.entry(&row.stream).or_insert(known);
            out.put_len(stream);
            if stream == known {
                row.stream.put(out);
            }
            row.position.put(out);
            row.metadata.put(out);
            row.parsed.put(out);
            out.put_prefixed(&row.line);
        }
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let mut streams = Vec::new();
        let rows = input.list(|input| {
            let stream = input.varint32()? as usize;
            if stream == streams.len() {
                streams.push(Labels::read(input)?);
            }
            Ok(Row {
                stream: streams.get(stream).cloned().ok_or(DecodeError::Malformed("a row names an unknown stream"))?,
                position: Wire::read(input)?,
                metadata: Wire::read(input)?,
                parsed: Wire::read(input)?,
                line: input.prefixed()?.to_vec(),
            })
        });
        rows.map(Self)
    }
}

/// What a query cost.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ScanStats {
    /// Blocks and batches that were unpacked.
    pub blocks_read: u64,
    /// Blocks that a skip filter ruled out, or whose index gave the answer.
    pub blocks_skipped: u64,
    /// Entries in what was unpacked.
    pub lines_read: u64,
    /// Bytes of lines that were unpacked.
    pub bytes_read: u64,
}

impl AddAssign for ScanStats {
    fn add_assign(&mut self, other: Self) {
        self.blocks_read = self.blocks_read.saturating_add(other.blocks_read);
        self.blocks_skipped = self.blocks_skipped.saturating_add(other.blocks_skipped);
        self.lines_read = self.lines_read.saturating_add(other.lines_read);
        self.bytes_read = self.bytes_read.saturating_add(other.bytes_read);
    }
}

impl Wire for ScanStats {
    fn put(&self, out: &mut Vec<u8>) {
        for count in [self.blocks_read, self.blocks_skipped, self.lines_read, self.bytes_read] {
            out.put_varint(count);
        }
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self {
            blocks_read: input.varint()?,
            blocks_skipped: input.varint()?,
            lines_read: input.varint()?,
            bytes_read: input.varint()?,
        })
    }
}
