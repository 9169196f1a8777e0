//! Pushing plain lines, and cutting an input into batches of them.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::Method;
use logboom_model::settings::MAX_BODY_SIZE;
use logboom_model::{Code, Error, Labels, Result};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::{Instant, timeout_at};

use crate::Client;
use crate::connection::Call;

/// A batch is cut at this size, unless one line is longer.
const BATCH_BYTES: usize = 1 << 20;

/// How long a whole line waits for others to join its batch.
const LINGER: Duration = Duration::from_millis(100);

/// How long a node may take over one push before it is tried again.
const PUSH_PATIENCE: Duration = Duration::from_secs(30);

impl Client {
    /// Stores `lines`, which are separated by `\n`, once, however many tries that takes. If the node refuses some
    /// lines, the others are still stored; if it finds the batch too large, the batch is sent in parts.
    pub async fn push(&self, labels: &Labels, lines: Bytes) -> Result<()> {
        let (mut parts, mut outcome) = (vec![lines], Ok(()));
        while let Some(part) = parts.pop() {
            match (self.push_whole(labels, part.clone()).await, middle_line(&part)) {
                (Err(error), Some(at)) if error.code == Code::TooLarge => {
                    parts.extend([part.slice(at..), part.slice(..at)])
                }
                (Err(error), _) if error.code.is_retryable() => return Err(error),
                (sent, _) => outcome = outcome.and(sent),
            }
        }
        outcome
    }

    async fn push_whole(&self, labels: &Labels, lines: Bytes) -> Result<()> {
        let labels = labels.iter().map(|(name, value)| format!("{name}={value}"));
        let mut call = Call::new(Method::POST, "/api/v1/push").with("label", labels);
        // Processes that start in the same instant can draw the same random numbers.
        call.key = Some(format!("{:016x}-{:x}-{:x}", self.host.random(), self.host.now().0, std::process::id()));
        (call.body, call.patience) = (lines, PUSH_PATIENCE);
        self.send_until_done(&call, &mut self.retrier("push")).await.map(drop)
    }
}

/// Where a line near the middle begins, if there is more than one line.
fn middle_line(lines: &[u8]) -> Option<usize> {
    let (head, tail) = lines.strip_suffix(b"\n").unwrap_or(lines).split_at(lines.len() / 2);
    memchr::memrchr(b'\n', head).or_else(|| Some(head.len() + memchr::memchr(b'\n', tail)?)).map(|end| end + 1)
}

/// Cuts an input into batches of whole lines. A slow input's lines are handed on without waiting for more.
#[derive(Debug)]
pub struct LineBatches<R> {
    input: R,
    buffer: BytesMut,
    /// How much of the buffer is whole lines.
    whole: usize,
    ended: bool,
}

impl<R: AsyncRead + Unpin> LineBatches<R> {
    /// Starts at the input's next byte.
    pub fn new(input: R) -> Self {
        Self { input, buffer: BytesMut::new(), whole: 0, ended: false }
    }

    /// The next batch. Only the last may lack a final `\n`.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        while self.whole == 0 && !self.ended {
            if self.buffer.len() > MAX_BODY_SIZE.as_usize() {
                return Err(Error::new(Code::TooLarge, format!("a line is longer than {MAX_BODY_SIZE}")));
            }
            self.read().await?;
        }
        let due = Instant::now() + LINGER;
        while !self.ended && self.buffer.len() < BATCH_BYTES {
            let Ok(read) = timeout_at(due, self.read()).await else { break };
            read?;
        }
        let size = if self.ended { self.buffer.len() } else { std::mem::take(&mut self.whole) };
        Ok((size > 0).then(|| self.buffer.split_to(size).freeze()))
    }

    async fn read(&mut self) -> Result<()> {
        let start = self.buffer.len();
        let room = BATCH_BYTES - start % BATCH_BYTES;
        self.buffer.reserve(room);
        self.ended = (&mut self.input).take(room as u64).read_buf(&mut self.buffer).await? == 0;
        if let Some(last) = memchr::memrchr(b'\n', &self.buffer[start..]) {
            self.whole = start + last + 1;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn batches_are_bounded_end_at_lines_and_add_up_to_the_input() {
        let long = "x".repeat(BATCH_BYTES * 3 / 2);
        let input = format!("{}{long}\n{}last", "short\n".repeat(300_000), "\n".repeat(BATCH_BYTES));
        let (mut batches, mut all) = (LineBatches::new(input.as_bytes()), Vec::new());
        while let Some(batch) = batches.next().await.unwrap() {
            assert!(batch.len() <= BATCH_BYTES || batch.starts_with(long.as_bytes()));
            assert!(batch.ends_with(b"\n") || batch.ends_with(b"last"));
            all.extend_from_slice(&batch);
        }
        assert!(all == input.as_bytes());
    }

    #[tokio::test(start_paused = true)]
    async fn a_quiet_input_gives_its_whole_lines_and_keeps_the_rest() {
        let (mut writer, reader) = tokio::io::duplex(64);
        let mut batches = LineBatches::new(reader);
        writer.write_all(b"one\ntw").await.unwrap();
        assert_eq!(batches.next().await, Ok(Some("one\n".into())));
        writer.write_all(b"o").await.unwrap();
        drop(writer);
        assert_eq!(batches.next().await, Ok(Some("two".into())));
        assert_eq!(batches.next().await, Ok(None));
    }
}
