//! Reading the rows of an export or a live stream, across broken connections.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::{Bytes, BytesMut};
use http::Method;
use logboom_host::Retrier;
use logboom_http::Body;
use logboom_model::{Code, Direction, Error, Labels, Period, Result, Timestamp};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::Client;
use crate::connection::{Call, not_understood, within};

/// Several heartbeats: a stream that is silent for longer has lost its node.
const STREAM_PATIENCE: Duration = Duration::from_secs(30);

/// The longest row that is read: a line of the largest size, escaped.
const MAX_ROW_BYTES: usize = 1 << 31;

/// What to read.
#[derive(Debug, Clone, Default)]
pub struct Read {
    /// LogQL.
    pub query: String,
    /// The first moment; without it, there is no bound.
    pub start: Option<Timestamp>,
    /// The first moment after; without it, there is no bound.
    pub end: Option<Timestamp>,
    /// Whether an answer without some nodes will do.
    pub partial: bool,
    /// Whether an export ends with its [`Stats`].
    pub stats: bool,
}

/// What a query cost.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Stats {
    /// Entries that were unpacked.
    pub lines_read: u64,
    /// The bytes of their lines.
    pub bytes_read: u64,
    /// Blocks and batches that were unpacked.
    pub blocks_read: u64,
    /// Blocks that an index ruled out, or answered for.
    pub blocks_skipped: u64,
}

impl Read {
    pub(crate) fn call(&self, path: impl Into<String>) -> Call {
        let call = Call::new(Method::GET, path).with("query", [&self.query]).with("partial", [self.partial]);
        call.with("start", self.start).with("end", self.end)
    }
}

/// One row of an answer.
#[derive(Debug)]
pub enum Event {
    /// A log line.
    Line(Line),
    /// Something that the reader should be told, such as what it missed.
    Notice(String),
}

impl Event {
    /// Its line, if it is one.
    pub fn into_line(self) -> Option<Line> {
        if let Self::Line(line) = self { Some(line) } else { None }
    }
}

/// A log line.
#[derive(Debug)]
pub struct Line {
    /// Its time.
    pub timestamp: Timestamp,
    /// Its bytes, as they were pushed.
    pub line: Bytes,
    /// The whole row as the node sent it: a JSON object.
    pub json: Bytes,
    /// Its place in the answer. In an export, a line has the same one whatever the query.
    pub cursor: Bytes,
    labels: Bytes,
}

impl Line {
    /// Its labels, which are decoded only when asked for.
    pub fn labels(&self) -> Result<Labels> {
        serde_json::from_slice::<BTreeMap<String, String>>(&self.labels).map(Labels::from_iter).map_err(not_understood)
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct WireRow<'a> {
    timestamp: Option<&'a str>,
    #[serde(borrow)]
    labels: Option<&'a RawValue>,
    #[serde(borrow)]
    line: Option<Text<'a>>,
    line_base64: Option<&'a str>,
    cursor: Option<&'a str>,
    notice: Option<String>,
    error: Option<String>,
    status: Option<u16>,
    stats: Option<Stats>,
}

/// Serde borrows into a `Cow` only when that is a field's whole type.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// The rows of one export or stream.
pub struct Rows<'c> {
    client: &'c Client,
    call: Call,
    live: bool,
    retrier: Retrier,
    body: Option<Body>,
    buffer: BytesMut,
    /// Where to continue after the last row that was handed out.
    cursor: Option<String>,
    /// How many lines are still wanted, if not all.
    left: Option<usize>,
    /// Whether a row of statistics is yet to come, after the last line.
    awaits_stats: bool,
    stats: Option<Stats>,
}

impl Client {
    /// The first `limit` lines of a log query in `direction`, or all of them; with `after`, those that follow it.
    pub async fn export(
        &self,
        read: &Read,
        direction: Direction,
        limit: Option<usize>,
        after: Option<&Line>,
    ) -> Result<Rows<'_>> {
        let direction = if direction == Direction::Forward { "forward" } else { "backward" };
        let call = read.call("/api/v1/query").with("direction", [direction]).with("stats", read.stats.then_some(true));
        let cursor = after.map(|line| String::from_utf8_lossy(&line.cursor).into());
        Rows { cursor, awaits_stats: read.stats, ..Rows::new(self, call, false, limit) }.open().await
    }

    /// The lines that match `query`: those of the last `since`, then new ones, in order within `window`.
    pub async fn tail(
        &self,
        query: &str,
        since: Option<Period>,
        window: Period,
        limit: Option<usize>,
    ) -> Result<Rows<'_>> {
        let call = Call::new(Method::GET, "/api/v1/stream").with("query", [query]);
        let mut call = call.with("since", since).with("window", [window]);
        call.patience = STREAM_PATIENCE + window.0;
        Rows::new(self, call, true, limit).open().await
    }
}

impl<'c> Rows<'c> {
    fn new(client: &'c Client, call: Call, live: bool, left: Option<usize>) -> Self {
        let retrier = client.retrier(if live { "tail" } else { "query" });
        let (body, buffer, cursor, stats) = Default::default();
        Self { client, call, live, retrier, body, buffer, cursor, left, awaits_stats: false, stats }
    }

    async fn open(mut self) -> Result<Self> {
        self.body = Some(self.client.send(&self.next_call()).await?);
        Ok(self)
    }

    /// What a whole export cost since its connection last broke, if its [`Read`] asked.
    pub fn stats(&self) -> Option<Stats> {
        self.stats
    }

    fn wants_more(&self) -> bool {
        self.left != Some(0) || self.awaits_stats
    }

    /// The rows that have arrived, after waiting for at least one; `None` once the answer is whole.
    pub async fn next(&mut self) -> Result<Option<Vec<Event>>> {
        let mut events = Vec::new();
        while events.is_empty() && self.wants_more() {
            let mut body = match self.body.take() {
                Some(body) => body,
                None => self.client.send_until_done(&self.next_call(), &mut self.retrier).await?,
            };
            match self.read(&mut body, &mut events).await {
                Ok(true) => self.body = Some(body),
                Ok(false) => (self.left, self.awaits_stats) = (Some(0), false),
                Err(_) if self.left == Some(0) => self.awaits_stats = false,
                Err(error) => {
                    self.buffer.clear();
                    self.client.fail_over();
                    self.retrier.wait(error).await?;
                }
            }
        }
        Ok((!events.is_empty()).then_some(events))
    }

    fn next_call(&self) -> Call {
        let limit = (!self.live).then_some(self.left.unwrap_or(0));
        self.call.clone().with("cursor", &self.cursor).with("limit", limit)
    }

    /// Adds what is buffered or arrives next to `events`, and says whether more may follow. When it fails, it has
    /// added nothing.
    async fn read(&mut self, body: &mut Body, events: &mut Vec<Event>) -> Result<bool> {
        let mut searched = 0;
        while memchr::memchr(b'\n', &self.buffer[searched..]).is_none() {
            searched = self.buffer.len();
            match within(self.call.patience, body.chunk()).await? {
                Some(_) if searched > MAX_ROW_BYTES => return Err(not_understood("a row has no end")),
                Some(chunk) => self.buffer.extend_from_slice(&chunk),
                None if self.live || searched > 0 => return Err(Error::unavailable("the answer broke off")),
                None => return Ok(false),
            }
        }
        while let Some(end) = memchr::memchr(b'\n', &self.buffer).filter(|_| self.wants_more()) {
            let row = self.buffer.split_to(end + 1).freeze().slice(..end);
            match self.decode(&row) {
                Ok(event) => events.extend(event),
                Err(error) if events.is_empty() => return Err(error),
                Err(_) => {
                    // The rows before it are handed out first; the next read meets it again.
                    self.buffer = BytesMut::from(&[&row[..], b"\n"].concat()[..]);
                    break;
                }
            }
        }
        Ok(true)
    }

    fn decode(&mut self, json: &Bytes) -> Result<Option<Event>> {
        let row: WireRow<'_> = serde_json::from_slice(json).map_err(not_understood)?;
        if let Some(message) = row.error {
            return Err(Error::new(row.status.map_or(Code::Internal, Code::from_http_status), message));
        }
        let line = match (row.line_base64, row.line) {
            (Some(encoded), _) => Some(BASE64_STANDARD.decode(encoded).map_err(not_understood)?.into()),
            (None, Some(Text(Cow::Borrowed(line)))) => Some(json.slice_ref(line.as_bytes())),
            (None, line) => line.map(|Text(line)| line.into_owned().into()),
        };
        let event = match (line, row.timestamp, row.labels) {
            (Some(line), Some(nanos), Some(labels)) => {
                let timestamp = Timestamp(nanos.parse().map_err(not_understood)?);
                self.left = self.left.map(|left| left.saturating_sub(1));
                self.retrier.reset();
                Some(Event::Line(Line {
                    timestamp,
                    line,
                    json: json.clone(),
                    cursor: json.slice_ref(row.cursor.unwrap_or_default().as_bytes()),
                    labels: json.slice_ref(labels.get().as_bytes()),
                }))
            }
            (Some(_), ..) => return Err(not_understood("a row has no timestamp or no labels")),
            (None, ..) => row.notice.map(Event::Notice),
        };
        self.stats = row.stats.or(self.stats);
        if let Some(cursor) = row.cursor {
            cursor.clone_into(self.cursor.get_or_insert_default());
        }
        Ok(event)
    }
}
