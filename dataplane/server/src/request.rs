//! What requests have in common: parameters and headers.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequest, Request};
use http::request::Parts;
use http::{HeaderMap, Method};
use logboom_member::{Member, Scope};
use logboom_model::{Code, Error, Result};

use crate::access::Permit;
use crate::failure::Failure;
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
        let Permit { tenant, namespaces, .. } = Permit::of(&request)?.clone();
        let scope = Scope { tenant, namespaces, partial: params.switch("partial")? };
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
