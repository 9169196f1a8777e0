//! How segments enter and leave a store's folder.
//!
//! A segment is written under a temporary name, verified, synced and renamed, and only then shown to anyone. What it
//! makes garbage is deleted afterwards, so a crash at any step leaves at worst a draft or a duplicate.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use logboom_host::{File, Host};
use logboom_model::topology::State;
use logboom_model::{Error, Result};
use logboom_segment::{Partition, Segment};

use crate::Store;
use crate::catalog::{Shelf, file_name};

/// A segment that is being written. Dropping it removes the file.
pub(crate) struct Draft {
    store: Arc<Store>,
    name: Option<String>,
    file: Arc<dyn File>,
    size: u64,
}

impl Draft {
    pub async fn new(store: &Arc<Store>) -> Result<Self> {
        let (store, name) = (store.clone(), format!("{:016x}.tmp", store.host().random()));
        let host = store.host().clone();
        let create = move || Ok(Self { file: store.cluster.disk().create(&name)?, store, name: Some(name), size: 0 });
        host.io(create).await
    }

    fn host(&self) -> Host {
        self.store.host().clone()
    }

    pub async fn append(mut self, bytes: Bytes) -> Result<Self> {
        Ok(self.host().io(move || io::Write::write_all(&mut self, &bytes).map(|()| self)).await?)
    }

    /// Makes the file one of the store's segments. It goes on if the caller leaves.
    pub async fn install(self) -> Result<()> {
        let installed = self.host().complete(self.verify_and_publish()).await;
        installed.unwrap_or_else(|| Err(Error::unavailable("it is shutting down")))
    }

    async fn verify_and_publish(mut self) -> Result<()> {
        let (store, file) = (self.store.clone(), self.file.clone());
        let verify = move || -> Result<_> {
            let segment = Segment::open(file.clone())?;
            segment.verify()?;
            file.sync()?;
            Ok(Arc::new(segment))
        };
        let segment = store.host().io(verify).await?;
        let partition = segment.summary().partition.clone();

        let changing = store.changing.lock().await;
        if store.cluster.state() == State::Draining {
            return Err(Error::unavailable("it is draining"));
        }
        let (disk, name) = (store.cluster.disk().clone(), file_name(segment.summary().id));
        let rename = move || {
            disk.rename(self.name.as_deref().unwrap_or_default(), &name)?;
            self.name = None;
            disk.sync_folder()
        };
        store.host().io(rename).await?;
        store.add(segment);
        drop(changing);
        store.collect_garbage(&partition).await
    }
}

impl io::Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.store.host().is_halted() {
            return Err(io::Error::other("it is shutting down"));
        }
        self.file.write_at(self.size, bytes)?;
        self.size += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(name) = self.name.take() {
            let (host, disk) = (self.host(), self.store.cluster.disk().clone());
            // If this fails, the next start removes it.
            self.host().spawn(async move { drop(host.io(move || disk.remove(&name)).await) });
        }
    }
}

impl Store {
    fn add(&self, segment: Arc<Segment>) {
        let mut catalog = self.catalog.lock();
        let known = catalog.shelf(&segment.summary().partition).into_iter().flat_map(|shelf| &shelf.segments);
        known.filter(|known| known.summary().id == segment.summary().id).for_each(|known| self.note_if_mended(known));
        catalog.insert(segment);
    }

    fn note_if_mended(&self, gone: &Segment) {
        if gone.is_damaged() {
            tracing::warn!(
                file = file_name(gone.summary().id),
                "a damaged segment is gone; intact copies have taken its place"
            );
            self.metrics.damage.inc();
        }
    }

    /// Deletes the segments of a partition that others on this store make needless.
    pub(crate) async fn collect_garbage(&self, partition: &Partition) -> Result<()> {
        self.delete(partition, Shelf::garbage).await.map(drop)
    }

    /// Deletes the segments of a partition that `choose` picks, and returns their size. Queries that have them open
    /// read on.
    pub(crate) async fn delete(
        &self,
        partition: &Partition,
        choose: impl FnOnce(&Shelf) -> Vec<Arc<Segment>>,
    ) -> Result<u64> {
        let _changing = self.changing.lock().await;
        let doomed = {
            let mut catalog = self.catalog.lock();
            let mut doomed = catalog.shelf(partition).map(choose).unwrap_or_default();
            doomed.retain(|segment| catalog.remove(segment));
            doomed
        };
        if doomed.is_empty() {
            return Ok(0);
        }
        doomed.iter().for_each(|segment| self.note_if_mended(segment));
        let disk = self.cluster.disk().clone();
        let remove = move || -> Result<u64> {
            doomed.iter().try_for_each(|segment| disk.remove(&file_name(segment.summary().id)))?;
            Ok(doomed.iter().map(|segment| segment.summary().size).sum())
        };
        self.host().io(remove).await
    }
}
