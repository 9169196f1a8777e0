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
    /// Bytes of the lines that were searched or unpacked.
    pub bytes_read: u64,
    /// Bytes of the lines in the blocks that were skipped.
    pub bytes_skipped: u64,
    /// Requests to object storage.
    pub bucket_requests: u64,
    /// Bytes that those fetched.
    pub bucket_bytes: u64,
}

impl ScanStats {
    fn counts(&mut self) -> [&mut u64; 7] {
        let Self { blocks_read, blocks_skipped, lines_read, bytes_read, bytes_skipped, bucket_requests, bucket_bytes } =
            self;
        [blocks_read, blocks_skipped, lines_read, bytes_read, bytes_skipped, bucket_requests, bucket_bytes]
    }
}

impl AddAssign for ScanStats {
    fn add_assign(&mut self, mut other: Self) {
        self.counts().into_iter().zip(other.counts()).for_each(|(count, more)| *count = count.saturating_add(*more));
    }
}

impl Wire for ScanStats {
    fn put(&self, out: &mut Vec<u8>) {
        { *self }.counts().into_iter().for_each(|count| out.put_varint(*count));
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let mut stats = Self::default();
        stats.counts().into_iter().try_for_each(|count| input.varint().map(|read| *count = read))?;
        Ok(stats)
    }
}
