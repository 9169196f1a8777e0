//! A real bucket. Every request has a deadline, and ends at once when the member stops, but for giving up an upload.

use std::io::{self, Read};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use logboom_host::Host;
use logboom_model::{Code, Error, Period, Result};
use object_store::path::Path;
use object_store::{MultipartUpload, ObjectStore, ObjectStoreExt};
use tokio::runtime::Handle;

use crate::{Bucket, Connector, service, staging};

/// A larger object is written in parts of this size, which bounds the memory of an upload.
pub(crate) const PART_BYTES: u64 = 8 << 20;

/// A write gets this many times `objectStorage.timeout`.
const WRITE_PATIENCE: u32 = 6;

/// How long a member that stops waits to give up an upload, whose parts would otherwise stay.
const ABORT_WAIT: Duration = Duration::from_secs(2);

/// Connects to real buckets. Call it within the runtime that is to carry their requests.
pub fn connector(host: Host) -> Connector {
    let runtime = Handle::current();
    Arc::new(move |settings| {
        let (objects, folder) = (service::open(settings)?, service::folder(settings));
        Ok(Arc::new(Client {
            objects,
            folder,
            timeout: settings.timeout.0,
            host: host.clone(),
            runtime: runtime.clone(),
        }))
    })
}

struct Client {
    objects: Box<dyn ObjectStore>,
    /// If the bucket is a folder. Without it, the library would list nothing, and write wherever it was mounted.
    folder: Option<PathBuf>,
    timeout: Duration,
    host: Host,
    runtime: Handle,
}

impl Client {
    fn request<T>(&self, patience: u32, request: impl Future<Output = object_store::Result<T>>) -> Result<T> {
        if let Some(folder) = self.folder.as_ref().filter(|folder| !folder.is_dir()) {
            return Err(Error::unavailable(format!("there is no folder {}", folder.display())));
        }
        let deadline = self.timeout.saturating_mul(patience);
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                () = self.host.halted() => Err(Error::unavailable("this member is shutting down")),
                answer = request => answer.map_err(describe),
                () = tokio::time::sleep(deadline) => {
                    Err(Error::new(Code::Timeout, format!("no answer within {} (objectStorage.timeout)", Period(deadline))))
                }
            }
        })
    }

    fn write_parts(&self, upload: &mut dyn MultipartUpload, first: Vec<u8>, rest: &mut dyn Read) -> Result<()> {
        let mut part = first;
        while !part.is_empty() {
            self.request(WRITE_PATIENCE, async { upload.put_part(part.into()).await })?;
            part = next_part(rest)?;
        }
        self.request(WRITE_PATIENCE, upload.complete()).map(drop)
    }

    /// If this fails too, the bucket's own rule for unfinished uploads removes the parts.
    fn give_up(&self, upload: &mut dyn MultipartUpload) {
        let stopped = async {
            self.host.halted().await;
            tokio::time::sleep(ABORT_WAIT).await;
        };
        self.runtime.block_on(async {
            tokio::select! {
                _ = tokio::time::timeout(self.timeout, upload.abort()) => {}
                () = stopped => {}
            }
        });
    }
}

impl Bucket for Client {
    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let (mut objects, mut listed) = (self.objects.list(Some(&path(folder)?)), Vec::new());
        // The deadline is for each page, since a bucket has any number of them.
        while let Some(object) = self.request(1, objects.try_next())? {
            listed.push((object.location.into(), object.size));
        }
        Ok(listed)
    }

    fn size(&self, name: &str) -> Result<u64> {
        Ok(self.request(1, self.objects.head(&path(name)?))?.size)
    }

    fn read(&self, name: &str, range: Range<u64>) -> Result<Bytes> {
        let bytes = self.request(1, self.objects.get_range(&path(name)?, range.clone()))?;
        if bytes.len() as u64 != range.end - range.start {
            return Err(Error::new(Code::Damaged, format!("{name} is too short")));
        }
        Ok(bytes)
    }

    fn write(&self, name: &str, content: &mut dyn Read) -> Result<()> {
        let (path, first) = (path(name)?, next_part(content)?);
        if (first.len() as u64) < PART_BYTES {
            return self.request(WRITE_PATIENCE, self.objects.put(&path, first.into())).map(drop);
        }
        let mut upload = self.request(1, self.objects.put_multipart(&path))?;
        self.write_parts(&mut *upload, first, content).inspect_err(|_| self.give_up(&mut *upload))
    }

    fn remove(&self, name: &str) -> Result<()> {
        match self.request(1, self.objects.delete(&path(name)?)) {
            Err(error) if error.code == Code::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    fn remove_unfinished(&self, folder: &str, is_ours: fn(&str) -> bool) -> Result<()> {
        let (Some(root), folder) = (self.folder.clone(), folder.to_owned()) else { return Ok(()) };
        let removing = self.runtime.spawn_blocking(move || staging::remove_abandoned(&root, &folder, is_ours));
        Ok(self.request(WRITE_PATIENCE, async { Ok(removing.await.map_err(io::Error::other).flatten()) })??)
    }
}

fn path(name: &str) -> Result<Path> {
    Path::parse(name).map_err(|error| Error::invalid(error.to_string()))
}

fn next_part(content: &mut dyn Read) -> Result<Vec<u8>> {
    let mut part = Vec::new();
    content.take(PART_BYTES).read_to_end(&mut part)?;
    Ok(part)
}

/// One bounded line that ends with the root cause: "connection refused" helps, and "error sending request" does not.
pub(crate) fn describe(error: object_store::Error) -> Error {
    const MAX_CHARS: usize = 400;
    let code = if matches!(error, object_store::Error::NotFound { .. }) { Code::NotFound } else { Code::Unavailable };
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
    let (text, root) = (error.to_string(), causes.last().map(ToString::to_string).unwrap_or_default());
    let text = if text.contains(&root) { text } else { format!("{text}: {root}") };
    // A signed address has its signature after a `?`.
    let words = text.split_whitespace().map(|word| match word.contains("://") {
        true => word.split('?').next().unwrap_or_default(),
        false => word,
    });
    Error::new(code, words.collect::<Vec<_>>().join(" ").chars().take(MAX_CHARS).collect::<String>())
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;

    use logboom_model::settings::ObjectStorage;
    use tempfile::TempDir;

    use super::*;

    /// The settings of an S3 service on `listener`, and the folder of its credentials.
    fn service_on(listener: &TcpListener) -> (ObjectStorage, TempDir) {
        let keys = tempfile::tempdir().unwrap();
        for name in ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"] {
            std::fs::write(keys.path().join(name), "static").unwrap();
        }
        let settings = ObjectStorage {
            url: Some("s3://logs".into()),
            endpoint: Some(format!("http://{}", listener.local_addr().unwrap())),
            credentials_dir: Some(keys.path().display().to_string()),
            ..ObjectStorage::default()
        };
        (settings, keys)
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_member_that_stops_gives_up_its_upload() {
        const BEGUN: &str = "<InitiateMultipartUploadResult><UploadId>7</UploadId></InitiateMultipartUploadResult>";
        let (listener, host) = (TcpListener::bind("127.0.0.1:0").unwrap(), Host::real());
        let (settings, _keys) = service_on(&listener);
        let (bucket, (heard, requests)) = (connector(host.clone())(&settings).unwrap(), std::sync::mpsc::channel());
        std::thread::spawn(move || {
            for mut socket in listener.incoming().flatten() {
                let mut head = BufReader::new(&socket).lines().map_while(Result::ok).take_while(|it| !it.is_empty());
                let request = head.next().unwrap_or_default();
                head.for_each(drop);
                heard.send(request.clone()).unwrap();
                if request.starts_with("PUT") {
                    host.halt();
                    continue;
                }
                let head = format!("HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: {}", BEGUN.len());
                socket.write_all(format!("{head}\r\n\r\n{BEGUN}").as_bytes()).unwrap();
            }
        });
        let writing = tokio::task::spawn_blocking(move || bucket.write("a", &mut io::repeat(0).take(PART_BYTES)));
        assert!(writing.await.unwrap().unwrap_err().message.contains("shutting down"));
        let requests: Vec<_> = requests.try_iter().collect();
        assert!(requests.iter().any(|it| it.starts_with("DELETE /logs/a?uploadId=7")), "{requests:?}");
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_service_that_never_answers_costs_one_timeout_and_does_not_hold_up_a_stop() {
        let silent = TcpListener::bind("127.0.0.1:0").unwrap();
        let (settings, _keys) = service_on(&silent);
        for (timeout, want) in [(Period::millis(50), "no answer within 50ms"), (Period::secs(3600), "shutting down")] {
            let settings = ObjectStorage { timeout, ..settings.clone() };
            let host = Host::real();
            let bucket = connector(host.clone())(&settings).unwrap();
            let reading = tokio::task::spawn_blocking(move || bucket.size("a"));
            if timeout.0.as_secs() > 0 {
                host.halt();
            }
            let error = reading.await.unwrap().unwrap_err();
            assert!(error.code.is_retryable() && error.message.contains(want), "{error}");
        }
    }

    #[test]
    fn an_error_is_one_line_without_a_signature() {
        let source = "GET https://logs.test/a?sig=secret failed:\n  refused".into();
        let error = describe(object_store::Error::Generic { store: "Azure", source });
        assert_eq!(error.message, "Generic Azure error: GET https://logs.test/a failed: refused");
    }
}
