//! What a stream has sent, exactly, in a few dozen bytes.
//!
//! Whole batches are a [`Coverage`]. Batches whose rows are going out in timestamp order are a coverage with the
//! position reached. So that the cursor does not list every writer that ever lived, batches that arrived long ago
//! are summed up as a moment.

use logboom_model::codec::{DecodeError, Reader, Wire};
use logboom_model::{Coverage, Position, Stamp, TenantId, Timestamp};

/// How far the history has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct History {
    pub since: Timestamp,
    pub after: Option<Position>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Cursor {
    /// A hash of the tenant: batch ids mean nothing in another.
    tenant: u32,
    /// Every batch that arrived before this is done.
    pub floor: Timestamp,
    pub done: Coverage,
    /// While this is set, the batches that are done are sent only as far as it says.
    pub history: Option<History>,
    /// Batches that are sent up to and including a position. No batch is in two of these.
    pub partial: Vec<(Coverage, Position)>,
    /// When the stream was last up to date, which tells whether retention has overtaken it.
    pub current_at: Timestamp,
}

impl Cursor {
    pub fn new(tenant: &TenantId, now: Timestamp, floor: Timestamp, done: Coverage, history: Option<History>) -> Self {
        Self { tenant: fingerprint(tenant), floor, done, history, partial: Vec::new(), current_at: now }
    }

    pub fn is_of(&self, tenant: &TenantId) -> bool {
        self.tenant == fingerprint(tenant)
    }

    pub fn is_done(&self, stamp: Stamp) -> bool {
        stamp.arrived < self.floor || self.done.contains(stamp.id)
    }

    /// Notes that all rows of `batches` up to `position` are sent.
    pub fn advance(&mut self, batches: &Coverage, position: Position) {
        if let [(only, reached)] = &mut self.partial[..]
            && only == batches
        {
            *reached = position.max(*reached);
            return;
        }
        let mut moved = batches.clone();
        for (known, reached) in &mut self.partial {
            match *reached > position {
                true => moved = moved.minus(known),
                false => *known = known.minus(batches),
            }
        }
        self.partial.push((moved, position));
        self.partial.retain(|(batches, _)| !batches.is_empty());
    }

    /// Notes that all rows of `batches` are sent.
    pub fn finish(&mut self, batches: &Coverage) {
        self.done.add(batches);
        self.partial.iter_mut().for_each(|(known, _)| *known = known.minus(batches));
        self.partial.retain(|(batches, _)| !batches.is_empty());
    }
}

fn fingerprint(tenant: &TenantId) -> u32 {
    crc32fast::hash(tenant.as_str().as_bytes())
}

impl Wire for Cursor {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend(self.tenant.to_le_bytes());
        self.floor.put(out);
        self.done.put(out);
        self.history.map(|history| (history.since, history.after)).put(out);
        self.partial.put(out);
        self.current_at.put(out);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self {
            tenant: input.fixed32()?,
            floor: Wire::read(input)?,
            done: Wire::read(input)?,
            history: Option::read(input)?.map(|(since, after)| History { since, after }),
            partial: Wire::read(input)?,
            current_at: Wire::read(input)?,
        })
    }
}

#[cfg(test)]
pub(super) mod tests {
    use logboom_model::BatchId;

    use super::*;

    pub fn batches(sequences: &[u64]) -> Coverage {
        sequences.iter().map(|&sequence| BatchId { sequence, ..BatchId::default() }).collect()
    }

    fn at(time: i64) -> Position {
        Position { timestamp: Timestamp(time), ..Position::default() }
    }

    #[test]
    fn a_batch_never_moves_back_and_ends_up_done() {
        let mut cursor = Cursor::new(&TenantId::default(), Timestamp(0), Timestamp(0), batches(&[0]), None);
        cursor.advance(&batches(&[1, 2]), at(10));
        cursor.advance(&batches(&[1, 2, 3]), at(5));
        assert_eq!(cursor.partial, [(batches(&[1, 2]), at(10)), (batches(&[3]), at(5))]);
        assert_eq!(Cursor::from_wire(&cursor.to_wire()), Ok(cursor.clone()));
        cursor.advance(&batches(&[2, 3]), at(20));
        cursor.finish(&batches(&[1, 3]));
        assert_eq!((cursor.done, cursor.partial), (batches(&[0, 1, 3]), vec![(batches(&[2]), at(20))]));
    }
}
