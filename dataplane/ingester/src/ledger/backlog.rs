//! The decided batches that are not yet known to be safe on the stores. Only their places are in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use logboom_model::{Coverage, Stamp, TenantId, TimeRange, Timestamp};
use tokio::time::Instant;

use crate::log::Place;
use crate::vote::Vote;

#[derive(Debug)]
pub(crate) struct Held {
    pub tenant: TenantId,
    pub stamp: Stamp,
    pub origin: Arc<str>,
    pub time: TimeRange,
    pub place: Place,
    pub since: Instant,
    /// The last lease that it was given under.
    pub lease: Option<u64>,
}

#[derive(Debug, Default)]
pub(crate) struct Backlog {
    held: BTreeMap<(u64, u64), Held>,
    coverage: BTreeMap<TenantId, Coverage>,
    origins: BTreeSet<Arc<str>>,
    bytes: u64,
}

impl Backlog {
    /// In the order that they were logged.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Held> {
        self.held.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Held> {
        self.held.values_mut()
    }

    pub fn batches(&self) -> usize {
        self.held.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn coverage(&self, tenant: &TenantId) -> Coverage {
        self.coverage.get(tenant).cloned().unwrap_or_default()
    }

    /// When the first-logged batch of `origin` arrived.
    pub fn oldest_of(&self, origin: &str) -> Option<Timestamp> {
        self.origins.get(origin)?;
        self.iter().find(|held| *held.origin == *origin).map(|held| held.stamp.arrived)
    }

    /// Holds a batch, unless it is held already.
    pub fn hold(&mut self, vote: &Vote, place: Place) {
        let (tenant, coverage) = match self.coverage.get_key_value(vote.batch.tenant()) {
            Some((_, coverage)) if coverage.contains(vote.stamp.id) => return,
            known => {
                let tenant = known.map_or(vote.batch.tenant(), |(tenant, _)| tenant).clone();
                (tenant.clone(), self.coverage.entry(tenant).or_default())
            }
        };
        coverage.insert(vote.stamp.id);
        let origin = self.origins.get(&*vote.origin).cloned().unwrap_or_else(|| vote.origin.as_str().into());
        self.origins.insert(origin.clone());
        self.bytes += u64::from(place.size);
        let held = Held {
            tenant,
            stamp: vote.stamp,
            origin,
            time: vote.batch.time(),
            place,
            since: Instant::now(),
            lease: None,
        };
        self.held.insert(held.place.order(), held);
    }

    /// Lets go of the batches in `safe`, and returns those that were held.
    pub fn release(&mut self, safe: &[(TenantId, Coverage)]) -> Vec<Held> {
        let mut released = BTreeMap::new();
        let mut left = 0;
        for (tenant, safe) in safe {
            let Some(held) = self.coverage.get_mut(tenant) else { continue };
            let both = held.intersection(safe);
            *held = held.minus(safe);
            left += both.len();
            released.entry(tenant).or_insert_with(Coverage::default).add(&both);
        }
        self.coverage.retain(|_, held| !held.is_empty());
        // What is released is nearly always the oldest, so this seldom walks far.
        let is_released = |held: &Held| released.get(&held.tenant).is_some_and(|safe| safe.contains(held.stamp.id));
        let gone: Vec<_> =
            self.held.extract_if(.., |_, held| is_released(held)).take(left as usize).map(|(_, held)| held).collect();
        self.bytes -= gone.iter().map(|held| u64::from(held.place.size)).sum::<u64>();
        gone
    }
}
