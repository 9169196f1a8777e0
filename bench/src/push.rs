//! Loki's push format, and sending it as fast as a server takes it.

use std::cell::Cell;

use anyhow::Result;
use bytes::Bytes;
use futures::future::try_join_all;
use logboom_harness::{PATIENCE, success};
use prost::Message;
use reqwest::RequestBuilder;

/// How many pushes are under way at once.
const CONNECTIONS: usize = 4;
pub const NANOS_PER_SECOND: i64 = 1_000_000_000;

#[derive(Message)]
struct Push {
    #[prost(message, repeated, tag = "1")]
    streams: Vec<Stream>,
}

/// Lines that share their labels.
#[derive(Message)]
pub struct Stream {
    #[prost(string, tag = "1")]
    labels: String,
    #[prost(message, repeated, tag = "2")]
    entries: Vec<Entry>,
}

#[derive(Message)]
struct Entry {
    #[prost(message, required, tag = "1")]
    time: Time,
    #[prost(string, tag = "2")]
    line: String,
}

#[derive(Message)]
struct Time {
    #[prost(int64, tag = "1")]
    seconds: i64,
    #[prost(int32, tag = "2")]
    nanos: i32,
}

impl Stream {
    /// `labels` is written like a selector. Each line comes after its timestamp, in nanoseconds.
    pub fn new(labels: String, lines: impl IntoIterator<Item = (i64, String)>) -> Self {
        let time = |nanos| Time { seconds: nanos / NANOS_PER_SECOND, nanos: (nanos % NANOS_PER_SECOND) as i32 };
        Self { labels, entries: lines.into_iter().map(|(nanos, line)| Entry { time: time(nanos), line }).collect() }
    }
}

/// One body, in snappy-compressed protobuf.
pub fn encode(streams: Vec<Stream>) -> Result<Bytes> {
    let body = snap::raw::Encoder::new().compress_vec(&Push { streams }.encode_to_vec())?;
    Ok(body.into_boxed_slice().into())
}

/// Sends one body, and waits for its acknowledgement.
pub async fn send(request: RequestBuilder, body: &Bytes) -> Result<()> {
    let request = request.header("Content-Type", "application/x-protobuf").timeout(PATIENCE);
    success(request.body(body.clone())).await.map(drop)
}

/// Sends all bodies in order. `request` is given each one's index.
pub async fn send_all(bodies: &[Bytes], request: impl Fn(usize) -> RequestBuilder) -> Result<()> {
    let next = Cell::new(0);
    let connection = || async {
        while let Some(body) = bodies.get(next.get()) {
            send(request(next.replace(next.get() + 1)), body).await?;
        }
        anyhow::Ok(())
    };
    try_join_all((0..CONNECTIONS).map(|_| connection())).await.map(drop)
}
