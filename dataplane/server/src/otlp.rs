//! OpenTelemetry's logs, over HTTP and over gRPC. Both are pushes like any other; only their wrapping differs.
//!
//! Exporters drop a batch after most failures, so whatever is worth another try is answered as unavailable.

use std::convert::Infallible;

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use http_body_util::{BodyExt, Full};
use logboom_model::codec::Put;
use logboom_model::{Error, Result};
use tonic::{Code, Status};

use crate::access::{Permit, Routes};
use crate::decode::Encoding;
use crate::failure::{Failure, Reply};
use crate::node::{Node, Shared};
use crate::push::{Format, Push};
use crate::request::{has_media_type, header};
use crate::upload::Upload;

const JSON: &str = "application/json";
const PROTOBUF: &str = "application/x-protobuf";
const GRPC: &str = "application/grpc";

/// Before each gRPC message: whether it is compressed, and its length in four bytes.
const GRPC_PREFIX_BYTES: usize = 5;

/// Far more than the text of any error.
const MAX_ERROR_BYTES: usize = 64 << 10;

/// The routes of the HTTP port: Loki's, which answers 204, and OpenTelemetry's, which answers 200.
pub fn routes() -> Routes {
    let answering = |status| post(move |node, permit, request| over_http(node, permit, request, status));
    Routes::new().write("/otlp/v1/logs", answering(StatusCode::NO_CONTENT)).write("/v1/logs", answering(StatusCode::OK))
}

/// The routes of a gRPC port. Their answers must pass through [`as_grpc`].
pub fn grpc_routes() -> Routes {
    Routes::new().write("/opentelemetry.proto.collector.logs.v1.LogsService/Export", post(over_grpc))
}

async fn over_http(node: Shared, permit: Permit, request: Request, success: StatusCode) -> Response {
    let is_json = has_media_type(request.headers(), JSON);
    let (mut response, message) = match store_http(&node, permit, request, is_json).await {
        Ok(()) if success == StatusCode::NO_CONTENT => return success.into_response(),
        Ok(()) => (success.into_response(), None),
        Err(error) => (Failure::from(error.clone()).into_response(), Some(error.message)),
    };
    if response.status() == StatusCode::INTERNAL_SERVER_ERROR {
        *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
    }
    // An empty `ExportLogsServiceResponse`, or a `google.rpc.Status` with only its message.
    *response.body_mut() = match (is_json, message) {
        (true, None) => "{}".into(),
        (true, Some(message)) => serde_json::json!({"message": message}).to_string().into(),
        (false, None) => Body::empty(),
        (false, Some(message)) => {
            let mut status = vec![2 << 3 | 2];
            status.put_prefixed(message.as_bytes());
            status.into()
        }
    };
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static(if is_json { JSON } else { PROTOBUF }));
    response
}

async fn store_http(node: &Node, permit: Permit, request: Request, is_json: bool) -> Result<()> {
    let (request, body) = request.into_parts();
    let upload = Upload::new(body);
    if !is_json && !has_media_type(&request.headers, PROTOBUF) {
        return Err(Error::invalid(format!("OTLP needs the Content-Type {PROTOBUF} or {JSON}")));
    }
    let format = Format::Otlp { is_json, now: node.host.now() };
    store(node, Push::receive(node, permit, &request.headers, format, upload).await?).await
}

async fn over_grpc(node: Shared, permit: Permit, request: Request) -> Reply {
    let (request, body) = request.into_parts();
    let format = Format::Otlp { is_json: false, now: node.host.now() };
    let mut push = Push::receive(&node, permit, &request.headers, format, Upload::new(body)).await?;
    let compressed = match push.body.split_first_chunk::<GRPC_PREFIX_BYTES>() {
        Some(([flag, length @ ..], message)) if u32::from_be_bytes(*length) as usize == message.len() => *flag != 0,
        _ => return Err(Error::invalid("the body is not one gRPC message").into()),
    };
    push.body.drain(..GRPC_PREFIX_BYTES);
    push.encoding = match header(&request.headers, "grpc-encoding")? {
        _ if !compressed => Encoding::Identity,
        Some(name @ ("gzip" | "deflate")) => Encoding::parse(name)?,
        _ => return Err(Error::invalid("the message's compression is not supported: use gzip, deflate or none").into()),
    };
    store(&node, push).await?;

    let mut trailers = HeaderMap::new();
    trailers.insert(Status::GRPC_STATUS, (Code::Ok as i32).into());
    let empty_message = Full::new(Bytes::from_static(&[0; GRPC_PREFIX_BYTES]));
    let body = empty_message.with_trailers(async { Some(Ok::<_, Infallible>(trailers)) });
    Ok(([(header::CONTENT_TYPE, GRPC)], Body::new(body)).into_response())
}

async fn store(node: &Node, push: Push) -> Result<()> {
    push.store(node).await?.refused.map_or(Ok(()), |reasons| Err(Error::invalid(reasons)))
}

/// Turns a failure into a gRPC status, whether a handler or the gate gave it.
pub async fn as_grpc(response: Response) -> Response {
    let code = match response.status().as_u16() {
        200 => return response,
        400 => Code::InvalidArgument,
        401 => Code::Unauthenticated,
        403 => Code::PermissionDenied,
        404 | 405 => Code::Unimplemented,
        413 => Code::ResourceExhausted,
        _ => Code::Unavailable,
    };
    let text = axum::body::to_bytes(response.into_body(), MAX_ERROR_BYTES).await.unwrap_or_default();
    Status::new(code, String::from_utf8_lossy(text.trim_ascii_end())).into_http()
}
