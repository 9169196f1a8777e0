//! Asks members and agents how they are, at their pods' addresses.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{anyhow, ensure};
use futures::{StreamExt, stream};
use http::{Method, Request};
use http_body_util::{BodyExt, Limited};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use logboom_model::agent::Report;
use logboom_model::status::ClusterStatus;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use crate::manifests::Cluster;
use crate::manifests::names::{HTTP_PORT, Seat};
use crate::observed::Agent;

/// Longer than a member waits for its own peers, so that it can report those that hang.
const TIMEOUT: Duration = Duration::from_secs(6);
/// For asking all agents of a cluster, however many there are, so that silent ones cannot use up a pass.
const ROUND_TIMEOUT: Duration = Duration::from_secs(15);
/// Ample for the largest cluster, and for thousands of configs.
const MAX_ANSWER_BYTES: usize = 1 << 20;
/// Pods of one cluster asked at once.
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
        let view: ClusterStatus = self.call(Method::GET, address, "/admin/v1/status").await?;
        // Another pod may have been given the address since it was read.
        if view.cluster != cluster.identity() || view.answered_by != seat.member(&cluster.name) {
            return Err(format!("{} of {} answered in its place", view.answered_by, view.cluster));
        }
        Ok(view)
    }

    /// Fills in the report of each agent that has an address.
    pub async fn ask_agents(&self, agents: &mut BTreeMap<String, Agent>) {
        let ask = |agent| self.ask_agent(agent);
        let _ = timeout(ROUND_TIMEOUT, stream::iter(agents.values_mut()).for_each_concurrent(FAN_OUT, ask)).await;
        for agent in agents.values_mut().filter(|agent| agent.address.is_some()) {
            agent.report.get_or_insert_with(|| Err(format!("not all agents answered within {ROUND_TIMEOUT:?}")));
        }
    }

    async fn ask_agent(&self, agent: &mut Agent) {
        let Some(address) = agent.address else { return };
        let report = self.call::<Report>(Method::GET, (address, HTTP_PORT).into(), "/agent/v1/status").await;
        agent.report = Some(report.and_then(|report| match report.member == agent.member {
            true => Ok(report),
            false => Err(format!("{} answered in its place", report.member)),
        }));
    }

    /// Tells agents to work out their targets anew. One that misses this still has its watches, and is told again.
    pub async fn reshard(&self, agents: Vec<IpAddr>) {
        let tell = |address: IpAddr| async move {
            if let Err(error) =
                self.call::<Report>(Method::POST, (address, HTTP_PORT).into(), "/agent/v1/reshard").await
            {
                tracing::warn!(%address, error, "cannot tell an agent to reshard");
            }
        };
        let _ = timeout(ROUND_TIMEOUT, stream::iter(agents).for_each_concurrent(FAN_OUT, tell)).await;
    }

    async fn call<T: DeserializeOwned>(&self, method: Method, address: SocketAddr, path: &str) -> Result<T, String> {
        let body = self.fetch(method, &format!("http://{address}{path}")).await?;
        serde_json::from_slice(&body).map_err(|error| format!("not a status: {error}"))
    }

    /// The body of a successful answer.
    pub async fn fetch(&self, method: Method, url: &str) -> Result<Vec<u8>, String> {
        let exchange = async {
            let answer = self.0.request(Request::builder().method(method).uri(url).body(String::new())?).await;
            let answer = answer.map_err(|error| anyhow!("{}", anyhow!(error).root_cause()))?;
            ensure!(answer.status().is_success(), "HTTP {}", answer.status());
            let body = Limited::new(answer.into_body(), MAX_ANSWER_BYTES).collect().await;
            Ok(body.map_err(|error| anyhow!(error))?.to_bytes().into())
        };
        match timeout(TIMEOUT, exchange).await {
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
