//! What requests have in common: a tenant, parameters, and a check of where they come from.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequest, Request};
use axum::middleware::Next;
use axum::response::Response;
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, Method, StatusCode, header};
use logboom_member::{Member, Scope};
use logboom_model::{Code, Error, Result, TenantId};

use crate::failure::{self, Failure};
use crate::node::Node;
use crate::params::Params;

/// The largest form that a read may send. A query itself is far smaller.
const MAX_FORM_BYTES: usize = 512 << 10;

const FORM_TIMEOUT: Duration = Duration::from_secs(10);

/// A query or a stream, ready to run.
pub struct Read {
    pub node: Arc<Node>,
    pub member: Arc<Member>,
    pub scope: Scope,
    pub params: Params,
    pub headers: HeaderMap,
}

impl Read {
    /// A read whose parameters are in the URL and in `form`.
    pub fn new(node: &Arc<Node>, request: Parts, form: &[u8]) -> Result<Self> {
        let params = Params::parse([form, request.uri.query().unwrap_or_default().as_bytes()]);
        let scope = Scope { tenant: tenant(&request.headers)?, partial: params.switch("partial")? };
        Ok(Self { node: node.clone(), member: node.member()?.clone(), scope, params, headers: request.headers })
    }
}

impl FromRequest<Arc<Node>> for Read {
    type Rejection = Failure;

    async fn from_request(request: Request, node: &Arc<Node>) -> Result<Self, Failure> {
        let (request, body) = request.into_parts();
        if request.method != Method::POST || !has_media_type(&request.headers, "application/x-www-form-urlencoded") {
            return Ok(Self::new(node, request, &[])?);
        }
        let form = tokio::time::timeout(FORM_TIMEOUT, axum::body::to_bytes(body, MAX_FORM_BYTES)).await;
        let form = form.map_err(|_| Error::new(Code::Timeout, "the form did not arrive in time"))?;
        let too_large = |error| Error::new(Code::TooLarge, format!("a form may have {MAX_FORM_BYTES} bytes: {error}"));
        Ok(Self::new(node, request, &form.map_err(too_large)?)?)
    }
}

/// The text of a header, unless it is absent or empty.
pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>> {
    let value = headers.get(name).filter(|value| !value.is_empty()).map(|value| value.to_str());
    value.transpose().map_err(|_| Error::invalid(format!("header {name} is not ASCII text")))
}

/// Whether the header `name`, a list, has `item`, with or without parameters.
pub fn header_lists(headers: &HeaderMap, name: &str, item: &str) -> bool {
    let items = headers.get_all(name).iter().filter_map(|value| value.to_str().ok()).flat_map(|list| list.split(','));
    items.filter_map(|listed| listed.split(';').next()).any(|listed| listed.trim().eq_ignore_ascii_case(item))
}

/// Whether the body is of the type `wanted`.
pub fn has_media_type(headers: &HeaderMap, wanted: &str) -> bool {
    header_lists(headers, "content-type", wanted)
}

/// The tenant in `X-Scope-OrgID`, or else the default one.
pub fn tenant(headers: &HeaderMap) -> Result<TenantId> {
    let tenant = header(headers, "x-scope-orgid")?.map_or_else(|| Ok(TenantId::default()), str::parse);
    tenant.map_err(|error| error.context("header X-Scope-OrgID"))
}

/// Keeps a web page from making its visitor's browser push to, drain or stop a node that the visitor can reach.
pub async fn refuse_foreign_origin(request: Request, next: Next) -> Response {
    if from_another_site(request.headers()) { forbidden() } else { next.run(request).await }
}

/// Browsers let any page open a WebSocket, so one could read the logs on its visitor's own machine. Under any other
/// name the node may be behind a proxy that rewrites `Host`, and is as open as Loki.
pub async fn refuse_foreign_origin_on_loopback(request: Request, next: Next) -> Response {
    let authority = request.headers().get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let loopback = authority.is_some_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase();
        let address = host.parse().map(|address: IpAddr| address.to_canonical());
        host.rsplit('.').next() == Some("localhost") || address.is_ok_and(|ip| ip.is_loopback() || ip.is_unspecified())
    });
    if loopback { refuse_foreign_origin(request, next).await } else { next.run(request).await }
}

fn from_another_site(headers: &HeaderMap) -> bool {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    text(header::ORIGIN).is_some_and(|origin| {
        let site = origin.split_once("://").map(|(_, site)| site);
        site.zip(text(header::HOST)).is_none_or(|(site, host)| !site.eq_ignore_ascii_case(host))
    })
}

fn forbidden() -> Response {
    failure::text(StatusCode::FORBIDDEN, "a page of another site may not use this route: Origin differs from Host")
}
