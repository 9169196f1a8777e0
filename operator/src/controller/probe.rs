//! Asks members and agents how they are, at their pods' addresses.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use futures::{StreamExt, stream};
use http::{Method, Request, Uri, header};
use http_body_util::{BodyExt, Limited};
use hyper_util::rt::TokioIo;
use logboom_model::access::TlsReport;
use logboom_model::agent::Report;
use logboom_model::status::ClusterStatus;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::manifests::Cluster;
use crate::manifests::keys::{Files, MEMBER_NAME, OPERATOR_TOKEN, TRUSTED};
use crate::manifests::names::{HTTP_PORT, Seat};
use crate::observed::Agent;
use crate::pki;

/// Longer than a member waits for its own peers, so that it can report those that hang.
const TIMEOUT: Duration = Duration::from_secs(6);
/// For asking all agents of a cluster, however many there are, so that silent ones cannot use up a pass.
const ROUND_TIMEOUT: Duration = Duration::from_secs(15);
/// Ample for the largest cluster, and for thousands of configs.
const MAX_ANSWER_BYTES: usize = 1 << 20;
/// Pods of one cluster asked at once.
const FAN_OUT: usize = 32;

/// What lets the operator in at one cluster's members.
pub(super) struct Pass {
    token: String,
    /// With it, the token goes only to a pod that shows the members' certificate.
    tls: Option<Result<TlsConnector, String>>,
}

impl Pass {
    pub fn new(keys: &Files, secure: bool) -> Self {
        let trust = || pki::trusting(keys.get(TRUSTED)).map_err(|error| format!("the members' authority: {error}"));
        let tls = secure.then(|| trust().map(|config| Arc::new(config).into()));
        Self { token: keys.get(OPERATOR_TOKEN).to_owned(), tls }
    }
}

/// Each member's view of the cluster, and its TLS.
pub(super) async fn ask_members(
    cluster: &Cluster,
    addresses: BTreeMap<Seat, IpAddr>,
    pass: &Pass,
) -> BTreeMap<Seat, (Result<ClusterStatus, String>, Option<TlsReport>)> {
    let answers = stream::iter(addresses).map(|(seat, address)| async move {
        let address = SocketAddr::new(address, HTTP_PORT);
        let (view, tls) = tokio::join!(
            ask_member(cluster, seat, address, pass),
            call(Method::GET, address, "/admin/v1/tls", Some(pass))
        );
        let tls = tls.ok().filter(|_| view.is_ok());
        (seat, (view, tls))
    });
    answers.buffer_unordered(FAN_OUT).collect().await
}

async fn ask_member(cluster: &Cluster, seat: Seat, address: SocketAddr, pass: &Pass) -> Result<ClusterStatus, String> {
    let view: ClusterStatus = call(Method::GET, address, "/admin/v1/status", Some(pass)).await?;
    // Another pod may have been given the address since it was read.
    if view.cluster != cluster.identity() || view.answered_by != seat.member(&cluster.name) {
        return Err(format!("{} of {} answered in its place", view.answered_by, view.cluster));
    }
    Ok(view)
}

/// Fills in the report of each agent that has an address.
pub(super) async fn ask_agents(agents: &mut BTreeMap<String, Agent>) {
    let _ = timeout(ROUND_TIMEOUT, stream::iter(agents.values_mut()).for_each_concurrent(FAN_OUT, ask_agent)).await;
    for agent in agents.values_mut().filter(|agent| agent.address.is_some()) {
        agent.report.get_or_insert_with(|| Err(format!("not all agents answered within {ROUND_TIMEOUT:?}")));
    }
}

async fn ask_agent(agent: &mut Agent) {
    let Some(address) = agent.address else { return };
    let report = call::<Report>(Method::GET, (address, HTTP_PORT).into(), "/agent/v1/status", None).await;
    agent.report = Some(report.and_then(|report| match report.member == agent.member {
        true => Ok(report),
        false => Err(format!("{} answered in its place", report.member)),
    }));
}

/// Tells agents to work out their targets anew. One that misses this still has its watches, and is told again.
pub(super) async fn reshard(agents: Vec<IpAddr>) {
    let tell = |address: IpAddr| async move {
        if let Err(error) = call::<Report>(Method::POST, (address, HTTP_PORT).into(), "/agent/v1/reshard", None).await {
            tracing::warn!(%address, error, "cannot tell an agent to reshard");
        }
    };
    let _ = timeout(ROUND_TIMEOUT, stream::iter(agents).for_each_concurrent(FAN_OUT, tell)).await;
}

async fn call<T: DeserializeOwned>(
    method: Method,
    address: SocketAddr,
    path: &str,
    pass: Option<&Pass>,
) -> Result<T, String> {
    let body = fetch(method, &format!("http://{address}{path}"), pass).await?;
    serde_json::from_slice(&body).map_err(|error| format!("not a status: {error}"))
}

/// The body of a successful answer. Pods come and go, and are asked too seldom for a kept connection to pay.
pub(super) async fn fetch(method: Method, url: &str, pass: Option<&Pass>) -> Result<Vec<u8>, String> {
    let asking = async {
        let url: Uri = url.parse()?;
        let place = url.authority().context("the URL has no host")?;
        let mut request = Request::builder().method(method).uri(url.path()).header(header::HOST, place.as_str());
        if let Some(pass) = pass {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", pass.token));
        }
        let request = request.body(String::new())?;
        let socket =
            TcpStream::connect((place.host().trim_matches(['[', ']']), place.port_u16().unwrap_or(80))).await?;
        match pass.and_then(|pass| pass.tls.clone()) {
            Some(tls) => {
                exchange(tls.map_err(anyhow::Error::msg)?.connect(MEMBER_NAME.try_into()?, socket).await?, request)
                    .await
            }
            None => exchange(socket, request).await,
        }
    };
    match timeout(TIMEOUT, asking).await {
        Ok(outcome) => outcome.map_err(|error| format!("{error:#}")),
        Err(_) => Err(format!("no answer within {TIMEOUT:?}")),
    }
}

async fn exchange(socket: impl AsyncRead + AsyncWrite + Unpin, request: Request<String>) -> anyhow::Result<Vec<u8>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
    // The connection ends once the sender and the answer are dropped, and its failure is theirs too.
    let asking = async move {
        let answer = sender.send_request(request).await?;
        ensure!(answer.status().is_success(), "HTTP {}", answer.status());
        let body = Limited::new(answer.into_body(), MAX_ANSWER_BYTES).collect().await;
        Ok(body.map_err(|error| anyhow!(error))?.to_bytes().into())
    };
    tokio::join!(asking, connection).0
}

#[cfg(test)]
mod tests {
    use axum::Router;
    use axum::routing::get;
    use http::StatusCode;
    use tokio::net::TcpListener;

    use super::*;
    use crate::plan::fixture::{cluster, seat, settled};

    fn plain() -> Pass {
        Pass::new(&Files::default(), false)
    }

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
            let got = format!("{:?}", ask_member(&cluster, seat("store-0"), address, &plain()).await);
            assert!(got.contains(want), "{got}");
            server.abort();
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_member_that_hangs_is_given_up() {
        let (address, _never_accepts) = listen().await;
        assert_eq!(
            ask_member(&cluster("{}"), seat("store-0"), address, &plain()).await,
            Err("no answer within 6s".into())
        );
    }
}
