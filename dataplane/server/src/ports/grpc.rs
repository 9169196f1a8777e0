//! One connection of an OTLP exporter: HTTP/2, behind the same gate as the HTTP port.

use std::pin::pin;
use std::sync::Arc;

use axum::{Extension, Router, middleware};
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;
use tower::Layer;

use crate::access::Protocol;
use crate::node::Node;
use crate::otlp;

/// Requests at once on one connection.
const MAX_STREAMS: u32 = 64;

#[derive(Clone)]
pub struct Service {
    node: Arc<Node>,
    routes: Router,
    closing: CancellationToken,
}

impl Service {
    pub fn new(node: Arc<Node>, closing: CancellationToken) -> Self {
        let routes = otlp::grpc_routes().into_router(&node).layer(middleware::map_response(otlp::as_grpc));
        Self { node, routes, closing }
    }

    pub async fn serve(self, socket: TcpStream) {
        if let Err(error) = self.answer(socket).await {
            tracing::debug!(%error, "an OTLP connection broke");
        }
    }

    async fn answer(&self, socket: TcpStream) -> Result<(), axum::BoxError> {
        super::probe_when_idle(&socket)?;
        let accepting = self.closing.run_until_cancelled(self.node.gate.accept(socket, Protocol::Http2));
        let Some((socket, arrival)) = accepting.await.transpose()? else { return Ok(()) };
        let routes = TowerToHyperService::new(Extension(arrival).layer(self.routes.clone()));
        let mut http = http2::Builder::new(TokioExecutor::new());
        let mut connection =
            pin!(http.max_concurrent_streams(MAX_STREAMS).serve_connection(TokioIo::new(socket), routes));
        if let Some(outcome) = self.closing.run_until_cancelled(connection.as_mut()).await {
            return Ok(outcome?);
        }
        connection.as_mut().graceful_shutdown();
        Ok(connection.await?)
    }
}
