//! Reaching a cluster: its addresses, one exchange with a node, and trying the next node when one fails.

use std::fmt;
use std::str::FromStr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, Response, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use logboom_host::{Host, Retrier};
use logboom_model::settings::Retry;
use logboom_model::{Code, Error, Result, TenantId};
use serde::de::DeserializeOwned;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Shorter than the time after which a node closes an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);

/// How long an answer may take unless its call says otherwise. Nodes enforce their own, shorter, deadlines.
const DEFAULT_PATIENCE: Duration = Duration::from_secs(600);

/// The largest answer that is read whole.
const MAX_ANSWER_BYTES: usize = 1 << 30;

/// The largest error text that is read.
const MAX_ERROR_BYTES: usize = 64 << 10;

/// Where a node listens: `http://host:port`, with a path if a proxy needs one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address(String);

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let url = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
        let usable = |uri: Uri| {
            let plain = |host: &str| uri.authority().is_some_and(|all| all == host || uri.port_u16().is_some());
            uri.scheme_str() == Some("http") && uri.query().is_none() && uri.host().is_some_and(plain)
        };
        match url.parse().is_ok_and(usable) && !url.contains(['#', '@']) {
            true => Ok(Self(url.trim_end_matches('/').into())),
            false => Err(Error::invalid(format!("{text:?} is not an address such as http://127.0.0.1:3100"))),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// One request, which can be sent many times.
#[derive(Debug, Clone)]
pub(crate) struct Call {
    method: Method,
    path: String,
    params: Vec<(&'static str, String)>,
    pub(crate) body: Bytes,
    /// How long the node may stay silent.
    pub(crate) patience: Duration,
}

impl Call {
    pub(crate) fn new(method: Method, path: impl Into<String>) -> Self {
        Self { method, path: path.into(), params: Vec::new(), body: Bytes::new(), patience: DEFAULT_PATIENCE }
    }

    /// Adds a parameter for each of `values`.
    pub(crate) fn with(mut self, name: &'static str, values: impl IntoIterator<Item: ToString>) -> Self {
        self.params.extend(values.into_iter().map(|value| (name, value.to_string())));
        self
    }
}

/// A client of one tenant of one cluster.
#[derive(Debug)]
pub struct Client {
    http: legacy::Client<HttpConnector, Full<Bytes>>,
    addresses: Vec<Address>,
    /// Counts failovers; the address in use is this one, modulo their number.
    turn: AtomicUsize,
    reached: AtomicBool,
    tenant: Option<TenantId>,
    retry: Retry,
    host: Host,
}

impl Client {
    /// A client that uses the first of `addresses` until it fails, and then the next.
    pub fn new(addresses: Vec<Address>, tenant: Option<TenantId>, retry: Retry) -> Result<Self> {
        if addresses.is_empty() {
            return Err(Error::invalid("a client needs an address"));
        }
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let mut http = legacy::Client::builder(TokioExecutor::new());
        let http = http.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_TIMEOUT).build(connector);
        Ok(Self { http, addresses, turn: 0.into(), reached: false.into(), tenant, retry, host: Host::real() })
    }

    pub(crate) fn retrier(&self, what: &'static str) -> Retrier {
        self.host.retrier(&self.retry, what)
    }

    /// Moves on to the next address.
    pub(crate) fn fail_over(&self) {
        self.turn.fetch_add(1, Ordering::Relaxed);
    }

    /// Sends `call` to the first address alone.
    pub(crate) async fn send_to_first(&self, call: &Call) -> Result<Incoming> {
        self.exchange(&self.addresses[0], call).await
    }

    /// Sends `call` to each address in turn, until one succeeds or the call cannot.
    pub(crate) async fn send(&self, call: &Call) -> Result<Incoming> {
        let mut untried = self.addresses.len();
        loop {
            let address = &self.addresses[self.turn.load(Ordering::Relaxed) % self.addresses.len()];
            untried -= 1;
            match self.exchange(address, call).await {
                Err(error) if error.code.is_retryable() && untried > 0 => self.fail_over(),
                outcome => return outcome,
            }
        }
    }

    /// Like [`Self::send`], and again after each pause of `retrier`.
    pub(crate) async fn send_until_done(&self, call: &Call, retrier: &mut Retrier) -> Result<Incoming> {
        loop {
            match self.send(call).await {
                Err(error) if self.reached.load(Ordering::Relaxed) => retrier.wait(error).await?,
                outcome => return outcome,
            }
        }
    }

    /// Sends `call` and reads its answer as JSON.
    pub(crate) async fn json<T: DeserializeOwned>(&self, call: &Call) -> Result<T> {
        let body = whole(self.send(call).await?, MAX_ANSWER_BYTES, call.patience).await?;
        serde_json::from_slice(&body).map_err(not_understood)
    }

    async fn exchange(&self, address: &Address, call: &Call) -> Result<Incoming> {
        let request = self.request(address, call).map_err(|error| Error::invalid(format!("{}: {error}", call.path)))?;
        let response = match tokio::time::timeout(call.patience, self.http.request(request)).await {
            Ok(Err(error)) if error.is_connect() => {
                return Err(Error::unavailable(format!("cannot connect to {address}: {}", root_cause(&error))));
            }
            Ok(Err(error)) => Err(Error::unavailable(format!("{address} gave no answer: {}", root_cause(&error)))),
            Ok(Ok(response)) => Ok(response),
            Err(_) => Err(silence(call.patience).context(address)),
        };
        self.reached.store(true, Ordering::Relaxed);
        match response? {
            response if response.status().is_success() => Ok(response.into_body()),
            response => Err(refusal(response).await),
        }
    }

    fn request(&self, address: &Address, call: &Call) -> http::Result<Request<Full<Bytes>>> {
        let params = form_urlencoded::Serializer::new(String::new()).extend_pairs(&call.params).finish();
        let mut request = Request::builder().method(&call.method).uri(format!("{address}{}?{params}", call.path));
        if let Some(tenant) = &self.tenant {
            request = request.header("x-scope-orgid", tenant.as_str());
        }
        request.body(Full::new(call.body.clone()))
    }
}

async fn refusal(response: Response<Incoming>) -> Error {
    let status = response.status();
    let seconds = response.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
    let text = whole(response.into_body(), MAX_ERROR_BYTES, CONNECT_TIMEOUT).await.unwrap_or_default();
    let message = match String::from_utf8_lossy(&text).trim() {
        "" => format!("the node answered {status}"),
        text => text.to_owned(),
    };
    Error { code: Code::from_http_status(status.as_u16()), message, retry_after: seconds.map(Duration::from_secs) }
}

async fn whole(body: Incoming, limit: usize, patience: Duration) -> Result<Bytes> {
    let body = tokio::time::timeout(patience, Limited::new(body, limit).collect()).await;
    Ok(body.map_err(|_| silence(patience))?.map_err(|error| broken(&*error))?.to_bytes())
}

pub(crate) fn silence(patience: Duration) -> Error {
    Error::new(Code::Timeout, format!("the node was silent for {} s", patience.as_secs()))
}

pub(crate) fn broken(error: &dyn std::error::Error) -> Error {
    Error::unavailable(format!("the answer broke off: {}", root_cause(error)))
}

pub(crate) fn not_understood(problem: impl fmt::Display) -> Error {
    Error::invalid(format!("the answer is not one that Logboom gives ({problem}); check the address"))
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_plain_http_and_need_no_scheme() {
        for (text, want) in [
            ("127.0.0.1:3100", Some("http://127.0.0.1:3100")),
            ("http://[::1]:3100/", Some("http://[::1]:3100")),
            ("http://logs/prefix", Some("http://logs/prefix")),
            ("https://logs", None),
            ("logs:99999", None),
            ("http://logs/?a=b", None),
            ("me@logs:1", None),
            ("a b", None),
            ("", None),
        ] {
            assert_eq!(text.parse::<Address>().ok(), want.map(|url| Address(url.into())), "{text}");
        }
    }
}
