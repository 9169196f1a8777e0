//! The column of a block that names its records.

use logboom_model::codec::{DecodeError, Put, Reader, ensure};
use logboom_model::{BatchId, Position, Stamp, Timestamp, WriterId};

/// Which record each row is.
#[derive(Debug, Default)]
pub(crate) struct RecordIds {
    /// The batches that the rows come from.
    pub stamps: Vec<Stamp>,
    /// For each row, its place in `stamps` and its index in that batch.
    pub rows: Vec<(u32, u32)>,
}

impl RecordIds {
    pub fn clear(&mut self) {
        self.stamps.clear();
        self.rows.clear();
    }

    pub fn position(&self, row: usize, timestamp: Timestamp) -> Position {
        let (stamp, index) = self.rows[row];
        Position { timestamp, stamp: self.stamps[stamp as usize], index }
    }

    /// Rows mostly follow each other in their batch, so only the first of each such stretch is named.
    pub fn put(&self, out: &mut Vec<u8>) {
        out.put_len(self.stamps.len());
        let mut last = Stamp::default();
        for &stamp in &self.stamps {
            out.put_signed(stamp.arrived.0.wrapping_sub(last.arrived.0));
            out.put_varint(stamp.id.writer.0 ^ last.id.writer.0);
            out.put_signed(stamp.id.sequence.wrapping_sub(last.id.sequence) as i64);
            last = stamp;
        }
        let mut last = (0u32, 0u32);
        for stretch in self.rows.chunk_by(|a, b| a.0 == b.0 && a.1.wrapping_add(1) == b.1) {
            out.put_signed((stretch[0].0.wrapping_sub(last.0) as i32).into());
            out.put_signed((stretch[0].1.wrapping_sub(last.1) as i32).into());
            out.put_len(stretch.len() - 1);
            last = stretch[0];
        }
    }

    pub fn load(&mut self, rows: usize, input: &mut Reader<'_>) -> Result<(), DecodeError> {
        self.clear();
        let mut last = Stamp::default();
        for _ in 0..input.count()? {
            let arrived = Timestamp(last.arrived.0.wrapping_add(input.signed()?));
            let writer = WriterId(last.id.writer.0 ^ input.varint()?);
            last = Stamp {
                arrived,
                id: BatchId { writer, sequence: last.id.sequence.wrapping_add_signed(input.signed()?) },
            };
            self.stamps.push(last);
        }
        let mut last = (0u32, 0u32);
        while self.rows.len() < rows {
            last = (last.0.wrapping_add(input.signed()? as u32), last.1.wrapping_add(input.signed()? as u32));
            ensure((last.0 as usize) < self.stamps.len(), "a row names an unknown batch")?;
            let more = input.varint32()?;
            ensure((more as usize) < rows - self.rows.len(), "a block has too many record ids")?;
            self.rows.extend((0..more + 1).map(|at| (last.0, last.1.wrapping_add(at))));
        }
        Ok(())
    }
}
