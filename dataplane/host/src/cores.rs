//! Whose turn it is on a machine's cores.
//!
//! Brief jobs and the turns of long ones queue apart, so no brief job waits behind a scan. It would still wait for the
//! kernel to take a core from one, at each of its steps. So while tenants share the machine, long jobs leave a core free.

use std::sync::Arc;
use std::time::Duration;

use logboom_model::TenantId;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

/// The machine counts as shared for this long after it has turned from one tenant to another.
const SHARED_FOR: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Cores {
    pub count: usize,
    brief: Arc<Semaphore>,
    long: Arc<Semaphore>,
    all_but_one: Arc<Semaphore>,
    served: Mutex<Served>,
}

#[derive(Debug, Default)]
struct Served {
    last: Option<TenantId>,
    shared_until: Option<Instant>,
}

/// A core, until it is dropped.
pub(crate) struct Turn {
    _permits: [Option<OwnedSemaphorePermit>; 2],
}

async fn one_of(cores: &Arc<Semaphore>) -> Option<OwnedSemaphorePermit> {
    cores.clone().acquire_owned().await.ok()
}

impl Cores {
    pub fn new(count: usize) -> Self {
        let [brief, long, all_but_one] = [count, count, (count - 1).max(1)].map(|it| Arc::new(Semaphore::new(it)));
        Self { count, brief, long, all_but_one, served: Mutex::default() }
    }

    /// Notes work for `tenant`, and says whether the machine is shared.
    pub fn serve(&self, tenant: &TenantId) -> bool {
        let (mut served, now) = (self.served.lock(), Instant::now());
        if served.last.as_ref() != Some(tenant) && served.last.replace(tenant.clone()).is_some() {
            served.shared_until = Some(now + SHARED_FOR);
        }
        served.shared_until.is_some_and(|until| now < until)
    }

    pub async fn brief_turn(&self) -> Turn {
        Turn { _permits: [one_of(&self.brief).await, None] }
    }

    pub async fn long_turn(&self, tenant: &TenantId) -> Turn {
        let sparing = if self.serve(tenant) { one_of(&self.all_but_one).await } else { None };
        Turn { _permits: [sparing, one_of(&self.long).await] }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn long_turns_at_once(cores: &Cores, tenant: &TenantId) -> usize {
        std::iter::from_fn(|| cores.long_turn(tenant).now_or_never()).collect::<Vec<_>>().len()
    }

    #[tokio::test(start_paused = true)]
    async fn long_jobs_leave_a_core_free_while_another_tenant_is_served() {
        let [noisy, quiet] = ["noisy", "quiet"].map(|name| name.parse().unwrap());
        for (count, while_shared) in [(4, 3), (2, 1), (1, 1)] {
            let cores = Cores::new(count);
            assert_eq!(long_turns_at_once(&cores, &noisy), count);
            cores.serve(&quiet);
            assert_eq!(long_turns_at_once(&cores, &noisy), while_shared);
            tokio::time::advance(SHARED_FOR).await;
            assert_eq!(long_turns_at_once(&cores, &noisy), count);
        }
    }
}
