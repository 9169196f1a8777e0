//! The end of a segment: what it covers, and where its parts are.

use std::fmt;

use logboom_model::codec::{DecodeError, Put, Reader, Wire, ensure};
use logboom_model::{Coverage, Day, TenantId, TimeRange};

use crate::packing::Packed;

const VERSION: u8 = 1;

/// The unit of placement. All of its segments live on the same stores.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Partition {
    /// Whose lines.
    pub tenant: TenantId,
    /// The UTC day of their timestamps.
    pub day: Day,
    /// The shard of their batches' writers.
    pub shard: u8,
}

impl fmt::Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.tenant, self.day, self.shard)
    }
}

impl Wire for Partition {
    fn put(&self, out: &mut Vec<u8>) {
        self.tenant.put(out);
        self.day.put(out);
        out.push(self.shard);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self { tenant: Wire::read(input)?, day: Wire::read(input)?, shard: input.byte()? })
    }
}

/// A hash of a segment's footer, and so of its content: the same on each replica.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SegmentId(u128);

impl SegmentId {
    pub(crate) fn of(footer: &[u8]) -> Self {
        Self(xxhash_rust::xxh3::xxh3_128(footer))
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl Wire for SegmentId {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.0.to_le_bytes());
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        input.array().map(|bytes| Self(u128::from_le_bytes(bytes)))
    }
}

/// What stores need to know of a segment to place, merge and delete it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Summary {
    /// Its identity.
    pub id: SegmentId,
    /// Where it belongs.
    pub partition: Partition,
    /// It holds every record of these batches whose timestamp is on the partition's day.
    pub coverage: Coverage,
    /// Encloses its timestamps.
    pub time: TimeRange,
    /// Its size on disk.
    pub size: u64,
}

impl Wire for Summary {
    fn put(&self, out: &mut Vec<u8>) {
        self.id.put(out);
        self.partition.put(out);
        self.coverage.put(out);
        self.time.put(out);
        out.put_varint(self.size);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self {
            id: Wire::read(input)?,
            partition: Wire::read(input)?,
            coverage: Wire::read(input)?,
            time: Wire::read(input)?,
            size: input.varint()?,
        })
    }
}

/// One part, as far as a scan can judge it without reading it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Part {
    pub size: u32,
    pub checksum: u32,
    /// The last bytes of the part.
    pub index: Packed,
    /// Has at least the batches with a record in the part.
    pub coverage: Coverage,
    pub time: TimeRange,
    /// Encloses the moments at which its batches arrived.
    pub arrived: TimeRange,
    /// The memory that its entries take once unpacked.
    pub weight: u64,
}

impl Wire for Part {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_varint(self.size.into());
        out.put_fixed32(self.checksum);
        self.index.put(out);
        self.coverage.put(out);
        self.time.put(out);
        self.arrived.put(out);
        out.put_varint(self.weight);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let part = Self {
            size: input.varint32()?,
            checksum: input.fixed32()?,
            index: Wire::read(input)?,
            coverage: Wire::read(input)?,
            time: Wire::read(input)?,
            arrived: Wire::read(input)?,
            weight: input.varint()?,
        };
        ensure(part.index.size <= part.size, "an index is larger than its part").map(|()| part)
    }
}

#[derive(Debug)]
pub(crate) struct Footer {
    pub partition: Partition,
    pub coverage: Coverage,
    pub parts: Vec<Part>,
}

impl Wire for Footer {
    // The version is under the footer's checksum, so that a flipped bit never passes for a later release.
    fn put(&self, out: &mut Vec<u8>) {
        out.push(VERSION);
        self.partition.put(out);
        self.coverage.put(out);
        self.parts.put(out);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        input.version("the segment", VERSION)?;
        Ok(Self { partition: Wire::read(input)?, coverage: Wire::read(input)?, parts: Wire::read(input)? })
    }
}
