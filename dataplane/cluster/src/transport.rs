//! The ways that a [`Link`] can lead to a member.

use std::collections::BTreeMap;
use std::error::Error as _;
use std::sync::Arc;
use std::time::Duration;

use logboom_model::topology::Member;
use logboom_model::{Code, Error, Result};
use parking_lot::RwLock;
use tokio::net::TcpListener;
use tonic::Status;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tower::ServiceExt;

use crate::Link;

/// Lets a few batches be in flight on one call, and keeps one large transfer from stalling heartbeats.
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 32 << 20;
const FRAME_BYTES: u32 = 256 << 10;

/// How soon a server notices that a caller's machine is gone, and ends its calls.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// Calls that a thawed member may find already cancelled, before it takes their caller for a flood.
const MAX_CANCELLED_CALLS: usize = 100_000;

/// Makes links to members.
pub trait Transport: Send + Sync {
    /// A new link, which connects when it is first used.
    fn connect(&self, member: &Member) -> Link;
}

/// HTTP/2 over TCP.
#[derive(Debug, Clone, Copy)]
pub struct Grpc;

impl Transport for Grpc {
    fn connect(&self, member: &Member) -> Link {
        let channel = Endpoint::from_shared(format!("http://{}", member.grpc)).map(|endpoint| {
            endpoint
                .connect_timeout(crate::rpc::BRIEF)
                .initial_stream_window_size(STREAM_WINDOW_BYTES)
                .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
                .connect_lazy()
        });
        let channel = channel.map_err(root_cause);
        Link::new(move |request| {
            let channel = channel.clone();
            async move { channel?.oneshot(request).await.map_err(root_cause) }
        })
    }
}

/// "Connection refused" helps; "transport error" does not.
fn root_cause(error: tonic::transport::Error) -> Status {
    let cause = std::iter::successors(error.source(), |cause| (*cause).source()).last();
    Status::unavailable(cause.map_or_else(|| error.to_string(), ToString::to_string))
}

/// Serves a member's receiving [`Link`] to other members, until `stop`.
pub async fn serve_grpc(listener: TcpListener, served: Link, stop: impl Future<Output = ()>) -> Result<()> {
    Server::builder()
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_max_pending_accept_reset_streams(Some(MAX_CANCELLED_CALLS))
        .serve_with_incoming_shutdown(served, TcpIncoming::from(listener).with_nodelay(Some(true)), stop)
        .await
        .map_err(|error| Error::new(Code::Internal, format!("serving other members: {error}")))
}

/// Members in this process, reached with no socket.
#[derive(Debug, Clone, Default)]
pub struct InProcess(Arc<RwLock<BTreeMap<String, Link>>>);

impl InProcess {
    /// Makes `name` reachable through its receiving link, or with `None` unreachable.
    pub fn set(&self, name: &str, served: Option<Link>) {
        match served {
            Some(served) => self.0.write().insert(name.into(), served),
            None => self.0.write().remove(name),
        };
    }
}

impl Transport for InProcess {
    fn connect(&self, member: &Member) -> Link {
        let (members, name) = (self.0.clone(), member.name.clone());
        Link::new(move |request| {
            let answer = members.read().get(&name).map(|served| served.send(request));
            async move { answer.ok_or_else(|| Status::unavailable("it is not running"))?.await }
        })
    }
}
