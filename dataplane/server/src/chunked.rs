//! Answers of any length: exports and live streams.
//!
//! The next chunk is made only when the connection has room for it, so a stalled client costs a few chunks. An error
//! after the first byte is written as a last row, and then the connection is broken, so that no HTTP client can take a
//! cut answer for a whole one.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use http::header;
use logboom_logql::LogQuery;
use logboom_member::{Event, Start, page_cursor};
use logboom_model::{Error, Result, Row};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::node::Node;
use crate::pages::Pages;
use crate::request::Read;
use crate::row_format::RowFormat;

/// An export's chunk ends at the first row past this size.
const CHUNK_BYTES: usize = 128 << 10;

/// Exports of more than one chunk that may be open at once. Each holds a page for as long as its client takes.
pub const MAX_LONG_EXPORTS: usize = 64;

/// How long an error row may wait for a slow client before the connection is broken anyway.
const LAST_ROW_TIMEOUT: Duration = Duration::from_secs(5);

/// An export whose first page has been read, so that most errors have become real statuses.
pub struct Export {
    read: Read,
    format: RowFormat,
    pub pages: Pages,
    rows: std::vec::IntoIter<Row>,
    /// How many missing nodes the client has been told of.
    reported: usize,
    /// Whether a row of statistics is yet to end the answer.
    pub owes_stats: bool,
    _place: Option<OwnedSemaphorePermit>,
}

impl Export {
    pub async fn start(read: Read, mut pages: Pages, format: RowFormat) -> Result<Self> {
        let rows = pages.next(&read).await?.unwrap_or_default();
        let long = pages.has_more() || rows.iter().map(Row::memory_bytes).sum::<usize>() > CHUNK_BYTES;
        let place = long.then(|| read.node.exports.clone().try_acquire_owned()).transpose();
        let full = |_| Error::busy(format!("this node is sending {MAX_LONG_EXPORTS} long answers; try again"));
        Ok(Self {
            _place: place.map_err(full)?,
            read,
            format,
            pages,
            rows: rows.into_iter(),
            reported: 0,
            owes_stats: false,
        })
    }

    async fn next_chunk(&mut self) -> Result<Option<Vec<u8>>> {
        let mut chunk = Vec::new();
        loop {
            let effort = &self.pages.effort;
            if let Some(warning) = effort.warning().filter(|_| effort.missing.len() > self.reported) {
                self.reported = effort.missing.len();
                self.format.notice(&mut chunk, &warning, None);
            }
            while chunk.len() < CHUNK_BYTES
                && let Some(row) = self.rows.next()
            {
                self.format.line(&mut chunk, &row, &page_cursor(row.position));
            }
            if !chunk.is_empty() {
                return Ok(Some(chunk));
            }
            match self.read.node.unless_stopping(self.pages.next(&self.read)).await? {
                Some(rows) => self.rows = rows.into_iter(),
                None if std::mem::take(&mut self.owes_stats) => self.format.stats(&mut chunk, self.pages.effort.stats),
                None => return Ok(None),
            }
        }
    }
}

impl IntoResponse for Export {
    fn into_response(self) -> Response {
        let (head, format) = (self.pages.effort.mark(Response::default()), self.format);
        let chunks = stream::try_unfold(self, |mut export| async {
            Ok(export.next_chunk().await?.map(|chunk| (chunk, export)))
        });
        (head.into_parts().0, respond(format, chunks)).into_response()
    }
}

/// Opens a stream and answers with its events, until the client leaves or the node stops.
pub async fn live(read: Read, query: LogQuery, start: Start, window: Duration, format: RowFormat) -> Result<Response> {
    let events = read.member.streams().open(read.scope, query, start, window).await?;
    let chunks = stream::try_unfold((read.node, events), move |(node, mut events): (Arc<Node>, _)| async move {
        let mut chunk = Vec::new();
        while chunk.is_empty() {
            match node.unless_stopping(events.next()).await? {
                Event::Rows(rows) => rows.iter().for_each(|(row, cursor)| format.line(&mut chunk, row, cursor)),
                Event::Heartbeat { cursor } => format.heartbeat(&mut chunk, &cursor),
                Event::Notice { text, cursor } => format.notice(&mut chunk, &text, Some(&cursor)),
            }
        }
        Ok(Some((chunk, (node, events))))
    });
    Ok(respond(format, chunks))
}

fn respond(format: RowFormat, chunks: impl Stream<Item = Result<Vec<u8>>> + Send + 'static) -> Response {
    let headers = [
        (header::CONTENT_TYPE, format.content_type()),
        (header::CACHE_CONTROL, "no-store, no-transform"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // Tells nginx, and the ingress controllers built on it, not to hold chunks back.
        (header::HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    let frames = chunks.flat_map(move |chunk| match chunk {
        Ok(chunk) => stream::iter([Ok(Bytes::from(chunk))]).left_stream(),
        Err(error) => last_row(format, error).right_stream(),
    });
    (headers, Body::from_stream(frames)).into_response()
}

/// The error's row, and then the error itself. The connection discards what it has buffered when it meets an error, so
/// that must wait until the row has been written, which is when the connection drops it.
fn last_row(format: RowFormat, error: Error) -> impl Stream<Item = Result<Bytes>> {
    struct Watched(Vec<u8>, #[expect(dead_code, reason = "dropping it is the signal")] oneshot::Sender<()>);

    impl AsRef<[u8]> for Watched {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    let (held, written) = oneshot::channel();
    let mut row = Vec::new();
    format.error(&mut row, &error);
    stream::iter([Ok(Bytes::from_owner(Watched(row, held)))]).chain(stream::once(async {
        _ = tokio::time::timeout(LAST_ROW_TIMEOUT, written).await;
        Err(error)
    }))
}
