//! Asks members for `/admin/v1/status`, at their pods' addresses.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use futures::{StreamExt, stream};
use http_body_util::{BodyExt, Limited};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use logboom_model::status::ClusterStatus;

use crate::manifests::Cluster;
use crate::manifests::names::{HTTP_PORT, Seat};

/// Longer than a member waits for its own peers, so that it can report those that hang.
const TIMEOUT: Duration = Duration::from_secs(6);
/// Ample for the largest cluster.
const MAX_ANSWER_BYTES: usize = 1 << 20;
/// Members of one cluster asked at once.
const FAN_OUT: usize = 32;

pub(super) struct Prober(Client<HttpConnector, String>);

impl Prober {
    pub fn new() -> Self {
        // Pods come and go, and are asked too seldom for an idle connection to pay.
        Self(Client::builder(TokioExecutor::new()).pool_max_idle_per_host(0).build_http())
    }

    pub async fn ask_all(
        &self,
        cluster: &Cluster,
        addresses: BTreeMap<Seat, IpAddr>,
    ) -> BTreeMap<Seat, Result<ClusterStatus, String>> {
        let answers = stream::iter(addresses).map(|(seat, address)| async move {
            (seat, self.ask(cluster, seat, SocketAddr::new(address, HTTP_PORT)).await)
        });
        answers.buffer_unordered(FAN_OUT).collect().await
    }

    async fn ask(&self, cluster: &Cluster, seat: Seat, address: SocketAddr) -> Result<ClusterStatus, String> {
        let exchange = async {
            let answer = self.0.get(format!("http://{address}/admin/v1/status").parse()?).await;
            let answer = answer.map_err(|error| anyhow!("{}", anyhow!(error).root_cause()))?;
            ensure!(answer.status().is_success(), "HTTP {}", answer.status());
            let body =
                Limited::new(answer.into_body(), MAX_ANSWER_BYTES).collect().await.map_err(|error| anyhow!(error))?;
            let view: ClusterStatus = serde_json::from_slice(&body.to_bytes()).context("not a status")?;
            // Another pod may have been given the address since it was read.
            let expected = view.cluster == cluster.identity() && view.answered_by == seat.member(&cluster.name);
            ensure!(expected, "{} of {} answered in its place", view.answered_by, view.cluster);
            Ok(view)
        };
        match tokio::time::timeout(TIMEOUT, exchange).await {
            Ok(outcome) => outcome.map_err(|error| format!("{error:#}")),
            Err(_) => Err(format!("no answer within {TIMEOUT:?}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use axum::Router;
    use axum::routing::get;
    use http::StatusCode;
    use tokio::net::TcpListener;

    use super::*;
    use crate::plan::fixture::{cluster, seat, settled};

    async fn listen() -> (SocketAddr, TcpListener) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        (listener.local_addr().unwrap(), listener)
    }

    #[tokio::test]
    async fn only_a_status_from_the_right_member_counts() {
        let cluster = cluster("{}");
        let status = |name| serde_json::to_string(settled(&cluster).views[&seat(name)].as_ref().unwrap()).unwrap();
        for (code, body, want) in [
            (StatusCode::OK, status("store-0"), "Ok("),
            (StatusCode::OK, status("store-1"), "demo-store-1 of demo.logs answered in its place"),
            (StatusCode::OK, "<html>".into(), "not a status"),
            (StatusCode::OK, " ".repeat(MAX_ANSWER_BYTES + 1), "length limit exceeded"),
            (StatusCode::SERVICE_UNAVAILABLE, status("store-0"), "HTTP 503"),
        ] {
            let (address, listener) = listen().await;
            let member = Router::new().route("/admin/v1/status", get((code, body)));
            let server = tokio::spawn(axum::serve(listener, member).into_future());
            let got = format!("{:?}", Prober::new().ask(&cluster, seat("store-0"), address).await);
            assert!(got.contains(want), "{got}");
            server.abort();
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_member_that_hangs_is_given_up() {
        let (address, _never_accepts) = listen().await;
        assert_eq!(
            Prober::new().ask(&cluster("{}"), seat("store-0"), address).await,
            Err("no answer within 6s".into())
        );
    }
}
