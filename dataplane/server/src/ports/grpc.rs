//! One connection of an OTLP exporter: HTTP/2, behind the same gate as the HTTP port.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use axum::{Extension, Router, middleware};
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tower::Layer;

use crate::access::{Connection, Protocol};
use crate::node::Node;
use crate::otlp;

/// Requests at once on one connection.
const MAX_STREAMS: u32 = 64;

/// A connection that has nothing stored for this long is told to go away, so that it holds no place. If it has not
/// gone after as long again, it is cut. An exporter connects again when it has more.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Service {
    node: Arc<Node>,
    routes: Router,
    closing: CancellationToken,
}

impl Service {
    pub fn new(node: Arc<Node>, closing: CancellationToken) -> Self {
        Self { routes: otlp::grpc_routes().into_router(&node), node, closing }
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
        converse(socket, arrival, self.routes.clone(), &self.closing).await
    }
}

async fn converse<S>(
    socket: S,
    arrival: Connection,
    routes: Router,
    closing: &CancellationToken,
) -> Result<(), axum::BoxError>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let stored = Arc::new(Notify::new());
    let noting = stored.clone();
    let finish = middleware::map_response(move |response: Response| {
        if response.status().is_success() {
            noting.notify_one();
        }
        otlp::as_grpc(response)
    });
    let routes = TowerToHyperService::new(Extension(arrival).layer(finish.layer(routes)));
    let mut http = http2::Builder::new(TokioExecutor::new());
    let mut connection = pin!(http.max_concurrent_streams(MAX_STREAMS).serve_connection(TokioIo::new(socket), routes));
    let idle = async { while timeout(IDLE_TIMEOUT, stored.notified()).await.is_ok() {} };
    tokio::select! {
        outcome = connection.as_mut() => return Ok(outcome?),
        _ = closing.run_until_cancelled(idle) => connection.as_mut().graceful_shutdown(),
    }
    Ok(timeout(IDLE_TIMEOUT, connection).await??)
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_client_that_never_begins_gives_up_its_place() {
        let ((mut client, socket), closing) = (tokio::io::duplex(1024), CancellationToken::new());
        client.write_all(b"P").await.unwrap();
        let began = Instant::now();
        _ = timeout(IDLE_TIMEOUT * 3, converse(socket, Connection::default(), Router::new(), &closing)).await.unwrap();
        assert!(began.elapsed() >= IDLE_TIMEOUT);
    }
}
