//! The HTTP API of a member, with one module for each protocol.
//!
//! A [`Server`] starts before its member, so that liveness probes are answered during recovery, and serves everything
//! else once it is [opened](Server::open). Handlers hold no state of their own: when a client leaves, its future or
//! body is dropped, and with it all the work upstream.

mod access;
mod admin;
mod chunked;
pub mod decode;
mod failure;
mod json;
mod listen;
mod loki;
mod metrics;
mod native;
mod node;
mod oklog;
mod otlp;
mod pages;
mod params;
mod ports;
mod probes;
mod push;
mod request;
mod row_format;
mod statistics;
mod ui;
mod upload;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::routing::{get, post};
use logboom_cluster::tls::Certificates;
use logboom_host::Host;
use logboom_member::{Front, Member};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

use crate::access::Routes;
pub use crate::access::{Need, check_tokens};
use crate::node::Node;
pub use crate::params::time as parse_time;

/// How long requests that were accepted have to finish at shutdown.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);

/// A running HTTP server.
pub struct Server {
    node: Arc<Node>,
    /// Answers what other members relay to this one.
    front: Arc<dyn Front>,
}

impl Server {
    /// Starts answering on `listener`.
    pub fn start(host: Host, listener: TcpListener, certificates: Arc<Certificates>) -> Self {
        let node = Arc::new(Node::new(host, certificates));
        let router = routes().into_router(&node);
        node.tasks.spawn(listen::accept(listener, router.clone(), node.clone()));
        Self { node, front: ui::Relayed::front(router) }
    }

    /// Becomes ready, and serves `member`, whose metrics are in `registry`. Only the first call has an effect.
    pub fn open(&self, member: Arc<Member>, registry: Registry) {
        member.answer_relayed(&self.front);
        self.node.open(member, registry);
    }

    /// Opens the ports of the settings' `listeners` on `address`, and from now on follows those settings. A port that
    /// cannot be opened is reported, and tried again.
    pub async fn open_listeners(&self, member: Arc<Member>, address: IpAddr) -> logboom_model::Result<()> {
        let mut ports = ports::Ports::new(self.node.clone(), member, address);
        let outcome = ports.review().await;
        self.node.tasks.spawn(ports.follow());
        outcome
    }

    /// Stops accepting, ends streams and exports, and waits a while for the other requests to finish.
    pub async fn stop(self) {
        self.node.stopping.cancel();
        self.node.tasks.close();
        if tokio::time::timeout(SHUTDOWN_GRACE, self.node.tasks.wait()).await.is_err() {
            tracing::warn!(connections = self.node.tasks.len(), "gave up waiting for clients");
        }
    }
}

fn routes() -> Routes {
    Routes::new()
        .merge(access::routes())
        .merge(admin::routes())
        .merge(statistics::routes())
        .merge(loki::routes())
        .merge(otlp::routes())
        .merge(ui::routes())
        .write("/loki/api/v1/push", post(push::loki))
        .write("/api/v1/push", post(push::plain))
        .read("/api/v1/query", get(native::query).post(native::query))
        .read("/api/v1/stream", get(native::stream).post(native::stream))
        .read("/store/query", get(oklog::query))
        .read("/store/stream", get(oklog::stream))
        .open("/", get(probes::index))
        .open("/ready", get(probes::ready))
        .open("/healthz", get(probes::alive))
        .open("/metrics", get(metrics::expose))
}

/// The pattern of every route, with what it needs of its callers.
pub fn route_needs() -> Vec<(&'static str, Need)> {
    routes().needs()
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;

    use super::*;

    #[tokio::test]
    async fn during_recovery_it_is_alive_but_not_ready() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let server = Server::start(Host::real(), listener, Arc::default());
        for (path, status) in [("/healthz", 200), ("/metrics", 200), ("/ready", 503), ("/loki/api/v1/labels", 503)] {
            let (mut socket, mut reply) = (TcpStream::connect(address).await.unwrap(), String::new());
            socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
            socket.read_to_string(&mut reply).await.unwrap();
            assert!(reply.starts_with(&format!("HTTP/1.0 {status}")), "{path}: {reply}");
        }
        server.stop().await;
        assert!(TcpStream::connect(address).await.is_err());
    }
}
