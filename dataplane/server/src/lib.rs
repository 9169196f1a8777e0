//! The HTTP API of a member, with one module for each protocol.
//!
//! A [`Server`] starts before its member, so that liveness probes are answered during recovery, and serves everything
//! else once it is [opened](Server::open). Handlers hold no state of their own: when a client leaves, its future or
//! body is dropped, and with it all the work upstream.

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
mod pages;
mod params;
mod probes;
mod push;
mod request;
mod row_format;
mod upload;

use std::sync::Arc;
use std::time::Duration;

use axum::routing::{get, post};
use axum::{Router, middleware};
use logboom_host::Host;
use logboom_member::Member;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

use crate::node::Node;
pub use crate::params::time as parse_time;

/// How long requests that were accepted have to finish at shutdown.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);

/// A running HTTP server.
pub struct Server {
    node: Arc<Node>,
}

impl Server {
    /// Starts answering on `listener`.
    pub fn start(host: Host, listener: TcpListener) -> Self {
        let node = Arc::new(Node::new(host));
        node.tasks.spawn(listen::accept(listener, routes(&node), node.tasks.clone(), node.stopping.clone()));
        Self { node }
    }

    /// Becomes ready, and serves `member`, whose metrics are in `registry`. Only the first call has an effect.
    pub fn open(&self, member: Arc<Member>, registry: Registry) {
        self.node.open(member, registry);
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

fn routes(node: &Arc<Node>) -> Router {
    let changes = Router::new()
        .route("/loki/api/v1/push", post(push::loki))
        .route("/api/v1/push", post(push::plain))
        .merge(admin::changes())
        .route_layer(middleware::from_fn(request::refuse_foreign_origin));
    Router::new()
        .merge(changes)
        .merge(loki::reads())
        .route("/api/v1/query", get(native::query).post(native::query))
        .route("/api/v1/stream", get(native::stream).post(native::stream))
        .route("/store/query", get(oklog::query))
        .route("/store/stream", get(oklog::stream))
        .route("/admin/v1/status", get(admin::status))
        .route("/", get(probes::index))
        .route("/ready", get(probes::ready))
        .route("/healthz", get(probes::alive))
        .route("/metrics", get(metrics::expose))
        .fallback(failure::no_such_route)
        .method_not_allowed_fallback(failure::wrong_method)
        .layer(middleware::from_fn_with_state(node.clone(), metrics::observe))
        .with_state(node.clone())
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
        let server = Server::start(Host::real(), listener);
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
