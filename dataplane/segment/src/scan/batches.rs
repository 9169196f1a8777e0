//! A restriction of a query to some batches, which lets a stream read exactly what it has not yet sent.

use logboom_model::codec::{DecodeError, Reader, Wire};
use logboom_model::{Coverage, Stamp, TimeRange, Timestamp};

/// Which batches a query reads.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Batches {
    /// Every one.
    #[default]
    All,
    /// Those in the coverage that arrived at or after the moment.
    Among(Coverage, Timestamp),
    /// Those in the coverage, and any that arrived before the moment.
    Behind(Coverage, Timestamp),
}

impl Batches {
    /// Whether one batch is read.
    pub fn admits(&self, stamp: Stamp) -> bool {
        match self {
            Self::All => true,
            Self::Among(coverage, since) => stamp.arrived >= *since && coverage.contains(stamp.id),
            Self::Behind(coverage, before) => stamp.arrived < *before || coverage.contains(stamp.id),
        }
    }

    /// Whether any of some batches, which arrived within `arrived`, may be read.
    pub(crate) fn may_admit(&self, batches: &Coverage, arrived: TimeRange) -> bool {
        match self {
            Self::All => true,
            Self::Among(coverage, since) => arrived.end > *since && coverage.overlaps(batches),
            Self::Behind(coverage, before) => arrived.start < *before || coverage.overlaps(batches),
        }
    }
}

impl Wire for Batches {
    fn put(&self, out: &mut Vec<u8>) {
        let (kind, coverage, moment) = match self {
            Self::All => return out.push(0),
            Self::Among(coverage, since) => (1, coverage, since),
            Self::Behind(coverage, before) => (2, coverage, before),
        };
        out.push(kind);
        coverage.put(out);
        moment.put(out);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        match input.byte()? {
            0 => Ok(Self::All),
            1 => Ok(Self::Among(Wire::read(input)?, Wire::read(input)?)),
            2 => Ok(Self::Behind(Wire::read(input)?, Wire::read(input)?)),
            _ => Err(DecodeError::Malformed("an unknown kind of batch restriction")),
        }
    }
}
