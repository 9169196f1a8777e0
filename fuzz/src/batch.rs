//! A batch. Every row that its runs name can be read.

use std::hint::black_box;

use logboom_model::{Batch, Entries, Metadata};

use crate::samples;

pub fn seeds() -> Vec<Vec<u8>> {
    vec![samples::batch().bytes().to_vec()]
}

pub fn check(bytes: &[u8]) -> Option<()> {
    read_all(&Batch::decode(bytes.to_vec().into()).ok()?)
}

pub(crate) fn read_all(batch: &Batch) -> Option<()> {
    let mut entries = Entries::default();
    batch.unpack(&mut entries).ok()?;
    for row in batch.runs().iter().flat_map(|run| run.rows.clone()) {
        assert!(batch.time().contains(entries.timestamps[row]));
        black_box((entries.lines.get(row), Metadata(entries.metadata.get(row)).iter().count()));
    }
    Some(())
}
