//! The one way that lines leave an agent: requests with a deadline, to whichever address works.

mod auth;
mod connect;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use logboom_host::Host;
use logboom_model::settings::Retry;
use logboom_model::{Code, Error, Result, agent};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use auth::Auth;
use connect::{Address, Connection, Connector};

/// Requests under way at once, and so also connections kept open.
const MAX_REQUESTS: usize = 16;

/// Below the time after which a member closes an idle connection.
const MAX_IDLE: Duration = Duration::from_secs(20);

const PUSH_PATH: &str = "/loki/api/v1/push";
const MAX_ANSWER_BYTES: usize = 1 << 20;
const MAX_QUOTED_CHARS: usize = 600;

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
    addresses: Vec<Address>,
    /// Counts failures; it picks the address in use.
    turn: AtomicUsize,
    connector: Connector,
    auth: Auth,
    headers: HeaderMap,
    timeout: Duration,
    retry: Retry,
    idle: Mutex<Vec<(usize, tokio::time::Instant, Connection)>>,
    requests: Semaphore,
}

impl Client {
    /// Checks `settings`, and reads the files that they name once, so that a mistake shows at the start.
    pub fn new(host: Host, settings: &agent::Client) -> Result<Self> {
        let addresses = settings.urls.iter().map(|url| url.parse()).collect::<Result<Vec<Address>>>()?;
        if addresses.is_empty() {
            return Err(Error::invalid("client.urls is empty; give a member's address, such as http://127.0.0.1:3100"));
        }
        if settings.timeout.0.is_zero() {
            return Err(Error::invalid("client.timeout must be above 0"));
        }
        logboom_model::Settings { retry: settings.retry.clone(), ..Default::default() }.validate()?;
        let header = |(name, value): (&String, &String)| {
            let invalid = || Error::invalid(format!("header {name:?} is not a valid name and value"));
            HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok()).ok_or_else(invalid)
        };
        Ok(Self(Arc::new(Inner {
            connector: Connector::new(settings, addresses.iter().any(Address::is_secure))?,
            auth: Auth::new(settings)?,
            headers: settings.headers.iter().map(header).collect::<Result<_>>()?,
            timeout: settings.timeout.0,
            retry: settings.retry.clone(),
            turn: AtomicUsize::new(0),
            idle: Mutex::default(),
            requests: Semaphore::new(MAX_REQUESTS),
            addresses,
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
                    retrier.wait(error).await?;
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
            let pushed = self.push_whole(&key, body.clone()).await?;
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

    /// One try of a read.
    pub(crate) async fn get(&self, path: &str) -> Result<Bytes> {
        let answer = self.send(Request::builder(), path, Bytes::new()).await?;
        if answer.status().is_success() { Ok(answer.into_body()) } else { Err(Error::unavailable(quote(&answer))) }
    }

    /// Returns a success, or an answer that blames the content. All else may pass, a 401 or a 404 too once somebody
    /// mends a token or a route, so it is an error to retry, and the next request goes to the next address.
    async fn send(&self, request: http::request::Builder, path: &str, body: Bytes) -> Result<Response<Bytes>> {
        let inner = &*self.0;
        let _slot = inner.requests.acquire().await;
        let turn = inner.turn.load(Ordering::Relaxed);
        let address = &inner.addresses[turn % inner.addresses.len()];
        let exchange = tokio::time::timeout(inner.timeout, self.exchange(turn, address, request, path, body)).await;
        let error = match exchange
            .unwrap_or_else(|_| Err(Error::unavailable(format!("no answer within {:?}", inner.timeout))))
        {
            Ok(answer) if answer.status().is_success() || matches!(answer.status().as_u16(), 400 | 413 | 422) => {
                return Ok(answer);
            }
            Ok(answer) => {
                let seconds =
                    answer.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
                Error { retry_after: seconds.map(Duration::from_secs), ..Error::unavailable(quote(&answer)) }
            }
            Err(error) => Error { code: Code::Unavailable, ..error },
        };
        // Connections of an earlier turn are not used again, so names are resolved anew.
        let _ = inner.turn.compare_exchange(turn, turn.wrapping_add(1), Ordering::Relaxed, Ordering::Relaxed);
        Err(error.context(address))
    }

    async fn exchange(
        &self,
        turn: usize,
        address: &Address,
        request: http::request::Builder,
        path: &str,
        body: Bytes,
    ) -> Result<Response<Bytes>> {
        let inner = &*self.0;
        let mut request = request.body(Full::new(body)).map_err(|error| Error::invalid(error.to_string()))?;
        request
            .headers_mut()
            .insert(header::USER_AGENT, HeaderValue::from_static(concat!("logboom/", env!("CARGO_PKG_VERSION"))));
        request.headers_mut().extend(inner.auth.header()?.map(|value| (header::AUTHORIZATION, value)));
        inner.connector.aim(&mut request, address, path)?;
        request.headers_mut().extend(inner.headers.clone());

        let kept = {
            let mut idle = inner.idle.lock();
            idle.retain(|(of, since, connection)| *of == turn && since.elapsed() < MAX_IDLE && !connection.is_closed());
            idle.pop()
        };
        let mut connection = match kept {
            Some((.., connection)) => connection,
            None => inner.connector.connect(&inner.host, address).await?,
        };
        let (head, body) = connection.send(request).await?.into_parts();
        let body = Limited::new(body, MAX_ANSWER_BYTES)
            .collect()
            .await
            .map_err(|error| Error::unavailable(error.to_string()))?;
        inner.idle.lock().push((turn, tokio::time::Instant::now(), connection));
        Ok(Response::from_parts(head, body.to_bytes()))
    }
}

fn quote(answer: &Response<Bytes>) -> String {
    let text: String = String::from_utf8_lossy(answer.body()).trim().chars().take(MAX_QUOTED_CHARS).collect();
    format!("{}: {}", answer.status(), text.replace(char::is_control, " "))
}
