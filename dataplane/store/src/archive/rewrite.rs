//! Replaces objects: to erase lines from them, and to join the small ones of a day that is over.
//!
//! The replacement is shipped as any segment is. It outranks its inputs, which the sweep then removes.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use logboom_model::{Error, Result};
use logboom_segment::{Erasure, Partition};

use super::file::Appetite;
use super::object::Opened;
use super::stub::Stub;
use crate::erase::{Cleared, Orders};
use crate::install::Draft;
use crate::{Store, plan};

/// Fewer objects than this are not worth reading and writing again.
const FEWEST_JOINED: usize = 8;

impl Store {
    /// Looks for what `orders` take in a partition's objects. Every store that has their stubs looks for itself,
    /// and the one that `rewrites` replaces them.
    pub(super) async fn erase_objects(
        self: &Arc<Self>,
        partition: &Partition,
        orders: &Orders,
        rewrites: bool,
    ) -> Result<()> {
        let (stubs, mut outcome) = (self.catalog.lock().stubs_of(partition), Ok(()));
        for stub in stubs.into_iter().filter(|stub| !stub.is_lost()) {
            outcome = outcome.and(self.erase_object(stub, orders, rewrites).await);
        }
        outcome
    }

    async fn erase_object(self: &Arc<Self>, stub: Arc<Stub>, orders: &Orders, rewrites: bool) -> Result<()> {
        let is_tainted = stub.is_tainted.load(Ordering::Relaxed);
        if is_tainted && !rewrites {
            return Ok(());
        }
        let Some((erasures, cleared)) = orders.plan((&*stub).into())? else { return Ok(()) };
        if !is_tainted && !self.object_has_any(&stub, erasures.clone()).await? {
            return self.update_stub(stub.with_cleared(cleared)?).await;
        }
        stub.is_tainted.store(true, Ordering::Relaxed);
        if rewrites { self.replace_objects(&[stub], erasures, cleared).await } else { Ok(()) }
    }

    pub(super) async fn join_objects(self: &Arc<Self>, partition: &Partition) -> Result<()> {
        let mut stubs = self.catalog.lock().stubs_of(partition);
        stubs.retain(|stub| !stub.is_lost());
        if stubs.len() < FEWEST_JOINED || !self.is_done_growing(partition) {
            return Ok(());
        }
        let summaries: Vec<_> = stubs.iter().map(|stub| stub.summary().clone()).collect();
        let chosen = plan::next_merge(&summaries, self.max_segment_bytes(), true);
        stubs.retain(|stub| chosen.contains(&stub.summary()));
        if stubs.len() < FEWEST_JOINED {
            return Ok(());
        }
        let cleared = stubs.iter().map(|stub| stub.cleared().clone()).reduce(|all, one| &all & &one);
        self.replace_objects(&stubs, Vec::new(), cleared.unwrap_or_default()).await
    }

    async fn object_has_any(&self, stub: &Arc<Stub>, erasures: Vec<Erasure>) -> Result<bool> {
        let opened = Opened::new(stub, &self.archive.visit(Appetite::SPARING))?;
        let segment = opened.segment.clone();
        self.host().io(move || segment.has_any(&erasures)).await.map_err(|error| self.diagnose(&[opened], error))
    }

    async fn replace_objects(
        self: &Arc<Self>,
        stubs: &[Arc<Stub>],
        erasures: Vec<Erasure>,
        cleared: Cleared,
    ) -> Result<()> {
        let bytes: u64 = stubs.iter().map(|stub| stub.summary().size).sum();
        if bytes > self.spare_bytes() {
            return Err(Error::unavailable(format!(
                "rewriting objects takes {bytes} bytes of disk, which are not free"
            )));
        }
        let visit = self.archive.visit(Appetite::EVERYTHING);
        let opened = stubs.iter().map(|stub| Opened::new(stub, &visit)).collect::<Result<Vec<_>>>()?;
        let inputs = opened.iter().map(|object| object.segment.clone()).collect();
        let draft = Draft::merged(self, inputs, erasures).await.map_err(|error| self.diagnose(&opened, error))?;
        self.upload(draft.open().await?, cleared).await
    }
}
