//! The values that ingesters exchange and log while they agree on a key's batch.

use logboom_model::codec::{DecodeError, Put, Reader, Wire};
use logboom_model::{Batch, BatchKey, Stamp, Timestamp, WriterId};

/// Orders the attempts on a key. The round is a Lamport clock; the writer makes it unique.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ballot {
    pub round: u64,
    pub writer: WriterId,
}

impl Wire for Ballot {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_varint(self.round);
        out.put_fixed64(self.writer.0);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self { round: input.varint()?, writer: WriterId(input.fixed64()?) })
    }
}

/// A batch, as proposed for a key under one ballot.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Vote {
    pub key: BatchKey,
    pub ballot: Ballot,
    pub stamp: Stamp,
    /// The ingester that is expected to hand the batch over.
    pub origin: String,
    pub batch: Batch,
}

impl Wire for Vote {
    fn put(&self, out: &mut Vec<u8>) {
        self.key.put(out);
        self.ballot.put(out);
        self.stamp.put(out);
        out.put_prefixed(self.origin.as_bytes());
        self.batch.put(out);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self {
            key: Wire::read(input)?,
            ballot: Wire::read(input)?,
            stamp: Wire::read(input)?,
            origin: input.text()?.into(),
            batch: Wire::read(input)?,
        })
    }
}

/// The fact that a majority synced this batch for this key. No other batch ever will be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Decision {
    pub key: BatchKey,
    pub stamp: Stamp,
    pub at: Timestamp,
}

impl Wire for Decision {
    fn put(&self, out: &mut Vec<u8>) {
        self.key.put(out);
        self.stamp.put(out);
        self.at.put(out);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self { key: Wire::read(input)?, stamp: Wire::read(input)?, at: Wire::read(input)? })
    }
}

/// Why an ingester takes no part in a ballot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Objection {
    /// Only a round above this one will do.
    Outbid(u64),
    /// The key already has its batch.
    Decided(Decision),
}
