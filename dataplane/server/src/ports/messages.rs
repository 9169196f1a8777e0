//! One connection that sends syslog messages or plain lines.
//!
//! Neither protocol has an answer. So nothing more is read until what came is safe, a push that may yet succeed is
//! tried again under its key, and the sender feels a slow or limited cluster as a full socket. The connection is
//! closed only after its last message is stored.

use std::sync::Arc;
use std::time::Duration;

use logboom_member::Member;
use logboom_model::settings::{Listener, Protocol};
use logboom_model::{Code, Error, Labels, Result, TenantId};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::access::{self, Permit};
use crate::decode::{Encoding, Framer, Messages};
use crate::node::Node;
use crate::push::{Format, Push};

/// What a connection reads, and pushes, at once. A longer message needs one of the places for those.
const BUFFER_BYTES: usize = 64 << 10;

/// How long such a message may take to arrive.
const LONG_MESSAGE_TIMEOUT: Duration = Duration::from_secs(30);

/// When its port closes, a connection goes on for this long at most, with what has already arrived.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Service {
    node: Arc<Node>,
    member: Arc<Member>,
    is_syslog: bool,
    tenant: TenantId,
    labels: Labels,
    long_messages: Arc<Semaphore>,
    closing: CancellationToken,
}

/// What has been read and is not yet a whole message.
struct Unread {
    bytes: Vec<u8>,
    /// While a long message arrives: its place, and its deadline.
    long: Option<(OwnedSemaphorePermit, Instant)>,
}

impl Service {
    pub fn new(
        node: Arc<Node>,
        member: Arc<Member>,
        listener: &Listener,
        long_messages: Arc<Semaphore>,
        closing: CancellationToken,
    ) -> Result<Self> {
        let (tenant, labels) = listener.destination()?;
        Ok(Self {
            node,
            member,
            is_syslog: listener.protocol == Protocol::Syslog,
            tenant,
            labels,
            long_messages,
            closing,
        })
    }

    pub async fn serve(self, socket: TcpStream) {
        let peer = socket.peer_addr().ok();
        let drained = async {
            self.closing.cancelled().await;
            tokio::time::sleep(DRAIN_TIMEOUT).await;
            Err(Error::unavailable("its port closed before all that had arrived was stored"))
        };
        let outcome = tokio::select! {
            outcome = self.converse(socket) => outcome,
            outcome = drained => outcome,
        };
        if let Err(error) = outcome {
            tracing::warn!(?peer, labels = %self.labels, %error, "closed a sender's connection");
        }
    }

    async fn converse(&self, socket: TcpStream) -> Result<()> {
        super::probe_when_idle(&socket).map_err(broken)?;
        // The gate expects a first byte soon, but a sender may connect long before it has anything to say.
        let begun = tokio::select! {
            biased;
            peeked = async { socket.peek(&mut [0]).await } => peeked.is_ok_and(|count| count > 0),
            () = self.closing.cancelled() => false,
        };
        if !begun {
            return Ok(());
        }
        let (mut socket, arrival) = self.node.gate.accept(socket, access::Protocol::Http1).await.map_err(broken)?;
        self.node.gate.check_tls(arrival)?;

        let mut framer = if self.is_syslog { Framer::syslog() } else { Framer::lines() };
        let (mut unread, mut is_first, mut complained) = (Unread { bytes: Vec::new(), long: None }, true, false);
        loop {
            let read = self.read(&mut socket, &mut unread).await;
            // A message that a closing port or a failure has cut is not stored as if it were whole.
            let ended = matches!(read, Ok(Some(0)));
            let limits = &self.member.policy(&self.tenant).limits;
            let (max_bytes, max_push) = (limits.max_line_size.as_usize(), limits.max_body_size.as_usize());
            let mut pushes = Vec::<(Vec<u8>, Vec<usize>)>::new();
            let used = framer.split(&unread.bytes, max_bytes, ended, |message| match pushes.last_mut() {
                Some((body, lengths)) if body.len() + lengths.len() + message.len() < BUFFER_BYTES.min(max_push) => {
                    body.extend_from_slice(message);
                    lengths.push(message.len());
                }
                _ => pushes.push((message.to_vec(), vec![message.len()])),
            });
            unread.bytes.drain(..used);
            for (body, lengths) in pushes {
                if std::mem::take(&mut is_first) && is_request_line(&body[..lengths[0]], lengths[0] > max_bytes) {
                    return Err(Error::invalid("it sent an HTTP request, and this port takes none"));
                }
                let (labels, now, is_syslog) = (self.labels.clone(), self.node.host.now(), self.is_syslog);
                let refused = self.store(body, Messages { lengths, is_syslog, max_bytes, labels, now }).await?;
                if let Some(reasons) = refused.filter(|_| !std::mem::replace(&mut complained, true)) {
                    tracing::warn!(
                        reasons,
                        "refused a sender's messages; further ones of its connection are only counted"
                    );
                }
            }
            if used > 0 && unread.long.take().is_some() {
                unread.bytes.shrink_to(BUFFER_BYTES);
            }
            if read?.is_none_or(|count| count == 0) {
                return Ok(());
            }
        }
    }

    /// Reads some bytes, and says how many: 0 at the end, and `None` if the port is closing and none has arrived.
    async fn read(&self, socket: &mut (impl AsyncRead + Unpin), unread: &mut Unread) -> Result<Option<usize>> {
        let Unread { bytes, long } = unread;
        if bytes.len() >= BUFFER_BYTES && long.is_none() {
            let place = self.long_messages.clone().acquire_owned().await.expect("the places are never closed");
            *long = Some((place, Instant::now() + LONG_MESSAGE_TIMEOUT));
        }
        let room = if long.is_some() { BUFFER_BYTES } else { BUFFER_BYTES - bytes.len() };
        bytes.reserve(room);
        let mut socket = socket.take(room as u64);
        let reading = async {
            tokio::select! {
                biased;
                count = socket.read_buf(bytes) => count.map(Some).map_err(broken),
                () = self.closing.cancelled() => Ok(None),
            }
        };
        let late = |_| Error::new(Code::Timeout, "a long message did not arrive in time");
        match long {
            Some((_, deadline)) => timeout_at(*deadline, reading).await.map_err(late)?,
            None => reading.await,
        }
    }

    /// Returns once the messages are safe, with the reasons if some were refused.
    async fn store(&self, body: Vec<u8>, messages: Messages) -> Result<Option<String>> {
        let key = self.node.host.random_key();
        let mut retrier = self.member.retrier("store a sender's messages");
        let store = async || {
            let push = Push {
                intake: Arc::new(self.member.intake(self.tenant.clone(), body.len() as u64)?.relayed()),
                permit: Permit::unchecked(self.tenant.clone()),
                key: Some(key),
                encoding: Encoding::Identity,
                format: Format::Messages(messages.clone()),
                body: body.clone(),
                _memory: self.node.receiving.reservation(self.member.settings().limits.max_push_memory),
            };
            push.store(&self.node).await
        };
        loop {
            match store().await {
                Ok(stored) => return Ok(stored.refused),
                Err(error) if error.code.is_retryable() => retrier.wait(error).await?,
                Err(error) => return Ok(Some(error.message)),
            }
        }
    }
}

fn broken(error: std::io::Error) -> Error {
    Error::unavailable(error.to_string())
}

/// Whether this is how a browser begins, which any web page can make it do. A message that is `cut` lacks its end.
fn is_request_line(message: &[u8], cut: bool) -> bool {
    let begins = ["GET /", "HEAD /", "POST /", "OPTIONS /"].iter().any(|start| message.starts_with(start.as_bytes()));
    begins && (cut || message.trim_ascii_end().ends_with(b" HTTP/1.1"))
}
