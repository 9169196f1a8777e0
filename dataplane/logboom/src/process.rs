//! What a long-running process asks of the operating system: signals, sockets and open files.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Connections that may wait to be accepted: enough for every stream to reconnect at once.
const BACKLOG: u32 = 4096;

/// SIGTERM and SIGINT. Once this exists, they no longer end the process by themselves.
pub struct Signals([Signal; 2]);

impl Signals {
    pub fn catch() -> Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    /// Waits for the next signal.
    pub async fn told(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }

    /// Runs `work` until it ends or a signal comes.
    pub async fn unless_told<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            output = work => Some(output),
            () = self.told() => None,
        }
    }
}

pub fn raise_open_file_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}

/// Listens on `host:port`.
pub async fn listen(address: &str) -> Result<TcpListener> {
    let problem = || format!("cannot listen on {address}");
    let candidates = tokio::net::lookup_host(address).await.with_context(problem)?;
    // Clients of `localhost` all try IPv4, and not all try IPv6.
    match candidates.min_by_key(SocketAddr::is_ipv6).with_context(problem)? {
        address if address.ip().is_unspecified() => listen_everywhere(address.port()),
        address => bind(address).with_context(problem),
    }
}

/// Listens on every interface, by IPv4 and, where the machine has it, by IPv6.
pub fn listen_everywhere(port: u16) -> Result<TcpListener> {
    let listener = bind((Ipv6Addr::UNSPECIFIED, port).into()).or_else(|_| bind((Ipv4Addr::UNSPECIFIED, port).into()));
    listener.with_context(|| format!("cannot listen on port {port}"))
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if address.is_ipv6() {
        rustix::net::sockopt::set_ipv6_v6only(&socket, false)?;
    }
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
