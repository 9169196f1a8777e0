//! The ways that a [`Link`] can lead to a member.

use std::collections::BTreeMap;
use std::error::Error as _;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::channel::mpsc;
use futures::future::try_join;
use futures::{FutureExt, SinkExt, StreamExt};
use http::Uri;
use hyper_util::rt::TokioIo;
use logboom_model::settings::access::TlsMode;
use logboom_model::topology::Member;
use logboom_model::{Code, Error, Result};
use parking_lot::{Mutex, RwLock};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tonic::Status;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Endpoint, Server};
use tower::ServiceExt;

use crate::Link;
use crate::tls::{self, Certificates, Socket};

/// Lets a few batches be in flight on one call, and keeps one large transfer from stalling heartbeats.
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 32 << 20;
const FRAME_BYTES: u32 = 256 << 10;

/// How soon a server notices that a caller's machine is gone, and ends its calls.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// Calls that a thawed member may find already cancelled, before it takes their caller for a flood.
const MAX_CANCELLED_CALLS: usize = 100_000;

/// Connections that have not yet shown what they speak, or who they are. More wait in the kernel's queue.
const MAX_HANDSHAKES: usize = 1024;

/// The pause after a failed accept, which most often means that the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Makes links to members.
pub trait Transport: Send + Sync {
    /// A new link, which connects when it is first used.
    fn connect(&self, member: &Member) -> Link;
}

/// HTTP/2 over TCP, within mutual TLS if the settings say so.
pub struct Grpc(pub Arc<Certificates>);

impl Transport for Grpc {
    fn connect(&self, member: &Member) -> Link {
        let line = Line { address: member.grpc.clone(), certificates: self.0.clone(), current: Mutex::default() };
        Link::new(move |request| {
            let channel = line.channel();
            async move { channel?.oneshot(request).await.map_err(root_cause) }
        })
    }
}

/// The way to one member. When the certificates or the mode change, new calls take a new connection, and those under
/// way finish on the old one.
struct Line {
    address: String,
    certificates: Arc<Certificates>,
    current: Mutex<Option<(Option<Credentials>, Channel)>>,
}

/// What a caller shows, and the name that it expects.
#[derive(Clone)]
struct Credentials {
    config: Arc<ClientConfig>,
    server_name: Option<String>,
}

impl PartialEq for Credentials {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.config, &other.config) && self.server_name == other.server_name
    }
}

impl Line {
    fn channel(&self) -> Result<Channel, Status> {
        let wanted = self.credentials().map_err(|error| Status::unavailable(error.message))?;
        let mut current = self.current.lock();
        if let Some((_, channel)) = current.as_ref().filter(|(used, _)| *used == wanted) {
            return Ok(channel.clone());
        }
        let endpoint = Endpoint::from_shared(format!("http://{}", self.address))
            .map_err(root_cause)?
            .connect_timeout(crate::rpc::BRIEF)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        let channel = match wanted.clone() {
            None => endpoint.connect_lazy(),
            Some(credentials) => {
                endpoint.connect_with_connector_lazy(tower::service_fn(move |uri| dial(uri, credentials.clone())))
            }
        };
        Ok(current.insert((wanted, channel)).1.clone())
    }

    fn credentials(&self) -> Result<Option<Credentials>> {
        let Some(tls) = self.certificates.between_members().filter(|tls| tls.mode >= TlsMode::Use) else {
            return Ok(None);
        };
        Ok(Some(Credentials { config: self.certificates.members(&tls)?.calling.clone(), server_name: tls.server_name }))
    }
}

async fn dial(uri: Uri, credentials: Credentials) -> io::Result<TokioIo<tokio_rustls::client::TlsStream<TcpStream>>> {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let name =
        ServerName::try_from(credentials.server_name.unwrap_or_else(|| host.into())).map_err(io::Error::other)?;
    let socket = TcpStream::connect((host, uri.port_u16().unwrap_or_default())).await?;
    socket.set_nodelay(true)?;
    TlsConnector::from(credentials.config).connect(name, socket).await.map(TokioIo::new)
}

/// "Connection refused" helps; "transport error" does not.
fn root_cause(error: tonic::transport::Error) -> Status {
    let cause = std::iter::successors(error.source(), |cause| (*cause).source()).last();
    Status::unavailable(cause.map_or_else(|| error.to_string(), ToString::to_string))
}

/// Serves a member's receiving [`Link`] to other members, until `stop`.
pub async fn serve_grpc(
    listener: TcpListener,
    served: Link,
    certificates: Arc<Certificates>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let ((plain, plain_sockets), (secure, secure_sockets)) = (mpsc::channel(0), mpsc::channel(0));
    let sorting =
        TcpIncoming::from(listener).with_nodelay(Some(true)).for_each_concurrent(MAX_HANDSHAKES, |socket| async {
            let Ok(socket) = socket else { return tokio::time::sleep(ACCEPT_PAUSE).await };
            let peer = socket.peer_addr().ok();
            match greet(socket, &certificates).await {
                Ok(Socket::Left(socket)) => _ = plain.clone().send(io::Result::Ok(socket)).await,
                Ok(Socket::Right(socket)) => _ = secure.clone().send(io::Result::Ok(*socket)).await,
                // The caller reports it too, and can say which member it meant.
                Err(error) => tracing::debug!(?peer, %error, "a caller's handshake failed"),
            }
        });
    let server = || {
        Server::builder()
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .http2_keepalive_interval(Some(KEEPALIVE))
            .http2_max_pending_accept_reset_streams(Some(MAX_CANCELLED_CALLS))
    };
    let (stop, guarded) = (stop.shared(), unless_tls_is_required(served.clone(), certificates.clone()));
    let serving = try_join(
        server().serve_with_incoming_shutdown(guarded, plain_sockets, stop.clone()),
        server().serve_with_incoming_shutdown(served, secure_sockets, stop),
    );
    let outcome = tokio::select! {
        () = sorting => Ok(()),
        outcome = serving => outcome.map(drop),
    };
    outcome.map_err(|error| Error::new(Code::Internal, format!("serving other members: {error}")))
}

async fn greet(socket: TcpStream, certificates: &Certificates) -> io::Result<Socket> {
    let greeting = async {
        if !tls::begins_handshake(&socket).await? {
            return Ok(Socket::Left(socket));
        }
        let tls = certificates.between_members().ok_or_else(|| io::Error::other("tls.members is not set"))?;
        let config = certificates.members(&tls).map_err(io::Error::other)?.called.clone();
        Ok(Socket::Right(TlsAcceptor::from(config).accept(socket).await?.into()))
    };
    tokio::time::timeout(crate::rpc::BRIEF, greeting).await?
}

/// Each call is checked, since a plain connection may be older than the requirement.
fn unless_tls_is_required(served: Link, certificates: Arc<Certificates>) -> Link {
    Link::new(move |request| match certificates.between_members().map(|tls| tls.mode) {
        Some(TlsMode::Require) => {
            let refusal = Status::unavailable("it requires mutual TLS (tls.members.mode)");
            std::future::ready(Ok(refusal.into_http())).boxed()
        }
        _ => served.send(request),
    })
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
