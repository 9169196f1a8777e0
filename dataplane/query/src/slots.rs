//! Counts what is running against a limit that may change at any time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use logboom_host::Signal;

#[derive(Debug, Default)]
pub(crate) struct Slots {
    taken: AtomicU32,
    freed: Signal,
    /// Only its holder waits for a slot, which makes the wait first come, first served.
    queue: tokio::sync::Mutex<()>,
}

/// Gives its slot back when dropped.
#[derive(Debug)]
pub(crate) struct Slot(Arc<Slots>);

impl Slots {
    pub fn try_take(self: &Arc<Self>, limit: u32) -> Option<Slot> {
        let taken =
            self.taken.fetch_update(Ordering::AcqRel, Ordering::Acquire, |taken| (taken < limit).then_some(taken + 1));
        taken.ok().map(|_| Slot(self.clone()))
    }

    pub async fn take(self: &Arc<Self>, limit: u32) -> Slot {
        let _first = self.queue.lock().await;
        self.freed.find(|| self.try_take(limit)).await
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, Ordering::AcqRel);
        self.0.freed.raise();
    }
}
