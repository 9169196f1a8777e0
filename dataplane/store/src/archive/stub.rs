//! What a store keeps of a shipped segment: its footer, and the name of its object.
//!
//! A stub exists only once its object has been read back and verified. It covers what its segment does, and is placed,
//! repaired and drained as a segment is. So the stores know all that the bucket holds while it is away.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use logboom_host::read_range;
use logboom_model::codec::{DecodeError, Put, Reader, Wire};
use logboom_model::{Coverage, Result, TimeRange, Timestamp};
use logboom_segment::{Segment, Summary};

use super::file::ObjectFile;
use super::names::{self, Half};
use crate::envelope::Envelope;
use crate::erase::Cleared;
use crate::plan::{ObjectId, Shipment};

pub(crate) const EXTENSION: &str = ".stub";

const ENVELOPE: Envelope = Envelope { magic: b"LBSGSTUB", version: 1, what: "the stub" };

/// What is stored.
#[derive(Debug, Clone)]
struct Content {
    object: ObjectId,
    size: u64,
    /// The last bytes of the segment.
    footer: Bytes,
    cleared: Cleared,
}

impl Content {
    /// The segment, of which only the footer can be read.
    fn outline(&self) -> Result<Segment> {
        Segment::open(Arc::new(ObjectFile::outline(self.size, self.footer.clone())))
    }
}

impl Wire for Content {
    fn put(&self, out: &mut Vec<u8>) {
        self.object.put(out);
        out.put_varint(self.size);
        out.put_prefixed(&self.footer);
        Vec::from_iter(self.cleared.iter().copied()).put(out);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self {
            object: Wire::read(input)?,
            size: input.varint()?,
            footer: Bytes::copy_from_slice(input.prefixed()?),
            cleared: Vec::read(input)?.into_iter().collect(),
        })
    }
}

#[derive(Debug)]
pub(crate) struct Stub {
    pub shipment: Shipment,
    /// Encloses the moments at which its batches arrived.
    pub arrived: TimeRange,
    /// Some erasure takes lines of it, so it waits to be replaced.
    pub(super) is_tainted: AtomicBool,
    content: Content,
    lost: AtomicBool,
}

impl Stub {
    /// The stub of an object that has been verified. It blocks.
    pub(super) fn of(object: ObjectId, segment: &Segment, cleared: Cleared) -> Result<Self> {
        let size = segment.summary().size;
        let footer = read_range(&**segment.file(), segment.footer_offset()..size)?.into();
        Self::new(Content { object, size, footer, cleared })
    }

    fn new(content: Content) -> Result<Self> {
        let outline = content.outline()?;
        let shipment = Shipment { object: content.object, summary: outline.summary().clone() };
        Ok(Self { shipment, arrived: outline.arrived(), is_tainted: false.into(), content, lost: false.into() })
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        Self::new(ENVELOPE.open(bytes)?)
    }

    pub fn encode(&self) -> Vec<u8> {
        ENVELOPE.seal(&self.content)
    }

    pub fn summary(&self) -> &Summary {
        &self.shipment.summary
    }

    pub(super) fn footer(&self) -> &Bytes {
        &self.content.footer
    }

    /// About its size on disk.
    pub fn own_size(&self) -> u64 {
        self.content.footer.len() as u64
    }

    pub fn file_name(&self) -> String {
        names::base(self.shipment.object, Half::Stub)
    }

    pub fn object_name(&self) -> String {
        names::object(&self.summary().partition, self.shipment.object, Half::Segment)
    }

    /// The erasures that are known to take nothing of it.
    pub fn cleared(&self) -> &Cleared {
        &self.content.cleared
    }

    pub(super) fn with_cleared(&self, cleared: Cleared) -> Result<Self> {
        Self::new(Content { cleared, ..self.content.clone() })
    }

    /// As [`Segment::coverage_since`].
    pub fn coverage_since(&self, since: Timestamp) -> Coverage {
        if self.arrived.end <= since {
            return Coverage::default();
        }
        self.content.outline().expect("it opened before").coverage_since(since)
    }

    /// Whether its object was missing or damaged when it was last looked at.
    pub fn is_lost(&self) -> bool {
        self.lost.load(Ordering::Relaxed)
    }

    pub(super) fn set_lost(&self, lost: bool) {
        self.lost.store(lost, Ordering::Relaxed);
    }
}
