//! Appending: records queue up while the disk is busy, and each group costs one write and one sync.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use logboom_host::Disk;
use logboom_model::Result;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::{Kind, LogFile, Place, Record, frame};

/// With this much waiting, or a write this slow, the ingester takes no more until the disk has caught up.
const MAX_QUEUED_BYTES: usize = 128 << 20;
const MAX_WRITE_TIME: Duration = Duration::from_secs(3);

/// After a failed write, the ingester takes nothing for this long.
const FAILURE_PAUSE: Duration = Duration::from_secs(3);

/// The buffer of a larger group is given back to the allocator.
const KEPT_BUFFER_BYTES: usize = 4 << 20;

pub(crate) struct Job {
    pub record: Record,
    /// Told once the record is synced. Without it, the record is written and synced with a later one.
    pub synced: Option<oneshot::Sender<Result<()>>>,
}

/// Records that wait for the disk, in the order that the ledger applied them.
#[derive(Default)]
pub(crate) struct Queue {
    jobs: Vec<Job>,
    bytes: usize,
    writing_since: Option<Instant>,
    failed_at: Option<Instant>,
}

impl Queue {
    pub fn push(&mut self, job: Job) {
        if let Record::Vote(vote) = &job.record {
            self.bytes += vote.batch.bytes().len();
        }
        self.jobs.push(job);
    }

    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Takes all that waits, to be written now.
    pub fn begin_write(&mut self) -> Vec<Job> {
        (self.bytes, self.writing_since) = (0, Some(Instant::now()));
        std::mem::take(&mut self.jobs)
    }

    pub fn end_write(&mut self, failed: bool) {
        (self.writing_since, self.failed_at) = (None, failed.then(Instant::now));
    }

    pub fn has_just_failed(&self) -> bool {
        self.failed_at.is_some_and(|at| at.elapsed() < FAILURE_PAUSE)
    }

    pub fn is_stalled(&self) -> bool {
        self.bytes > MAX_QUEUED_BYTES || self.writing_since.is_some_and(|since| since.elapsed() > MAX_WRITE_TIME)
    }
}

struct Active {
    file: Arc<LogFile>,
    size: u64,
    opened: Instant,
}

/// The writing end of the log. A file is made only when there is something to write, so a full disk does not keep
/// an ingester from starting.
pub(crate) struct Appender {
    disk: Arc<dyn Disk>,
    active: Option<Active>,
    next_number: u64,
    /// Files made since [`Self::take_new_files`].
    new_files: Vec<Arc<LogFile>>,
    buffer: Vec<u8>,
}

impl Appender {
    pub fn new(disk: Arc<dyn Disk>, next_number: u64) -> Self {
        Self { disk, active: None, next_number, new_files: Vec::new(), buffer: Vec::new() }
    }

    /// No file with a lower number will be written again.
    pub fn sealed_before(&self) -> u64 {
        self.active.as_ref().map_or(self.next_number, |active| active.file.number)
    }

    /// The size of the active file, and when it was opened.
    pub fn active(&self) -> Option<(u64, Instant)> {
        self.active.as_ref().map(|active| (active.size, active.opened))
    }

    pub fn take_new_files(&mut self) -> Vec<Arc<LogFile>> {
        std::mem::take(&mut self.new_files)
    }

    /// Writes `jobs`, syncs if any asks for it, and returns their places.
    ///
    /// After a failure nothing is known of the file's tail, so the tail is cut off and the file is never written again.
    pub fn append(&mut self, jobs: &[Job]) -> io::Result<Vec<Place>> {
        let mut active = self.active.take().map_or_else(|| self.create(), Ok)?;
        self.buffer.clear();
        let mut place = |job: &Job| {
            let start = self.buffer.len();
            frame(&job.record, active.size, &mut self.buffer);
            Place {
                file: active.file.clone(),
                offset: active.size + start as u64,
                size: (self.buffer.len() - start) as u32,
            }
        };
        let places = jobs.iter().map(&mut place).collect();
        let file = &active.file.file;
        let sync = || if jobs.iter().any(|job| job.synced.is_some()) { file.sync() } else { Ok(()) };
        if let Err(error) = file.write_at(active.size, &self.buffer).and_then(|()| sync()) {
            let _ = file.truncate(active.size).and_then(|()| file.sync());
            return Err(error);
        }
        active.size += self.buffer.len() as u64;
        self.active = Some(active);
        self.buffer.clear();
        self.buffer.shrink_to(KEPT_BUFFER_BYTES);
        Ok(places)
    }

    /// Ends the active file. It is synced, so that only the last file can ever have a torn tail.
    pub fn seal(&mut self) -> io::Result<()> {
        self.buffer = Vec::new();
        self.active.take().map_or(Ok(()), |active| active.file.file.sync())
    }

    fn create(&mut self) -> io::Result<Active> {
        let file = LogFile::new(self.next_number, self.disk.create(&Kind::Log.name(self.next_number))?);
        self.next_number += 1;
        self.new_files.push(file.clone());
        self.disk.sync_folder()?;
        Ok(Active { file, size: 0, opened: Instant::now() })
    }
}
