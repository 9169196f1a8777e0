//! Which replica of each set of shippers is stored.
//!
//! The warden elects the first that pushes, and another only once that one has been silent for the failover timeout.
//! So its answer holds for the rest of that time, and members need not ask again before. When they do, they name the
//! incumbent, so that a change of warden is no change of replica.

use std::collections::BTreeMap;
use std::time::Duration;

use logboom_model::Timestamp;
use logboom_model::settings::Limits;

use crate::proto::{Replica, Term};

/// The warden's side: each cluster's replica, and when that last pushed.
#[derive(Debug, Default)]
pub(crate) struct Elections(BTreeMap<String, (String, Timestamp)>);

impl Elections {
    /// Notes that `replica` has pushed, and tells who is elected. Gives `None` if there is no room for its cluster.
    pub fn hear(&mut self, replica: &Replica, limits: &Limits, now: Timestamp) -> Option<Term> {
        if self.0.len() >= limits.max_ha_clusters as usize && !self.0.contains_key(&replica.cluster) {
            return None;
        }
        let timeout = limits.ha_failover_timeout.0;
        let first = || (replica.incumbent.as_ref().unwrap_or(&replica.name).clone(), now);
        let (elected, heard) = self.0.entry(replica.cluster.clone()).or_insert_with(first);
        if *elected == replica.name || now.since(*heard) >= timeout {
            (*elected, *heard) = (replica.name.clone(), now);
        }
        let remaining_millis = timeout.saturating_sub(now.since(*heard)).as_millis() as u64;
        Some(Term { replica: elected.clone(), remaining_millis })
    }

    pub fn forget_idle(&mut self, limits: &Limits, now: Timestamp) {
        // Longer than any member names an incumbent, which would bring a silent one back.
        let patience = limits.active_window.0.max(limits.ha_failover_timeout.0 * 3);
        self.0.retain(|_, (_, heard)| now.since(*heard) < patience);
    }

    pub fn elected(&self) -> impl Iterator<Item = (String, String)> {
        self.0.iter().map(|(cluster, (replica, _))| (cluster.clone(), replica.clone()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// A member's side: the warden's answers, by cluster.
#[derive(Debug, Default)]
pub(crate) struct KnownTerms(BTreeMap<String, KnownTerm>);

#[derive(Debug)]
struct KnownTerm {
    replica: String,
    until: Timestamp,
    /// The replica has pushed since the last report.
    unreported: bool,
}

impl KnownTerms {
    /// Notes that `replica` has pushed, and tells whether it is elected, if that is known.
    pub fn hear(&mut self, cluster: &str, replica: &str, now: Timestamp) -> Option<bool> {
        let term = self.0.get_mut(cluster).filter(|term| now < term.until)?;
        term.unreported |= term.replica == replica;
        Some(term.replica == replica)
    }

    /// The replica whose term in `cluster` ended after `since`.
    pub fn incumbent(&self, cluster: &str, since: Timestamp) -> Option<String> {
        self.0.get(cluster).filter(|term| since < term.until).map(|term| term.replica.clone())
    }

    pub fn take_unreported(&mut self) -> Vec<Replica> {
        let unreported = |(cluster, term): (&String, &mut KnownTerm)| {
            let replica = || Replica { cluster: cluster.clone(), name: term.replica.clone(), incumbent: None };
            std::mem::take(&mut term.unreported).then(replica)
        };
        self.0.iter_mut().filter_map(unreported).collect()
    }

    /// Keeps the answer to a report that was sent at `asked`.
    pub fn learn(&mut self, cluster: &str, term: &Term, asked: Timestamp) {
        let unreported = self.0.get(cluster).is_some_and(|known| known.unreported && known.replica == term.replica);
        let until = asked + Duration::from_millis(term.remaining_millis);
        self.0.insert(cluster.into(), KnownTerm { replica: term.replica.clone(), until, unreported });
    }

    pub fn forget_ended_before(&mut self, time: Timestamp) {
        self.0.retain(|_, term| time < term.until || term.unreported);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp(second * 1_000_000_000)
    }

    #[test]
    fn the_first_replica_stays_elected_until_it_is_silent_for_the_timeout() {
        let (mut elections, limits) = (Elections::default(), Limits { max_ha_clusters: 2, ..Limits::default() });
        for (second, cluster, name, want) in [
            (0, "eu", "a", Some(("a", 30))),
            (10, "eu", "b", Some(("a", 20))),
            (20, "eu", "a", Some(("a", 30))),
            (49, "eu", "b", Some(("a", 1))),
            (50, "eu", "b", Some(("b", 30))),
            (51, "eu", "a", Some(("b", 29))),
            (51, "us", "a", Some(("a", 30))),
            (51, "asia", "a", None),
            (1251, "asia", "a", Some(("a", 30))),
        ] {
            elections.forget_idle(&limits, at(second));
            let term = elections.hear(
                &Replica { cluster: cluster.into(), name: name.into(), incumbent: None },
                &limits,
                at(second),
            );
            let got = term.as_ref().map(|term| (&*term.replica, term.remaining_millis / 1000));
            assert_eq!(got, want, "{cluster}/{name} at {second}");
        }
    }

    #[test]
    fn a_new_warden_gives_the_incumbent_one_term() {
        let (mut elections, limits) = (Elections::default(), Limits::default());
        let standby = Replica { cluster: "eu".into(), name: "b".into(), incumbent: Some("a".into()) };
        assert_eq!([0, 30].map(|second| elections.hear(&standby, &limits, at(second)).unwrap().replica), ["a", "b"]);
    }

    #[test]
    fn a_member_answers_for_as_long_as_the_term_lasts_and_reports_only_the_elected() {
        let mut known = KnownTerms::default();
        assert_eq!(known.hear("eu", "a", at(0)), None);
        known.learn("eu", &Term { replica: "a".into(), remaining_millis: 5000 }, at(0));
        assert_eq!((known.hear("eu", "b", at(1)), known.take_unreported().len()), (Some(false), 0));
        assert_eq!((known.hear("eu", "a", at(4)), known.take_unreported().len()), (Some(true), 1));
        assert_eq!((known.hear("eu", "b", at(5)), known.take_unreported().len()), (None, 0));
    }
}
