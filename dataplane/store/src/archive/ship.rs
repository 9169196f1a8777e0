//! Brings settled segments to the bucket: upload, read back, and only then write the stub.
//!
//! A crash at any step leaves at worst an object without a stub, which the sweep verifies and finishes.

use std::io;
use std::sync::Arc;

use logboom_host::File;
use logboom_model::{Code, Error, Result};
use logboom_segment::{Partition, Segment};

use super::names::{self, Half};
use super::stub::Stub;
use crate::Store;
use crate::erase::{Cleared, Orders};
use crate::plan::ObjectId;

impl Store {
    /// Ships one segment of a partition, and returns whether there was one.
    pub(super) async fn ship_next(&self, partition: &Partition, orders: &Orders) -> Result<bool> {
        let next = self.catalog.lock().shelf(partition).and_then(|shelf| {
            // What an erasure is about to take is not worth sending.
            let is_clean = |segment: &&Arc<Segment>| orders.pending(shelf.subject(segment)).next().is_none();
            let segment = shelf.outbound().into_iter().find(is_clean)?;
            Some((segment.clone(), shelf.subject(segment).cleared.clone()))
        });
        let Some((segment, cleared)) = next else { return Ok(false) };
        self.upload(segment, cleared).await.map(|()| true)
    }

    /// Makes `segment` an object that outranks all that it overlaps.
    pub(super) async fn upload(&self, segment: Arc<Segment>, cleared: Cleared) -> Result<()> {
        let summary = segment.summary();
        let generation = self.catalog.lock().shelf(&summary.partition).and_then(|shelf| {
            let overlapped = shelf.stubs.iter().filter(|stub| stub.summary().coverage.overlaps(&summary.coverage));
            overlapped.map(|stub| stub.shipment.object.generation.saturating_add(1)).max()
        });
        let object = ObjectId { generation: generation.unwrap_or(0), random: self.host().random() };
        let uploaded = self.upload_as(object, &segment, cleared).await;
        if let Err(error) = &uploaded {
            self.archive.sweep_soon(&summary.partition);
            if !matches!(error.code, Code::Unavailable | Code::Timeout) {
                // If the fault is this copy's, that marks it, and repair replaces it.
                let suspect = segment.clone();
                self.host().io(move || suspect.verify()).await?;
            }
        }
        uploaded.map_err(|error| error.context(format_args!("shipping a segment of {}", summary.partition)))
    }

    async fn upload_as(&self, object: ObjectId, segment: &Segment, cleared: Cleared) -> Result<()> {
        let summary = segment.summary();
        let content = Sequential { file: segment.file().clone(), at: 0, size: summary.size };
        self.archive
            .remote
            .write(names::object(&summary.partition, object, Half::Segment), summary.size, content)
            .await?;
        let stub = self.verify_object(&summary.partition, (object, summary.size), cleared).await?;
        if stub.summary() != summary {
            return Err(Error::new(Code::Damaged, format!("{} is not what was written", stub.object_name())));
        }
        self.publish_stub(&stub).await?;
        self.add_stubs(&summary.partition, vec![Arc::new(stub)]).await
    }

    /// Tells every store, and any later cluster, that the object is verified.
    pub(super) async fn publish_stub(&self, stub: &Stub) -> Result<()> {
        let name = names::object(&stub.summary().partition, stub.shipment.object, Half::Stub);
        self.archive.remote.write_small(name, stub.encode()).await
    }
}

/// Reads a file from start to end.
struct Sequential {
    file: Arc<dyn File>,
    at: u64,
    size: u64,
}

impl io::Read for Sequential {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = (self.size - self.at).min(buffer.len() as u64) as usize;
        self.file.read_at(self.at, &mut buffer[..count])?;
        self.at += count as u64;
        Ok(count)
    }
}
