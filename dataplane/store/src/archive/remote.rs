//! The way to the bucket: it follows the settings, counts every request, and remembers when the bucket is away.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use logboom_bucket::{Bucket, Connector};
use logboom_cluster::Cluster;
use logboom_model::settings::ObjectStorage;
use logboom_model::{Code, Error, Result};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;

use super::file::Cache;

/// Has no objects, so listing it is the cheapest request that fails if the bucket does not exist.
const PROBED_FOLDER: &str = "probe";

pub(crate) struct Remote {
    pub(super) cache: Cache,
    cluster: Arc<Cluster>,
    connector: Connector,
    connected: Mutex<Option<(ObjectStorage, Arc<dyn Bucket>)>>,
    /// Why the bucket counts as away. A probe or a read that times out sets it, and only a probe clears it.
    absence: Mutex<Option<Error>>,
    requests: Family<[(&'static str, &'static str); 1], Counter>,
    read_bytes: Counter,
    written_bytes: Counter,
}

impl Remote {
    pub(super) fn new(cluster: Arc<Cluster>, connector: Connector, registry: &mut Registry) -> Self {
        let (requests, read_bytes, written_bytes) = (Family::default(), Counter::default(), Counter::default());
        let about = "Calls to the bucket; a listing or an upload is one, however many pages or parts it has";
        registry.register("logboom_bucket_requests", about, requests.clone());
        registry.register("logboom_bucket_read_bytes", "Bytes read from the bucket", read_bytes.clone());
        registry.register("logboom_bucket_written_bytes", "Bytes written to the bucket", written_bytes.clone());
        let (cache, connected, absence) = Default::default();
        Self { cache, cluster, connector, connected, absence, requests, read_bytes, written_bytes }
    }

    pub fn absence(&self) -> Option<Error> {
        self.absence.lock().clone()
    }

    /// Has the next request read the credentials anew.
    pub(super) fn disconnect(&self) {
        self.connected.lock().take();
    }

    /// Finds out whether the bucket answers.
    pub(super) async fn probe(self: &Arc<Self>) -> Result<()> {
        self.off_thread(Self::probe_now).await
    }

    fn probe_now(&self) -> Result<()> {
        let probed = self.call("list", |bucket| bucket.list(PROBED_FOLDER));
        // A missing bucket, unlike a missing object, is no answer.
        let probed = probed.map(drop).map_err(|error| Error::unavailable(error.message));
        self.note_absence(probed.clone().err());
        probed.inspect_err(|_| self.disconnect())
    }

    pub(super) async fn list(self: &Arc<Self>, folder: String) -> Result<Vec<(String, u64)>> {
        self.off_thread(move |remote| remote.ask("list", |bucket| bucket.list(&folder))).await
    }

    pub(super) async fn size(self: &Arc<Self>, name: String) -> Result<u64> {
        self.off_thread(move |remote| remote.ask("head", |bucket| bucket.size(&name))).await
    }

    /// All of a small object.
    pub(super) async fn fetch(self: &Arc<Self>, name: String, size: u64) -> Result<Bytes> {
        const MAX_BYTES: u64 = 64 << 20;
        if !(1..=MAX_BYTES).contains(&size) {
            return Err(Error::new(Code::Damaged, format!("{name} has the wrong size")));
        }
        self.off_thread(move |remote| remote.read(&name, 0..size)).await
    }

    /// It blocks.
    pub(super) fn read(&self, name: &str, range: Range<u64>) -> Result<Bytes> {
        self.ask("read", |bucket| bucket.read(name, range))
            .inspect(|bytes| _ = self.read_bytes.inc_by(bytes.len() as u64))
    }

    pub(super) async fn write(
        self: &Arc<Self>,
        name: String,
        size: u64,
        mut content: impl Read + Send + 'static,
    ) -> Result<()> {
        self.off_thread(move |remote| remote.change("write", |bucket| bucket.write(&name, &mut content))).await?;
        self.written_bytes.inc_by(size);
        Ok(())
    }

    pub(super) async fn write_small(self: &Arc<Self>, name: String, content: Vec<u8>) -> Result<()> {
        self.write(name, content.len() as u64, std::io::Cursor::new(content)).await
    }

    pub(super) async fn remove(self: &Arc<Self>, name: String) -> Result<()> {
        self.off_thread(move |remote| remote.change("remove", |bucket| bucket.remove(&name))).await
    }

    /// It is no request to a service, and is not counted as one.
    pub(super) async fn remove_unfinished(
        self: &Arc<Self>,
        folder: &'static str,
        is_ours: fn(&str) -> bool,
    ) -> Result<()> {
        self.absence().map_or(Ok(()), Err)?;
        let remove = move |remote: &Self| {
            remote.connect(&remote.cluster.settings().object_storage)?.remove_unfinished(folder, is_ours)
        };
        self.off_thread(remove).await.map_err(|error| error.context("removing unfinished uploads"))
    }

    async fn off_thread<T: Send + 'static>(self: &Arc<Self>, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        let remote = self.clone();
        self.cluster.host().io(move || work(&remote)).await
    }

    /// While the bucket is away this fails at once, so that only the first query waits for a timeout. A quick failure
    /// may be that of one object, which a probe tells.
    fn ask<T>(&self, operation: &'static str, request: impl FnOnce(&dyn Bucket) -> Result<T>) -> Result<T> {
        self.absence().map_or(Ok(()), Err)?;
        self.call(operation, request).map_err(|error| match error.code {
            Code::Timeout => {
                self.note_absence(Some(Error::unavailable(&error.message)));
                Error::unavailable(error.message)
            }
            Code::Unavailable => self.probe_now().err().unwrap_or(error),
            _ => error,
        })
    }

    /// A bucket that refuses changes may still be read, so a failure here is not an absence.
    fn change(&self, operation: &'static str, request: impl FnOnce(&dyn Bucket) -> Result<()>) -> Result<()> {
        if self.cluster.settings().object_storage.read_only {
            return Err(Error::unavailable("objectStorage.readOnly is set"));
        }
        self.absence().map_or_else(|| self.call(operation, request), Err)
    }

    fn call<T>(&self, operation: &'static str, request: impl FnOnce(&dyn Bucket) -> Result<T>) -> Result<T> {
        let settings = &self.cluster.settings().object_storage;
        let unset = || Error::unavailable("some lines are in a bucket, and objectStorage.url is not set");
        let url = settings.url.as_ref().ok_or_else(unset)?;
        self.requests.get_or_create(&[("operation", operation)]).inc();
        let outcome = self.connect(settings).and_then(|bucket| request(&*bucket));
        outcome.map_err(|error| error.context(format_args!("the bucket {url}")))
    }

    fn connect(&self, settings: &ObjectStorage) -> Result<Arc<dyn Bucket>> {
        if let Some((_, bucket)) = self.connected.lock().as_ref().filter(|(known, _)| known == settings) {
            return Ok(bucket.clone());
        }
        let bucket = (self.connector)(settings).map_err(|error| Error::unavailable(error.message))?;
        self.cache.set_capacity(settings.cache_size.0);
        *self.connected.lock() = Some((settings.clone(), bucket.clone()));
        Ok(bucket)
    }

    fn note_absence(&self, absence: Option<Error>) {
        let is_away = absence.is_some();
        let was_away = std::mem::replace(&mut *self.absence.lock(), absence).is_some();
        if was_away != is_away {
            self.cluster.announce();
        }
    }
}
