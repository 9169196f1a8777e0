//! `tail`: the newest entries, then live ones, over a WebSocket. None is dropped, so `dropped_entries` never appears.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use futures::stream::SplitSink;
use futures::{SinkExt, StreamExt};
use logboom_logql::LogQuery;
use logboom_member::{Event, Paging, Start, Stream};
use logboom_model::{Direction, Error, Position, Result, TimeRange, Timestamp};

use super::encode::{self, Shape};
use super::{DEFAULT_LIMIT, DEFAULT_SINCE};
use crate::failure::Reply;
use crate::json::Json;
use crate::native::log_query;
use crate::node::Node;
use crate::pages::Pages;
use crate::request::Read;

const MAX_DELAY: Duration = Duration::from_secs(5);

/// Clients send only control frames, which are far smaller.
const MAX_INCOMING_BYTES: usize = 4 << 10;

/// What fits in a close frame.
const MAX_REASON_BYTES: usize = 123;

pub async fn open(upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>, read: Read) -> Reply {
    let params = &read.params;
    let query = log_query(params)?;
    let limit = params.count("limit", 1)?.unwrap_or(DEFAULT_LIMIT);
    let start = params.range(read.node.host.now(), Timestamp::MAX, Some(DEFAULT_SINCE))?.start;
    let delay = params.duration("delay_for")?.unwrap_or_default();
    if delay > MAX_DELAY {
        return Err(
            Error::invalid(format!("parameter delay_for may be {} seconds at most", MAX_DELAY.as_secs())).into()
        );
    }
    let plain =
        |problem| Error::invalid(format!("this route is a WebSocket ({problem}); /api/v1/stream is plain HTTP"));
    let upgrade = upgrade.map_err(plain)?;

    let oldest = oldest_of_newest(&read, &query, start, limit).await?;
    let since = Start::Since(oldest.map_or(start, |oldest| oldest.timestamp));
    let events = read.member.streams().open(read.scope, query, since, delay).await?;
    let tail = Tail { node: read.node, events, oldest, shape: Shape::asked_by(&read.headers) };
    let upgrade = upgrade.read_buffer_size(MAX_INCOMING_BYTES).max_frame_size(MAX_INCOMING_BYTES);
    let tasks = tail.node.tasks.clone();
    Ok(upgrade.max_message_size(MAX_INCOMING_BYTES).on_upgrade(move |socket| tasks.track_future(tail.serve(socket))))
}

/// Where the newest `limit` entries since `start` begin, if there are that many.
async fn oldest_of_newest(read: &Read, query: &LogQuery, start: Timestamp, limit: usize) -> Result<Option<Position>> {
    let range = TimeRange::new(start, Timestamp::MAX);
    let mut pages = Pages::new(query.clone(), Paging { range, direction: Direction::Backward, limit, after: None });
    let (mut count, mut oldest) = (0, None);
    while let Some(rows) = pages.next(read).await? {
        count += rows.len();
        oldest = rows.last().map(|row| row.position).or(oldest);
    }
    Ok(oldest.filter(|_| count == limit))
}

struct Tail {
    node: Arc<Node>,
    events: Stream,
    /// The first entry of the history. A stream starts at a time, so it also gives the earlier entries of that time.
    oldest: Option<Position>,
    shape: Shape,
}

impl Tail {
    async fn serve(mut self, socket: WebSocket) {
        let (mut sender, mut receiver) = socket.split();
        // Reading answers pings, and notices a client that leaves while nothing is being sent.
        let listening = async { while let Some(Ok(_)) = receiver.next().await {} };
        tokio::select! {
            () = listening => {}
            _ = self.forward(&mut sender) => {}
        }
    }

    async fn forward(&mut self, sender: &mut SplitSink<WebSocket, Message>) -> Result<(), axum::Error> {
        let error = loop {
            match self.node.unless_stopping(self.events.next()).await {
                Ok(event) => sender.send(self.message(event)).await?,
                Err(error) => break error.message,
            }
        };
        let reason = error[..error.floor_char_boundary(MAX_REASON_BYTES)].into();
        sender.send(Message::Close(Some(CloseFrame { code: close_code::ERROR, reason }))).await
    }

    fn message(&self, event: Event) -> Message {
        let wanted = |at: Position| self.oldest.is_none_or(|oldest| at.timestamp != oldest.timestamp || at >= oldest);
        let mut out = Vec::new();
        out.raw("{").raw(self.shape.flags()).raw(r#""streams":"#);
        match event {
            Event::Rows(rows) if rows.iter().any(|(row, _)| wanted(row.position)) => {
                encode::streams(
                    &mut out,
                    rows.iter().map(|(row, _)| row).filter(|row| wanted(row.position)),
                    self.shape,
                );
            }
            Event::Notice { text, .. } => _ = out.raw(r#"[],"warnings":"#).strings([text]),
            Event::Rows(_) | Event::Heartbeat { .. } => return Message::Ping(Default::default()),
        }
        out.raw("}");
        Message::Text(String::from_utf8(out).expect("JSON is UTF-8").into())
    }
}
