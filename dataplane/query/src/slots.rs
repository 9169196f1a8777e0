//! Lets a limited number of jobs run at once, and shares the places fairly between tenants.
//!
//! A free place goes to the waiting tenant that holds the fewest, and among those to the one that has waited longest
//! since it last got one. A tenant's own jobs start in order. So a job waits for at most one of each other tenant's,
//! however many they have queued. The limits may change at any time.

use std::collections::BTreeMap;
use std::sync::Arc;

use logboom_model::TenantId;
use parking_lot::Mutex;
use tokio::sync::oneshot;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Quota {
    /// Running, of all tenants.
    pub total: u32,
    /// Running, of this tenant.
    pub own: u32,
    /// Waiting, of this tenant.
    pub waiting: u32,
}

#[derive(Debug, Default)]
pub(crate) struct Slots(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    total: u32,
    running: u32,
    /// Counts arrivals and starts, to put them in order.
    clock: u64,
    /// Only those with a job that runs or waits.
    tenants: BTreeMap<TenantId, Queue>,
}

#[derive(Debug, Default)]
struct Queue {
    own: u32,
    running: u32,
    /// When the tenant arrived, or last got a place.
    since: u64,
    waiting: BTreeMap<u64, oneshot::Sender<()>>,
}

/// A place in the queue, and then among those that run. Dropping it gives up either.
#[derive(Debug)]
pub(crate) struct Slot {
    slots: Arc<Slots>,
    tenant: TenantId,
    ticket: u64,
    started: oneshot::Receiver<()>,
}

impl Slots {
    /// Joins the queue, unless the job would have to wait and too many of the tenant's do.
    pub fn join(self: &Arc<Self>, tenant: &TenantId, quota: Quota) -> Option<Slot> {
        let (start, started) = oneshot::channel();
        let mut state = self.0.lock();
        (state.total, state.clock) = (quota.total, state.clock + 1);
        let ticket = state.clock;
        let queue = state.tenants.entry(tenant.clone()).or_insert_with(|| Queue { since: ticket, ..Queue::default() });
        queue.own = quota.own;
        queue.waiting.insert(ticket, start);
        state.start_jobs();
        let waiting = &state.tenants[tenant].waiting;
        let fits = waiting.len() <= quota.waiting as usize;
        drop(state);
        Some(Slot { slots: self.clone(), tenant: tenant.clone(), ticket, started }).filter(|_| fits)
    }
}

impl State {
    fn start_jobs(&mut self) {
        while self.running < self.total {
            let able = self.tenants.values_mut().filter(|queue| queue.running < queue.own && !queue.waiting.is_empty());
            let Some(queue) = able.min_by_key(|queue| (queue.running, queue.since)) else { return };
            (self.running, self.clock) = (self.running + 1, self.clock + 1);
            (queue.running, queue.since) = (queue.running + 1, self.clock);
            let (_, start) = queue.waiting.pop_first().expect("the queue has a job");
            // Its slot is still there, or the job would not have been in the queue.
            let _ = start.send(());
        }
    }
}

impl Slot {
    /// Waits until the job may run.
    pub async fn start(mut self) -> Self {
        let _ = (&mut self.started).await;
        self
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let state = &mut *self.slots.0.lock();
        let queue = state.tenants.get_mut(&self.tenant).expect("a tenant stays while it has a slot");
        if queue.waiting.remove(&self.ticket).is_none() {
            (queue.running, state.running) = (queue.running - 1, state.running - 1);
        }
        if queue.running == 0 && queue.waiting.is_empty() {
            state.tenants.remove(&self.tenant);
        }
        state.start_jobs();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Queues a job for each letter, of the tenant that it names, and lets them end in the order that they start.
    fn order_of(jobs: &str, quota: Quota) -> String {
        let slots = Arc::new(Slots::default());
        let join = |name: char| slots.join(&name.to_string().parse().unwrap(), quota);
        let (mut waiting, mut running): (Vec<_>, Vec<_>) = (jobs.chars().filter_map(join).collect(), Vec::new());
        let mut order = String::new();
        while !waiting.is_empty() {
            running.extend(waiting.extract_if(.., |slot| slot.started.try_recv().is_ok()).inspect(|slot| {
                order += slot.tenant.as_str();
            }));
            assert!(running.len() <= quota.total as usize);
            running.remove(0);
        }
        drop(running);
        assert!(slots.0.lock().tenants.is_empty());
        order
    }

    #[test]
    fn a_long_queue_holds_up_no_other_tenant() {
        for (jobs, total, own, waiting, want) in [
            ("aaaabbc", 1, 9, 9, "aabcaba"),
            ("aaaaab", 3, 9, 9, "aaabaa"),
            ("aaab", 3, 1, 9, "abaa"),
            ("aaaab", 1, 9, 1, "aab"),
            ("aab", 2, 1, 0, "ab"),
        ] {
            assert_eq!(order_of(jobs, Quota { total, own, waiting }), want, "{jobs} in {total} places");
        }
    }

    #[test]
    fn a_job_that_leaves_the_queue_takes_no_place() {
        let (slots, tenant) = (Arc::new(Slots::default()), TenantId::default());
        let [running, left, mut next] =
            [(); 3].map(|()| slots.join(&tenant, Quota { total: 1, own: 1, waiting: 9 }).unwrap());
        drop(left);
        assert!(next.started.try_recv().is_err());
        drop(running);
        assert!(next.started.try_recv().is_ok());
    }
}
