//! `/ui/api/v1/proxy/{node}/*`: any route of another member, with the caller's own rights.
//!
//! A request travels over the members' link, so it can reach nothing outside the topology. It arrives on no socket and
//! with no token: the other member's gate checks the route against the [`Caller`] that was found here.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes, to_bytes};
use axum::extract::{FromRequestParts, Request};
use axum::response::Response;
use futures::future::BoxFuture;
use http::request::Parts;
use http::{HeaderMap, StatusCode};
use logboom_member::{Front, Member, Parcel};
use logboom_model::{ByteSize, Code, Error, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tower::ServiceExt;

use crate::access::{Caller, Permit};
use crate::failure::Reply;
use crate::node::Shared;
use crate::upload::Upload;

const PREFIX: &str = "/ui/api/v1/proxy/";

const MAX_REQUEST_SIZE: ByteSize = ByteSize::mib(1);

/// An answer is held whole. Exports and streams need no proxy, since every node answers them for the whole cluster.
pub(super) const MAX_ANSWER_SIZE: ByteSize = ByteSize::mib(16);

const DEADLINE: Duration = Duration::from_secs(60);

/// Relayed requests that a process answers at once. One more gets 429.
const MAX_ANSWERING: usize = 16;

/// The headers that say what is asked. Those that say who asks, and by which way, stay behind.
const PASSED_HEADERS: [&str; 6] = [
    "accept",
    "content-encoding",
    "content-type",
    "idempotency-key",
    "x-loki-response-encoding-flags",
    "x-scope-orgid",
];

#[derive(Serialize, Deserialize)]
struct RequestHead {
    caller: Caller,
    method: String,
    target: String,
    headers: Vec<(String, String)>,
}

#[derive(Serialize, Deserialize)]
struct AnswerHead {
    status: u16,
    headers: Vec<(String, String)>,
}

/// The member that a request was relayed to, if it was.
#[derive(Debug, Clone, Default)]
pub(super) struct Addressee(Option<String>);

impl Addressee {
    /// The member that the request means by "self".
    pub fn name<'a>(&'a self, member: &'a Member) -> &'a str {
        self.0.as_deref().unwrap_or(member.name())
    }
}

impl<S: Sync> FromRequestParts<S> for Addressee {
    type Rejection = Infallible;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(request.extensions.get().cloned().unwrap_or_default())
    }
}

pub(super) async fn forward(node: Shared, permit: Permit, addressee: Addressee, request: Request) -> Reply {
    let (request, body) = request.into_parts();
    let (upload, member) = (Upload::new(body), node.member()?);
    if addressee.0.is_some() {
        return Err(Error::invalid("the proxy does not lead to another proxy").into());
    }
    // Taken from the address as it was sent, so that its escapes are undone once, and by the other member.
    let rest = request.uri.path_and_query().and_then(|target| target.as_str().strip_prefix(PREFIX));
    let (to, path) =
        rest.and_then(|rest| rest.split_once('/')).ok_or_else(|| Error::invalid("name a node and a path"))?;
    let mut headers = pairs(&request.headers);
    headers.retain(|(name, _)| PASSED_HEADERS.contains(&name.as_str()));
    let head =
        RequestHead { caller: permit.caller, method: request.method.to_string(), target: format!("/{path}"), headers };
    let mut memory = node.receiving.reservation(member.settings().limits.max_push_memory);
    let body = upload.receive(MAX_REQUEST_SIZE, &mut memory).await?;
    let answer = node.unless_stopping(member.relay(to, pack(&head, body.into()), DEADLINE)).await?;

    let AnswerHead { status, headers } = unpack(&answer.head)?;
    let response =
        headers.into_iter().fold(Response::builder().status(status), |it, (name, value)| it.header(name, value));
    Ok(response.body(answer.body.into()).map_err(unreadable)?)
}

/// The JSON that the member `to` answers to a `GET` of `path` by `caller`.
pub(super) async fn fetch<T: DeserializeOwned>(
    member: &Member,
    caller: &Caller,
    to: &str,
    path: &str,
    deadline: Duration,
) -> Result<T> {
    let head = RequestHead { caller: caller.clone(), method: "GET".into(), target: path.into(), headers: Vec::new() };
    let answer = member.relay(to, pack(&head, Bytes::new()), deadline).await?;
    if unpack::<AnswerHead>(&answer.head)?.status != StatusCode::OK {
        return Err(Error::unavailable(String::from_utf8_lossy(&answer.body).trim()).context(to));
    }
    unpack(&answer.body)
}

/// Answers relayed requests with the routes that answer clients.
pub struct Relayed {
    router: Router,
    places: Semaphore,
}

impl Relayed {
    pub fn front(router: Router) -> Arc<dyn Front> {
        Arc::new(Self { router, places: Semaphore::new(MAX_ANSWERING) })
    }

    async fn run(&self, member: &str, parcel: Parcel) -> Result<Parcel> {
        let busy = |_| Error::busy(format!("it is answering {MAX_ANSWERING} proxied requests already"));
        let _place = self.places.try_acquire().map_err(busy)?;
        let RequestHead { caller, method, target, headers } = unpack(&parcel.head)?;
        let request = Request::builder().method(method.as_str()).uri(target);
        let request = headers.into_iter().fold(request, |it, (name, value)| it.header(name, value));
        let request = request.extension(caller).extension(Addressee(Some(member.into())));
        let Ok(response) =
            self.router.clone().oneshot(request.body(Body::from(parcel.body)).map_err(unreadable)?).await;

        let (response, body) = response.into_parts();
        let cut = |error| {
            let remedy = format!("the proxy carries {MAX_ANSWER_SIZE} at most, so ask any node without it");
            Error::new(Code::TooLarge, format!("the answer is not whole ({error}); {remedy}"))
        };
        let body = to_bytes(body, MAX_ANSWER_SIZE.as_usize()).await.map_err(cut)?;
        Ok(pack(&AnswerHead { status: response.status.as_u16(), headers: pairs(&response.headers) }, body))
    }
}

impl Front for Relayed {
    fn answer<'a>(&'a self, member: &'a str, request: Parcel) -> BoxFuture<'a, Result<Parcel>> {
        Box::pin(self.run(member, request))
    }
}

fn pairs(headers: &HeaderMap) -> Vec<(String, String)> {
    headers.iter().map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into())).collect()
}

fn pack(head: &impl Serialize, body: Bytes) -> Parcel {
    Parcel { head: serde_json::to_vec(head).expect("a head is plain data").into(), body }
}

fn unpack<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(unreadable)
}

fn unreadable(error: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("another member sent what this release cannot read: {error}"))
}
