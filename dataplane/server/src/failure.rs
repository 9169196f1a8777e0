//! How an error reaches a client: its code's status, `Retry-After` where waiting helps, and its message as plain text.

use axum::response::{IntoResponse, Response};
use http::{HeaderValue, Method, StatusCode, Uri, header};
use logboom_model::{Code, Error};

/// What a handler returns.
pub type Reply<T = Response> = Result<T, Failure>;

/// An [`Error`] that is about to be a response.
#[derive(Debug)]
pub struct Failure(Error);

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let Error { code, message, retry_after } = self.0;
        if matches!(code, Code::Damaged | Code::Internal) {
            tracing::error!(error = message, "a request failed");
        }
        let status = StatusCode::from_u16(code.http_status()).expect("every code has a valid status");
        let mut response = text(status, &message);
        if matches!(code, Code::Busy | Code::Unavailable) {
            let seconds = retry_after.map_or(1, |pause| pause.as_secs_f64().ceil() as u64);
            response.headers_mut().insert(header::RETRY_AFTER, seconds.into());
        }
        if code == Code::Unauthenticated {
            // With `Basic`, a browser would open its own dialog over the UI, and then send the password unasked.
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

/// A line of text, which may quote the client and so must never be taken for a page.
pub fn text(status: StatusCode, message: &str) -> Response {
    let no_sniffing = [(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"))];
    (status, no_sniffing, format!("{message}\n")).into_response()
}

pub async fn no_such_route(uri: Uri) -> Response {
    text(StatusCode::NOT_FOUND, &format!("there is no route {:.200}; GET / lists them", uri.path()))
}

pub async fn wrong_method(method: Method, uri: Uri) -> Response {
    text(StatusCode::METHOD_NOT_ALLOWED, &format!("{} does not take {method}; see the Allow header", uri.path()))
}
