//! A block: some thousands of rows, as stretches that can each be read without the others.

mod minutes;
mod read;
mod write;

use logboom_model::codec::{DecodeError, Put, Reader, Wire};

use crate::packing::Packed;
pub(crate) use minutes::Minute;
pub(crate) use read::{BlockReader, Buffers};
pub(crate) use write::{BlockWriter, ENTRY_WEIGHT};

/// The stretches of a block, in the order that they are stored.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Columns {
    /// The gaps between those of each run.
    timestamps: Packed,
    ids: Packed,
    /// The distinct values, then which one each row has.
    metadata: [Packed; 2],
    minutes: Packed,
    lines: Layout,
}

/// How a block's lines are stored.
#[derive(Debug, Clone, Copy)]
enum Layout {
    /// End to end: for few lines, huge ones, and those that have little in common.
    Plain { lengths: Packed, bytes: Packed },
    /// See [`crate::columnar`].
    Columnar { directory: Packed, body_size: u32 },
}

const PLAIN: u8 = 0;
const COLUMNAR: u8 = 1;

impl Columns {
    fn before_lines(&self) -> [Packed; 5] {
        [self.timestamps, self.ids, self.metadata[0], self.metadata[1], self.minutes]
    }

    /// The size of the first `count` stretches before the lines.
    fn size_of_first(&self, count: usize) -> u64 {
        self.before_lines()[..count].iter().map(|packed| u64::from(packed.size)).sum()
    }

    pub fn size(&self) -> u64 {
        let (first, second) = match self.lines {
            Layout::Plain { lengths, bytes } => (lengths.size, bytes.size),
            Layout::Columnar { directory, body_size } => (directory.size, body_size),
        };
        self.size_of_first(5) + u64::from(first) + u64::from(second)
    }

    pub fn is_columnar(&self) -> bool {
        matches!(self.lines, Layout::Columnar { .. })
    }
}

impl Wire for Columns {
    fn put(&self, out: &mut Vec<u8>) {
        self.before_lines().iter().for_each(|packed| packed.put(out));
        match self.lines {
            Layout::Plain { lengths, bytes } => {
                out.push(PLAIN);
                (lengths, bytes).put(out);
            }
            Layout::Columnar { directory, body_size } => {
                out.push(COLUMNAR);
                directory.put(out);
                out.put_varint(body_size.into());
            }
        }
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let mut next = || Packed::read(input);
        let (timestamps, ids, metadata, minutes) = (next()?, next()?, [next()?, next()?], next()?);
        let lines = match input.byte()? {
            PLAIN => Layout::Plain { lengths: Wire::read(input)?, bytes: Wire::read(input)? },
            COLUMNAR => Layout::Columnar { directory: Wire::read(input)?, body_size: input.varint32()? },
            found => return Err(DecodeError::Version { what: "a block's layout", found, supported: COLUMNAR }),
        };
        Ok(Self { timestamps, ids, metadata, minutes, lines })
    }
}
