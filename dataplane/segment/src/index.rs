//! The index of a part: its streams, its blocks, and which rows of each block belong to which stream.

use std::ops::Range;

use logboom_model::codec::{DecodeError, Put, Reader, Wire, ensure};
use logboom_model::{Labels, Run, TimeRange};

use crate::block::Columns;
use crate::filter;
use crate::label_index::LabelIndex;

/// More than a writer puts in a block.
const MAX_ROWS: u32 = 1 << 16;

/// Consecutive rows of one stream, in order.
#[derive(Debug, Clone)]
pub(crate) struct StoredRun {
    pub stream: u32,
    pub rows: Range<u32>,
    pub time: TimeRange,
    pub line_bytes: u32,
}

#[derive(Debug)]
pub(crate) struct Block {
    /// From the start of the part.
    pub offset: u64,
    pub columns: Columns,
    /// Its words in each page of the filter.
    pub filter_words: Range<usize>,
    pub runs: Vec<StoredRun>,
    /// What the runs add up to, so that a query passes over a block without a look at them.
    pub line_bytes: u64,
    pub streams: Range<u32>,
    time: TimeRange,
}

impl Block {
    pub fn new(offset: u64, columns: Columns, filter_words: Range<usize>, runs: Vec<StoredRun>) -> Self {
        let streams = || runs.iter().map(|run| run.stream);
        Self {
            offset,
            columns,
            filter_words,
            line_bytes: runs.iter().map(|run| u64::from(run.line_bytes)).sum(),
            streams: streams().min().unwrap_or(0)..streams().max().map_or(0, |last| last + 1),
            time: runs.iter().fold(TimeRange::EMPTY, |all, run| all.hull(run.time)),
            runs,
        }
    }

    pub fn rows(&self) -> usize {
        self.runs.last().map_or(0, |run| run.rows.end as usize)
    }

    pub fn has_run_in(&self, range: TimeRange) -> bool {
        self.time.overlaps(range) && (range.encloses(self.time) || self.runs.iter().any(|run| run.time.overlaps(range)))
    }

    fn put(&self, out: &mut Vec<u8>) {
        self.columns.put(out);
        out.put_len(self.filter_words.len());
        out.put_len(self.runs.len());
        for run in &self.runs {
            out.put_varint(run.stream.into());
            out.put_len(run.rows.len());
            run.time.put(out);
            out.put_varint(run.line_bytes.into());
        }
    }

    fn read(input: &mut Reader<'_>, offset: u64, first_word: usize, streams: usize) -> Result<Self, DecodeError> {
        let columns = Columns::read(input)?;
        let filter_words = first_word..first_word + input.varint32()? as usize;
        let mut end = 0u32;
        let runs = input.list(|input| {
            let (stream, start) = (input.varint32()?, end);
            end = end.wrapping_add(input.varint32()?);
            ensure((stream as usize) < streams && start < end, "a block has a bad run")?;
            Ok(StoredRun { stream, rows: start..end, time: Wire::read(input)?, line_bytes: input.varint32()? })
        })?;
        ensure(end <= MAX_ROWS, "a block has too many rows")?;
        Ok(Self::new(offset, columns, filter_words, runs))
    }
}

#[derive(Debug)]
pub(crate) struct Index {
    pub labels: LabelIndex,
    pub blocks: Vec<Block>,
    pub filter_pages: u32,
}

impl Index {
    pub fn encode<'a>(
        streams: impl ExactSizeIterator<Item = &'a Labels> + Clone,
        blocks: &[Block],
        filter_pages: u32,
    ) -> Vec<u8> {
        let mut out = Vec::new();
        LabelIndex::put(streams, &mut out);
        out.put_varint(filter_pages.into());
        out.put_len(blocks.len());
        blocks.iter().for_each(|block| block.put(&mut out));
        out
    }

    /// Decodes the index of a part whose blocks and filter take `body_size` bytes.
    pub fn decode(bytes: &[u8], body_size: u32) -> Result<Self, DecodeError> {
        let mut input = Reader::new(bytes);
        let labels = LabelIndex::read(&mut input)?;
        let filter_pages = input.varint32()?;
        let (mut offset, mut words) = (0, 0);
        let blocks = input.list(|input| {
            let block = Block::read(input, offset, words, labels.streams())?;
            (offset, words) = (offset + block.columns.size(), block.filter_words.end);
            ensure(offset.max(words as u64) <= body_size.into(), "a block lies outside its part").map(|()| block)
        })?;
        let filter_size = filter::page_size(words as u64).checked_mul(filter_pages.into());
        ensure(filter_pages > 0 && filter_size == Some(u64::from(body_size) - offset), "a part has the wrong size")?;
        input.finish().map(|()| Self { labels, blocks, filter_pages })
    }

    /// Where a page of the filter lies, from the start of the part.
    pub fn filter_page(&self, page: u32) -> Range<u64> {
        let after_blocks = self.blocks.last().map_or(0, |block| block.offset + block.columns.size());
        let size = filter::page_size(self.blocks.last().map_or(0, |block| block.filter_words.end as u64));
        let start = after_blocks + size * u64::from(page);
        start..start + size
    }

    /// The same with their labels.
    pub fn runs<'a>(&'a self, stored: impl IntoIterator<Item = &'a StoredRun>) -> impl Iterator<Item = Run> {
        let mut scratch = String::with_capacity(256);
        stored.into_iter().map(move |stored| Run {
            labels: self.labels.labels(stored.stream, &mut scratch),
            rows: stored.rows.start as usize..stored.rows.end as usize,
            time: stored.time,
            line_bytes: stored.line_bytes.into(),
        })
    }

    pub fn memory_bytes(&self) -> usize {
        let blocks: usize = self.blocks.iter().map(|block| size_of::<Block>() + size_of_val(&*block.runs)).sum();
        size_of::<Self>() + self.labels.memory_bytes() + blocks
    }
}
