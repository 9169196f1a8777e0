//! The webhook that gives a pod a log sidecar. Every operator serves it, with or without the lease.
//!
//! It never refuses a pod. One that it cannot serve starts without a sidecar, and is told why.

mod certificate;
mod connection;
mod sidecar;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::CONTENT_TYPE;
use http::{Request, Response};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use kube::Client;
use logboom_host::Retrier;
use logboom_model::Error;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

pub use self::sidecar::{INJECT, INJECTED, REFUSAL};

/// Twice the largest object that the API server takes.
const MAX_REVIEW_BYTES: usize = 6 << 20;
/// Requests served at once. More wait in the listener's backlog, and fail open if that takes too long.
const MAX_CONNECTIONS: usize = 16;
/// Longer than the API server waits for an answer.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);
/// How often the certificate, and the API server's trust in it, are looked after.
const CERTIFICATE_INTERVAL: Duration = Duration::from_secs(30);

pub struct Injector {
    client: Client,
    listener: TcpListener,
    image: Arc<str>,
    /// Set once the API server trusts it.
    tls: watch::Sender<Option<TlsAcceptor>>,
}

impl Injector {
    pub fn new(client: Client, listener: TcpListener, image: &str) -> Self {
        Self { client, listener, image: image.into(), tls: watch::Sender::new(None) }
    }

    /// Waits until the API server can call it.
    pub async fn trusted(&self) {
        // It fails only if the sender is dropped, which `self` holds.
        let _ = self.tls.subscribe().wait_for(Option::is_some).await;
    }

    /// Runs until it is dropped.
    pub async fn run(&self, retrier: Retrier) {
        tokio::join!(self.keep_certificate(retrier), self.serve());
    }

    async fn keep_certificate(&self, mut retrier: Retrier) {
        loop {
            let outcome = timeout(CERTIFICATE_INTERVAL, certificate::current(&self.client)).await;
            match outcome.unwrap_or_else(|_| Err(Error::unavailable("the API server is silent"))) {
                Ok(tls) => {
                    self.tls.send_replace(Some(tls));
                    retrier.reset();
                    sleep(CERTIFICATE_INTERVAL).await;
                }
                Err(error) => retrier.persist(&error).await,
            }
        }
    }

    async fn serve(&self) {
        let turns = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(turn) = turns.clone().acquire_owned().await {
            let Ok((connection, _)) = self.listener.accept().await else {
                // Out of file descriptors, most likely.
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let (Some(tls), image) = (self.tls.borrow().clone(), self.image.clone()) else { continue };
            tokio::spawn(async move {
                if let Ok(Err(error)) = timeout(CONNECTION_TIMEOUT, converse(tls, connection, image)).await {
                    tracing::warn!(error = format!("{error:#}"), "a call of the webhook failed");
                }
                drop(turn);
            });
        }
    }
}

async fn converse(tls: TlsAcceptor, connection: TcpStream, image: Arc<str>) -> anyhow::Result<()> {
    let connection = TokioIo::new(tls.accept(connection).await?);
    let service = service_fn(move |request| respond(request, image.clone()));
    Ok(http1::Builder::new().timer(TokioTimer::new()).keep_alive(false).serve_connection(connection, service).await?)
}

async fn respond(request: Request<Incoming>, image: Arc<str>) -> anyhow::Result<Response<String>> {
    let body = Limited::new(request.into_body(), MAX_REVIEW_BYTES).collect().await.map_err(|error| anyhow!(error))?;
    let review: Value = serde_json::from_slice(&body.to_bytes()).context("not an AdmissionReview")?;
    Ok(Response::builder()
        .header(CONTENT_TYPE, "application/json")
        .body(answer(&review["request"], &image).to_string())?)
}

fn answer(request: &Value, image: &str) -> Value {
    let outcome = sidecar::inject(&request["object"], request["namespace"].as_str().unwrap_or_default(), image);
    let mut response = json!({"uid": request["uid"], "allowed": true});
    if !outcome.patch.is_empty() {
        response["patchType"] = json!("JSONPatch");
        response["patch"] = json!(BASE64_STANDARD.encode(json!(outcome.patch).to_string()));
    }
    if let Some(why) = outcome.refusal {
        response["warnings"] = json!([format!("this pod gets no log sidecar: {why}")]);
    }
    json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response})
}
