//! One connection that sends syslog messages or plain lines.
//!
//! Neither protocol has an answer. So nothing more is read until what came is safe, a push that may yet succeed is
//! tried again under its key, and the sender feels a slow or limited cluster as a full socket. The connection is
//! closed only after its last message is stored.

use std::sync::Arc;
use std::time::Duration;

use logboom_member::Member;
use logboom_model::settings::{Listener, Protocol};
use logboom_model::{BatchKey, Code, Error, Labels, Result, TenantId};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::access::{self, Permit};
use crate::decode::{Encoding, Framer, Messages};
use crate::node::Node;
use crate::push::{Format, Push};
use crate::upload::Reserved;

/// What a connection reads, and pushes, at once. Only a longer message takes from `limits.maxPushMemory` to be read.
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
    closing: CancellationToken,
}

/// What has been read and is not yet a whole message.
struct Unread {
    bytes: Vec<u8>,
    /// While a long message arrives: its memory, and its deadline.
    long: Option<(Reserved, Instant)>,
}

impl Service {
    pub fn new(node: Arc<Node>, member: Arc<Member>, listener: &Listener, closing: CancellationToken) -> Result<Self> {
        let (tenant, labels) = listener.destination()?;
        Ok(Self { node, member, is_syslog: listener.protocol == Protocol::Syslog, tenant, labels, closing })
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
        let (mut unread, mut complained) = (Unread { bytes: Vec::new(), long: None }, false);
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
        let room = if bytes.len() < BUFFER_BYTES { BUFFER_BYTES } else { (bytes.len() + 1).next_power_of_two() };
        let mut reading = async |bytes: &mut Vec<u8>| {
            bytes.reserve_exact(room - bytes.len());
            tokio::select! {
                biased;
                count = socket.read_buf(bytes) => count.map(Some).map_err(broken),
                () = self.closing.cancelled() => Ok(None),
            }
        };
        if room == BUFFER_BYTES {
            return reading(bytes).await;
        }
        let (memory, deadline) =
            long.get_or_insert_with(|| (self.reservation(), Instant::now() + LONG_MESSAGE_TIMEOUT));
        let waiting = async {
            // The message is held twice: as it was read, and in its push.
            while memory.grow_to(room * 2).await.is_err() {}
            reading(bytes).await
        };
        let late = |_| Error::new(Code::Timeout, "a long message did not arrive in time, or found no memory");
        timeout_at(*deadline, waiting).await.map_err(late)?
    }

    fn reservation(&self) -> Reserved {
        self.node.receiving.reservation(self.member.settings().limits.max_push_memory)
    }

    /// Returns once the messages are safe, with the reasons if some were refused.
    async fn store(&self, body: Vec<u8>, messages: Messages) -> Result<Option<String>> {
        let host = &self.node.host;
        let key = BatchKey((u128::from(host.random()) << 64 | u128::from(host.random())).to_le_bytes());
        let mut retrier = host.retrier(&self.member.settings().retry, "store a sender's messages");
        let store = async || {
            let push = Push {
                intake: Arc::new(self.member.intake(self.tenant.clone(), body.len() as u64)?.relayed()),
                permit: Permit::unchecked(self.tenant.clone()),
                key: Some(key),
                encoding: Encoding::Identity,
                format: Format::Messages(messages.clone()),
                body: body.clone(),
                _memory: self.reservation(),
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
