//! Spreads a scan over the cores.
//!
//! Each worker takes a short turn on a core and then queues for the next, so that queries share the cores fairly,
//! and a scan whose future is dropped ends within one turn.

use std::collections::BTreeMap;
use std::sync::Arc;

use logboom_host::{Host, Signal, Turn, give_way};
use logboom_logql::Selector;
use logboom_model::{Direction, Labels, Result, Run, ScanStats, TenantId, TimeRange};
use parking_lot::Mutex;

use super::piece::Question;
use super::rows::Rows;
use super::search::Search;
use super::{Batches, Piece};
use crate::Erasure;
use crate::block::Buffers;

/// A turn ends after unpacking about this much: a few milliseconds, against microseconds to start the next.
const TURN_BYTES: u64 = 2 << 20;

/// Enough for a small query. The first turn has this much, and does not queue behind those of long scans.
const BRIEF_BYTES: u64 = 256 << 10;

/// What looking at a piece counts for in a turn, even if nothing of it is unpacked.
const PIECE_BYTES: u64 = 16 << 10;

/// Takes the rows of a scan. Each worker has its own.
pub(crate) trait Sink: Send + 'static {
    /// The timestamps that can still matter.
    fn range(&self) -> TimeRange;

    /// Whether it wants a look at every block before it takes any, to narrow its range.
    fn scouts(&self) -> bool {
        false
    }

    /// Has that look.
    fn scout(&mut self, _: &[Run], _: &mut Rows<'_>) -> Result<()> {
        Ok(())
    }

    /// Takes those of the `runs`' rows that pass `search`.
    fn take(&mut self, runs: &[Run], search: &Search, rows: &mut Rows<'_>) -> Result<()>;
}

/// Called on a scanning thread with each stream that a scan reads, many times over. It must be quick.
pub type Witness = Arc<dyn Fn(&Labels) + Send + Sync>;

/// What one node reads for one query.
pub struct Scan {
    /// Lends the cores.
    pub host: Host,
    /// Whose query it is.
    pub tenant: TenantId,
    /// The data.
    pub pieces: Vec<Piece>,
    /// Nothing outside it is read.
    pub range: TimeRange,
    /// No other batch is read.
    pub batches: Batches,
    /// What these take is in no answer.
    pub erasures: Vec<Erasure>,
    /// Is told of the streams that are read.
    pub witness: Option<Witness>,
}

struct Queue {
    tenant: TenantId,
    question: Question,
    direction: Direction,
    state: Mutex<State>,
    changed: Signal,
}

#[derive(Default)]
struct State {
    /// Those yet to be scouted, then the others. Each by the first timestamp that it could give, then by arrival.
    waiting: BTreeMap<(bool, i64, u64), Piece>,
    added: u64,
    /// Turns under way, each of which may add pieces.
    turns: usize,
}

struct Worker<S> {
    sink: S,
    stats: ScanStats,
}

impl Scan {
    /// Runs to the end, and returns the sinks.
    pub(crate) async fn run<S: Sink>(
        self,
        selectors: Vec<Selector>,
        search: Search,
        direction: Direction,
        sink: impl Fn() -> S,
    ) -> Result<(Vec<S>, ScanStats)> {
        let question =
            Question { selectors, search, batches: self.batches, erasures: self.erasures, witness: self.witness };
        let queue = Arc::new(Queue {
            tenant: self.tenant,
            question,
            direction,
            state: Mutex::default(),
            changed: Signal::default(),
        });
        queue.add(self.pieces.into_iter().filter(|piece| piece.time.overlaps(self.range)));
        let workers: Vec<_> = (0..self.host.cores()).map(|_| work(&self.host, &queue, sink())).collect();
        let mut total = ScanStats::default();
        let sinks = futures::future::try_join_all(workers).await?.into_iter().flatten().map(|worker| {
            total += worker.stats;
            worker.sink
        });
        Ok((sinks.collect(), total))
    }
}

/// Takes turns until the queue is empty. Returns nothing if it never had one.
async fn work<S: Sink>(host: &Host, queue: &Arc<Queue>, sink: S) -> Result<Option<Worker<S>>> {
    if !queue.begin_turn().await {
        return Ok(None);
    }
    let mut worker = Worker { sink, stats: ScanStats::default() };
    let mut is_first = true;
    loop {
        let shared = queue.clone();
        let turns = move |turn: &mut Turn| -> Result<_> {
            let mut bytes = if is_first { BRIEF_BYTES } else { TURN_BYTES };
            while shared.turn(&mut worker, bytes)? && turn.renew() {
                bytes = TURN_BYTES;
            }
            Ok(worker)
        };
        worker = host.compute_turn(&queue.tenant, is_first, turns).await?;
        is_first = false;
        queue.state.lock().turns -= 1;
        queue.changed.raise();
        if !queue.begin_turn().await {
            return Ok(Some(worker));
        }
    }
}

impl Queue {
    fn add(&self, pieces: impl IntoIterator<Item = Piece>) {
        let mut state = self.state.lock();
        for piece in pieces {
            let first = match self.direction {
                Direction::Forward => piece.time.start.0,
                Direction::Backward => !piece.time.end.0,
            };
            state.added += 1;
            let key = (piece.is_scouted, first, state.added);
            state.waiting.insert(key, piece);
        }
    }

    /// Waits until there is a piece for one more turn, or until none can come.
    async fn begin_turn(&self) -> bool {
        let look = || {
            let mut state = self.state.lock();
            let spare = state.waiting.len() > state.turns;
            state.turns += usize::from(spare);
            (spare || state.turns == 0).then_some(spare)
        };
        self.changed.find(look).await
    }

    /// Visits pieces until they have cost `bytes`, and says whether that happened before they ran out.
    fn turn(&self, worker: &mut Worker<impl Sink>, bytes: u64) -> Result<bool> {
        let (mut buffers, mut spent) = (Buffers::borrow(), 0);
        while spent < bytes {
            let Some((_, piece)) = self.state.lock().waiting.pop_first() else { break };
            if !piece.time.overlaps(worker.sink.range()) {
                continue;
            }
            let before = buffers.work_bytes();
            let smaller = piece.visit(&self.question, &mut worker.sink, &mut buffers, &mut worker.stats)?;
            if !smaller.is_empty() {
                self.add(smaller);
                self.changed.raise();
            }
            spent += PIECE_BYTES + buffers.work_bytes() - before;
            give_way();
        }
        // A huge line or batch has grown them beyond what is worth keeping.
        if spent < 3 * TURN_BYTES {
            buffers.give_back();
        }
        Ok(spent >= bytes)
    }
}
