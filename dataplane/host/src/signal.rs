//! Waiting for shared state to change. Unlike a `watch` channel, waiters wake in a fixed order.

use std::sync::Arc;

use parking_lot::RwLock;
use tokio::sync::Notify;

/// Tells waiters that the state which they wait on may have changed.
#[derive(Debug, Default)]
pub struct Signal(Notify);

impl Signal {
    /// Makes every waiter look again.
    pub fn raise(&self) {
        self.0.notify_waiters();
    }

    /// Calls `look` now and after each raise, until it finds something.
    pub async fn find<T>(&self, mut look: impl FnMut() -> Option<T>) -> T {
        loop {
            // Made before looking, so that a raise in between is not missed.
            let raised = self.0.notified();
            if let Some(found) = look() {
                return found;
            }
            raised.await;
        }
    }

    /// Waits until `holds`.
    pub async fn until(&self, mut holds: impl FnMut() -> bool) {
        self.find(|| holds().then_some(())).await;
    }
}

/// A value that is replaced as a whole.
#[derive(Debug, Default)]
pub struct Watched<T> {
    value: RwLock<Arc<T>>,
    replaced: Signal,
}

impl<T> Watched<T> {
    /// Starts with `value`.
    pub fn new(value: T) -> Self {
        Self { value: RwLock::new(Arc::new(value)), replaced: Signal::default() }
    }

    /// The current value.
    pub fn get(&self) -> Arc<T> {
        self.value.read().clone()
    }

    /// Replaces the value.
    pub fn set(&self, value: T) {
        *self.value.write() = Arc::new(value);
        self.replaced.raise();
    }

    /// Waits until the value is no longer `seen`.
    pub async fn replaced(&self, seen: &Arc<T>) {
        self.replaced.until(|| !Arc::ptr_eq(&self.get(), seen)).await;
    }
}
