//! What one member knows of one tenant that pushes to it, and what it has yet to report.

use std::collections::BTreeMap;
use std::sync::Arc;

use logboom_ingester::Reason;
use logboom_model::statistics::Discarded;
use logboom_model::{TenantId, Timestamp};
use logboom_policy::Policy;

use crate::allowance::Allowance;
use crate::election::KnownTerms;
use crate::meter::Meter;
use crate::proto::{Report, Ruling};
use crate::streams::KnownStreams;

#[derive(Debug, Default)]
pub(crate) struct Account {
    pub last_push: Timestamp,
    /// The warden's, as of its last ruling, with what was spent here since.
    pub allowance: Allowance,
    /// The size of the bodies that have passed the rate limit and are not yet decoded.
    pub bytes_under_way: u64,
    pub unreported_bytes: u64,
    pub streams: KnownStreams,
    pub terms: KnownTerms,
    pub meter: Meter,
    pub discards: BTreeMap<Reason, Discarded>,
    /// It is in the queue of those to report.
    pub is_due: bool,
    /// The one that `streams` follows.
    policy: Option<Arc<Policy>>,
    /// Who gave the last ruling.
    warden: Option<u64>,
}

impl Account {
    pub fn follow(&mut self, policy: &Arc<Policy>, now: Timestamp) {
        if !self.policy.as_ref().is_some_and(|followed| Arc::ptr_eq(followed, policy)) {
            self.streams.follow(policy, now);
            self.policy = Some(policy.clone());
        }
    }

    /// Takes out all that the warden has not been told.
    pub fn report(&mut self, tenant: &TenantId) -> Report {
        let (sets, seen) = self.streams.take_unreported();
        let (spent_bytes, replicas) = (std::mem::take(&mut self.unreported_bytes), self.terms.take_unreported());
        Report { tenant: tenant.to_string(), spent_bytes, sets, seen, wanted: Vec::new(), replicas }
    }

    /// Keeps the ruling on a report that was sent at `asked`.
    pub fn learn(&mut self, report: &Report, ruling: &Ruling, asked: Timestamp, now: Timestamp) {
        if self.warden.replace(ruling.warden).is_some_and(|last| last != ruling.warden) {
            self.streams.tell_again(now);
        }
        self.allowance = Allowance { used: ruling.used_bytes + self.unreported_bytes as f64, at: now };
        self.streams.learn(&report.sets, &ruling.active);
        let granted = report.wanted.iter().filter(|stream| !ruling.refused.contains_key(&stream.fingerprint));
        self.streams.granted(granted, now);
        ruling.terms.iter().for_each(|(cluster, term)| self.terms.learn(cluster, term, asked));
    }
}
