//! Reaching a cluster: one exchange with a node, and trying the next node when one fails.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, Response};
use logboom_host::{Host, Retrier};
use logboom_http::{Address, Body, Turn, retry_after};
use logboom_model::settings::Retry;
use logboom_model::{Code, Error, Result, agent};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// How long an answer may take unless its call says otherwise. Nodes enforce their own, shorter, deadlines.
const DEFAULT_PATIENCE: Duration = Duration::from_secs(600);

/// The largest answer that is read whole.
const MAX_ANSWER_BYTES: usize = 1 << 30;

/// The largest error text that is read.
const MAX_ERROR_BYTES: usize = 64 << 10;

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

    fn target(&self) -> String {
        format!("{}?{}", self.path, form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.params).finish())
    }
}

/// A client of one tenant of one cluster.
#[derive(Debug)]
pub struct Client {
    http: logboom_http::Client,
    reached: AtomicBool,
    retry: Retry,
    host: Host,
}

impl Client {
    /// A client that uses the first of the URLs until it fails, and then the next. Each call has its own timeout.
    pub fn new(settings: &agent::Client) -> Result<Self> {
        let host = Host::real();
        let http = logboom_http::Client::new(host.clone(), settings)?;
        Ok(Self { http, reached: false.into(), retry: settings.retry.clone(), host })
    }

    /// Where a call goes that is for one member and does not name it.
    pub fn first_address(&self) -> &Address {
        &self.http.addresses()[0]
    }

    pub(crate) fn retrier(&self, what: &'static str) -> Retrier {
        self.host.retrier(&self.retry, what)
    }

    /// Moves on to the next address.
    pub(crate) fn fail_over(&self) {
        self.http.turn().pass();
    }

    /// Sends `call` to the first address alone.
    pub(crate) async fn send_to_first(&self, call: &Call) -> Result<Body> {
        self.exchange(&self.http.first_turn(), call).await
    }

    /// Sends `call` to each address in turn, until one succeeds or the call cannot.
    pub(crate) async fn send(&self, call: &Call) -> Result<Body> {
        let mut untried = self.http.addresses().len();
        loop {
            let turn = self.http.turn();
            untried -= 1;
            match self.exchange(&turn, call).await {
                Err(error) if error.code.is_retryable() && untried > 0 => turn.pass(),
                outcome => return outcome,
            }
        }
    }

    /// Like [`Self::send`], and again after each pause of `retrier`.
    pub(crate) async fn send_until_done(&self, call: &Call, retrier: &mut Retrier) -> Result<Body> {
        loop {
            match self.send(call).await {
                Err(error) if self.reached.load(Ordering::Relaxed) => retrier.wait(error).await?,
                outcome => return outcome,
            }
        }
    }

    /// Sends `call` and reads its answer as JSON.
    pub(crate) async fn json<T: DeserializeOwned>(&self, call: &Call) -> Result<T> {
        json(self.send(call).await?, call).await
    }

    async fn exchange(&self, turn: &Turn, call: &Call) -> Result<Body> {
        let address = turn.address();
        let connected = within(CONNECT_TIMEOUT, turn.connect()).await;
        let connected = connected.map_err(|error| error.context(format_args!("cannot connect to {address}")))?;
        self.reached.store(true, Ordering::Relaxed);
        let (request, target) = (Request::builder().method(&call.method), call.target());
        match within(call.patience, connected.send(request, &target, call.body.clone())).await {
            Ok(answer) if answer.status().is_success() => Ok(answer.into_body()),
            Ok(answer) => Err(refusal(answer).await),
            Err(error) => Err(error.context(format_args!("{address} gave no answer"))),
        }
    }
}

/// Reads all of the answer to `call`.
pub(crate) async fn whole(body: Body, call: &Call) -> Result<Bytes> {
    within(call.patience, body.whole(MAX_ANSWER_BYTES)).await
}

/// Reads the answer to `call` as JSON.
pub(crate) async fn json<T: DeserializeOwned>(body: Body, call: &Call) -> Result<T> {
    serde_json::from_slice(&whole(body, call).await?).map_err(not_understood)
}

async fn refusal(answer: Response<Body>) -> Error {
    let (status, retry_after) = (answer.status(), retry_after(&answer));
    let text = within(CONNECT_TIMEOUT, answer.into_body().whole(MAX_ERROR_BYTES)).await.unwrap_or_default();
    let message = match String::from_utf8_lossy(&text).trim() {
        "" => format!("the node answered {status}"),
        text => text.to_owned(),
    };
    Error { code: Code::from_http_status(status.as_u16()), message, retry_after }
}

/// Waits for a node, which may be silent for `patience`.
pub(crate) async fn within<T>(patience: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let silence = |_| Err(Error::new(Code::Timeout, format!("the node was silent for {} s", patience.as_secs())));
    timeout(patience, work).await.unwrap_or_else(silence)
}

pub(crate) fn not_understood(problem: impl fmt::Display) -> Error {
    Error::invalid(format!("the answer is not one that Logboom gives ({problem}); check the address"))
}
