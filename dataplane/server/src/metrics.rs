//! `/metrics`, and the counting of requests. Labels hold route patterns, never a client's text.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{MatchedPath, Request};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::header;
use prometheus_client::encoding::{EncodeLabelSet, text};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::{Registry, Unit};

use crate::Server;
use crate::node::{Node, Shared};

#[derive(Debug, Clone, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Outcome {
    route: String,
    status: u16,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Route {
    route: String,
}

/// The server's own metrics.
pub struct HttpMetrics {
    registry: Registry,
    requests: Family<Outcome, Counter>,
    durations: Family<Route, Histogram>,
}

impl HttpMetrics {
    pub fn new() -> Self {
        let requests = Family::default();
        // From a millisecond to a minute.
        let durations: Family<_, _> =
            Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.001, 4.0, 9)));
        let mut registry = Registry::with_prefix("logboom");
        registry.register("build", "The release", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
        registry.register("http_requests", "Requests that were answered", requests.clone());
        let help = "Time from a request's headers to its response's";
        registry.register_with_unit("http_request_duration", help, Unit::Seconds, durations.clone());
        Self { registry, requests, durations }
    }
}

pub async fn observe(node: Shared, request: Request, next: Next) -> Response {
    let began = Instant::now();
    let route = request.extensions().get().map_or("other", MatchedPath::as_str).to_owned();
    let response = next.run(request).await;
    node.metrics.requests.get_or_create(&Outcome { route: route.clone(), status: response.status().as_u16() }).inc();
    node.metrics.durations.get_or_create(&Route { route }).observe(began.elapsed().as_secs_f64());
    response
}

pub async fn expose(node: Shared) -> Response {
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], page(&node))
        .into_response()
}

impl Server {
    /// Gives the text of `/metrics`, for as long as the server exists.
    pub fn metrics_page(&self) -> impl Fn() -> String + Send + Sync + use<> {
        let node = Arc::downgrade(&self.node);
        move || node.upgrade().map(|node| page(&node)).unwrap_or_default()
    }
}

pub fn page(node: &Node) -> String {
    let mut page = String::new();
    let mut registries = std::iter::once(&node.metrics.registry).chain(node.member_metrics());
    let written = registries.try_for_each(|registry| text::encode_registry(&mut page, registry));
    written.and_then(|()| text::encode_eof(&mut page)).expect("writing to a string cannot fail");
    page
}
