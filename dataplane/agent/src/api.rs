//! An agent's HTTP API: probes, metrics, its status and targets, and its configs.
//!
//! A config decides what is read, so one can be changed only from the agent's own machine or through a port-forward,
//! and no page of another site is served at all.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{ConnectInfo, DefaultBodyLimit, Path, Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use http::{StatusCode, header};
use logboom_host::Watched;
use logboom_http::site;
use logboom_model::scrape::Scrape;
use logboom_model::{Code, Error, Result, yaml};
use prometheus_client::registry::Registry;
use serde::Serialize;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};

use crate::agent::Context;
use crate::config::{Config, Origin};
use crate::folder::Folder;
use crate::kubernetes::Home;
use crate::supervisor::Standing;

const MAX_CONFIG_BYTES: usize = 256 << 10;
const REQUEST_DEADLINE: Duration = Duration::from_secs(15);

/// After this long, a reshard is answered with the status as it is.
const RESHARD_WAIT: Duration = Duration::from_secs(3);

/// Where configs are kept.
pub(crate) enum Store {
    Objects(Home),
    Folder(Folder),
}

pub(crate) struct Api {
    pub context: Arc<Context>,
    pub standing: Arc<Watched<Standing>>,
    pub store: Store,
    pub reshard: mpsc::Sender<oneshot::Sender<()>>,
    pub registry: Registry,
}

type Shared = State<Arc<Api>>;

pub(crate) async fn serve(listener: TcpListener, api: Api) {
    let changes = put(put_config).delete(delete_config).layer(middleware::from_fn(only_local));
    let router = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/ready", get("ready\n"))
        .route("/metrics", get(metrics))
        .route("/agent/v1/status", get(status))
        .route("/agent/v1/reshard", post(reshard))
        .route("/agent/v1/targets", get(targets))
        .route("/agent/v1/configs", get(configs))
        .route("/agent/v1/configs/{*name}", get(config).merge(changes))
        .layer(DefaultBodyLimit::max(MAX_CONFIG_BYTES))
        .layer(middleware::from_fn(no_other_site))
        .layer(middleware::from_fn(in_time))
        .with_state(Arc::new(api));
    if let Err(error) = axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>()).await {
        tracing::error!(%error, "the agent's API has stopped");
    }
}

fn json(value: &impl Serialize) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], serde_json::to_string(value).expect("its keys are text") + "\n")
        .into_response()
}

fn failure(error: Error) -> Response {
    (StatusCode::from_u16(error.code.http_status()).unwrap_or_default(), error.message + "\n").into_response()
}

async fn in_time(request: Request, next: Next) -> Response {
    let late = |_| failure(Error::new(Code::Timeout, "the request took too long"));
    tokio::time::timeout(REQUEST_DEADLINE, next.run(request)).await.unwrap_or_else(late)
}

/// An agent has no list of its own names, so it tells a rebound one only where a browser would be: on its machine.
async fn no_other_site(ConnectInfo(peer): ConnectInfo<SocketAddr>, request: Request, next: Next) -> Response {
    let (request, body) = request.into_parts();
    let rebound = peer.ip().to_canonical().is_loopback() && site::public_name(&request).is_some();
    if rebound || site::is_from_another_site(&request, &[], false) {
        return failure(Error::new(Code::Forbidden, "a page of another site may not use an agent"));
    }
    next.run(Request::from_parts(request, body)).await
}

async fn only_local(ConnectInfo(peer): ConnectInfo<SocketAddr>, request: Request, next: Next) -> Response {
    let (request, body) = request.into_parts();
    if peer.ip().to_canonical().is_loopback() && site::is_addressed_locally(&request) {
        return next.run(Request::from_parts(request, body)).await;
    }
    failure(Error::new(Code::Forbidden, "configs are changed only over loopback, such as through kubectl port-forward"))
}

async fn metrics(api: Shared) -> Response {
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &api.registry).expect("writing to a string cannot fail");
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text).into_response()
}

async fn status(api: Shared) -> Response {
    json(&api.standing.get().report(&api.context.name))
}

async fn reshard(api: Shared) -> Response {
    api.replan().await;
    status(api).await
}

async fn targets(api: Shared) -> Response {
    let now = api.context.host.now();
    json(&api.standing.get().targets.iter().map(|target| target.report(now)).collect::<Vec<_>>())
}

async fn configs(api: Shared) -> Response {
    json(&api.standing.get().configs.iter().map(|(name, config)| (name, &config.scrape)).collect::<BTreeMap<_, _>>())
}

async fn config(api: Shared, Path(name): Path<String>) -> Response {
    api.find(&name).map_or_else(failure, |config| json(&config.scrape))
}

async fn put_config(api: Shared, Path(name): Path<String>, body: Bytes) -> Response {
    let put = async {
        let scrape: Scrape = yaml::parse(&yaml::decode(&body)?)?;
        let origin = if let Store::Objects(_) = api.store { Origin::Home } else { Origin::Local };
        Config::new(name.clone(), 0, origin, Ok(scrape.clone())).compiled?;
        match &api.store {
            Store::Objects(home) => home.put_config(&name, &scrape).await,
            Store::Folder(folder) => folder.put(&name, &scrape),
        }
    };
    api.changed(put.await).await
}

async fn delete_config(api: Shared, Path(name): Path<String>) -> Response {
    let deleted = match &api.store {
        // Only one that this agent serves: the namespace may have configs of other clusters.
        Store::Objects(home) => async { home.delete_config(&api.find(&name)?.name).await }.await,
        Store::Folder(folder) => folder.delete(&name),
    };
    api.changed(deleted).await
}

impl Api {
    fn find(&self, name: &str) -> Result<Arc<Config>> {
        let name = if let Store::Objects(home) = &self.store { home.full_name(name) } else { name.into() };
        self.standing
            .get()
            .configs
            .get(&name)
            .cloned()
            .ok_or_else(|| Error::new(Code::NotFound, format!("there is no config {name}")))
    }

    async fn replan(&self) {
        let (asker, answered) = oneshot::channel();
        if self.reshard.try_send(asker).is_ok() {
            let _ = tokio::time::timeout(RESHARD_WAIT, answered).await;
        }
    }

    async fn changed(&self, outcome: Result<()>) -> Response {
        match outcome {
            Ok(()) => {
                self.replan().await;
                StatusCode::NO_CONTENT.into_response()
            }
            Err(error) => failure(error),
        }
    }
}
