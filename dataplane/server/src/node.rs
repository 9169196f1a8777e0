//! What all requests share.

use std::sync::{Arc, OnceLock};

use axum::extract::State;
use logboom_cluster::tls::Certificates;
use logboom_host::Host;
use logboom_member::Member;
use logboom_model::{Error, Result};
use prometheus_client::registry::Registry;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::access::Gate;
use crate::chunked::MAX_LONG_EXPORTS;
use crate::metrics::HttpMetrics;
use crate::ui;
use crate::upload::Pool;

/// How a handler asks for the [`Node`].
pub type Shared = State<Arc<Node>>;

/// The server's side of one process.
pub struct Node {
    pub host: Host,
    pub gate: Gate,
    /// Connections, which shutdown waits for.
    pub tasks: TaskTracker,
    /// Cancelled when shutdown begins.
    pub stopping: CancellationToken,
    pub metrics: HttpMetrics,
    /// Memory for bodies as they were sent.
    pub receiving: Pool,
    /// Memory for bodies being decoded or written. It is always taken after `receiving`, so waits form no cycle.
    pub decoding: Pool,
    /// Places for exports that hold a page while their client reads.
    pub exports: Arc<Semaphore>,
    pub ui: ui::Memory,
    opened: OnceLock<(Arc<Member>, Registry)>,
}

impl Node {
    pub fn new(host: Host, certificates: Arc<Certificates>) -> Self {
        Self {
            host,
            gate: Gate::new(certificates),
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
            metrics: HttpMetrics::new(),
            receiving: Pool::new(),
            decoding: Pool::new(),
            exports: Arc::new(Semaphore::new(MAX_LONG_EXPORTS)),
            ui: ui::Memory::new(),
            opened: OnceLock::new(),
        }
    }

    pub fn open(&self, member: Arc<Member>, registry: Registry) {
        self.gate.open(member.clone());
        self.opened.get_or_init(|| (member, registry));
    }

    /// The member, if it has opened its data and is not shutting down.
    pub fn member(&self) -> Result<&Arc<Member>> {
        match self.opened.get() {
            _ if self.stopping.is_cancelled() => Err(shutting_down()),
            None => Err(Error::unavailable("this node is still opening its data")),
            Some((member, _)) => Ok(member),
        }
    }

    /// The member's metrics, once it has opened.
    pub fn member_metrics(&self) -> Option<&Registry> {
        self.opened.get().map(|(_, registry)| registry)
    }

    /// Runs `work`, unless shutdown begins first.
    pub async fn unless_stopping<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            () = self.stopping.cancelled() => Err(shutting_down()),
            outcome = work => outcome,
        }
    }
}

fn shutting_down() -> Error {
    Error::unavailable("this node is shutting down")
}
