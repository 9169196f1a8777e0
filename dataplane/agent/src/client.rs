//! The one way that lines leave an agent: requests with a deadline, to whichever address works.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode, header};
use logboom_host::Host;
use logboom_http::{quote, retry_after};
use logboom_model::settings::Retry;
use logboom_model::{Code, Error, Result, agent};
use tokio::sync::Semaphore;

/// Requests under way at once, and so also connections kept open.
const MAX_REQUESTS: usize = 16;

const PUSH_PATH: &str = "/loki/api/v1/push";
const MAX_ANSWER_BYTES: usize = 1 << 20;

/// What became of a push that needs no further try.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Pushed {
    /// Another push with this key was stored before, and this one was not.
    pub duplicate: bool,
    /// Why some or all of its entries were refused for good.
    pub refused: Option<String>,
    /// The reason is its size, and nothing of it is stored.
    pub too_large: bool,
}

/// A client of one cluster. Clones share their connections.
#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    host: Host,
    http: logboom_http::Client,
    timeout: Duration,
    retry: Retry,
    requests: Semaphore,
}

impl Client {
    /// Checks `settings`, and reads the files that they name once, so that a mistake shows at the start.
    pub fn new(host: Host, settings: &agent::Client) -> Result<Self> {
        if settings.urls.is_empty() {
            return Err(Error::invalid("client.urls is empty; give a member's address, such as http://127.0.0.1:3100"));
        }
        if settings.timeout.0.is_zero() {
            return Err(Error::invalid("client.timeout must be above 0"));
        }
        logboom_model::Settings { retry: settings.retry.clone(), ..Default::default() }.validate()?;
        Ok(Self(Arc::new(Inner {
            http: logboom_http::Client::new(host.clone(), settings)?,
            timeout: settings.timeout.0,
            retry: settings.retry.clone(),
            requests: Semaphore::new(MAX_REQUESTS),
            host,
        })))
    }

    /// A key that no other push has.
    pub fn fresh_key(&self) -> String {
        // Processes that start in the same instant can draw the same random numbers.
        format!("{:016x}-{:x}-{:x}", self.0.host.random(), self.0.host.now().0, std::process::id())
    }

    /// Pushes the body of a [`crate::Batch`] until that succeeds, is refused for good, or reaches the retry limit.
    /// `on_failure` hears of each try that failed.
    pub async fn deliver(&self, key: &str, body: &Bytes, mut on_failure: impl FnMut(&Error)) -> Result<Pushed> {
        let mut retrier = self.retrier("push");
        loop {
            match self.push(key, body).await {
                Ok(pushed) => return Ok(pushed),
                Err(error) => {
                    on_failure(&error);
                    retrier.wait(passing(error.clone())).await.map_err(|_| error)?;
                }
            }
        }
    }

    pub(crate) fn retrier(&self, what: &'static str) -> logboom_host::Retrier {
        self.0.host.retrier(&self.0.retry, what)
    }

    /// One try. A body that is too large is sent in halves, whose keys follow from its own.
    async fn push(&self, key: &str, body: &Bytes) -> Result<Pushed> {
        let (mut parts, mut all) = (vec![(key.to_string(), body.clone())], Pushed::default());
        while let Some((key, body)) = parts.pop() {
            let pushed = self.post(&key, body.clone()).await?;
            match pushed.too_large.then(|| crate::batch::halve(&body)).flatten() {
                Some([first, second]) => parts.extend([(format!("{key}.1"), second), (format!("{key}.0"), first)]),
                None if all.refused.is_none() => all = pushed,
                None => {}
            }
        }
        Ok(all)
    }

    /// One try, of the body as it is.
    pub(crate) async fn push_whole(&self, key: &str, body: Bytes) -> Result<Pushed> {
        self.post(key, body).await.map_err(passing)
    }

    async fn post(&self, key: &str, body: Bytes) -> Result<Pushed> {
        let post = || Request::builder().method(Method::POST).header(header::CONTENT_TYPE, "application/x-protobuf");
        let answer = self.send(post().header("idempotency-key", key), PUSH_PATH, body).await?;
        // A 400 that an empty push gets too is not about these lines, but about a header or a scheme. None is dropped.
        if answer.status() == StatusCode::BAD_REQUEST
            && self.send(post(), PUSH_PATH, crate::Batch::default().take()).await?.status() == StatusCode::BAD_REQUEST
        {
            return Err(Error::unavailable(quote(&answer)));
        }
        Ok(Pushed {
            duplicate: answer.headers().contains_key("x-logboom-duplicate"),
            too_large: answer.status() == StatusCode::PAYLOAD_TOO_LARGE,
            refused: (!answer.status().is_success()).then(|| quote(&answer)),
        })
    }

    /// One try of a check-in. A server may refuse those and still take lines, so only silence moves on to the next.
    pub(crate) async fn check_in(&self, body: Bytes) -> Result<()> {
        let request = Request::builder().method(Method::POST).header(header::CONTENT_TYPE, "application/json");
        let turn = self.0.http.turn();
        let answer = turn.exchange(request, agent::CHECK_IN_PATH, body, self.0.timeout, MAX_ANSWER_BYTES).await;
        let answer = answer.inspect_err(|_| turn.pass())?;
        if answer.status().is_success() { Ok(()) } else { Err(Error::unavailable(quote(&answer))) }
    }

    /// One try of a read.
    pub(crate) async fn get(&self, path: &str) -> Result<Bytes> {
        let answer = self.send(Request::builder(), path, Bytes::new()).await.map_err(passing)?;
        if answer.status().is_success() { Ok(answer.into_body()) } else { Err(Error::unavailable(quote(&answer))) }
    }

    /// Returns a success, or an answer that blames the content. After all else, the next address has its turn.
    async fn send(&self, request: http::request::Builder, path: &str, body: Bytes) -> Result<Response<Bytes>> {
        let inner = &*self.0;
        let _slot = inner.requests.acquire().await;
        let turn = inner.http.turn();
        let error = match turn.exchange(request, path, body, inner.timeout, MAX_ANSWER_BYTES).await {
            Ok(answer) if answer.status().is_success() || matches!(answer.status().as_u16(), 400 | 413 | 422) => {
                return Ok(answer);
            }
            Ok(answer) => {
                let code = Code::from_http_status(answer.status().as_u16());
                Error { code, message: quote(&answer), retry_after: retry_after(&answer) }
            }
            Err(error) => error,
        };
        turn.pass();
        Err(error.context(turn.address()))
    }
}

/// Every failure may pass, a 401 or a 404 too once somebody mends a token or a route.
fn passing(error: Error) -> Error {
    Error { code: Code::Unavailable, ..error }
}
