//! Which of a tenant's streams are active, by their fingerprints.
//!
//! Each limit is on a *set* of streams: all of them, or those that a selector takes. The warden counts the sets, and
//! a member remembers which streams it has told the warden of. A stream that is active stays so, whatever the limit.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;
use logboom_model::{Labels, Timestamp};
use logboom_policy::Policy;
use xxhash_rust::xxh3::xxh3_64;

use crate::proto::{Stream, StreamSet};

/// The id of the set of all streams.
const ALL: u64 = 0;

/// A member tells of a stream that goes on this many times in each `limits.activeWindow`.
const RENEWALS_PER_WINDOW: u32 = 8;

/// Unless this many places are left, and a tenth of the limit, a new stream waits for the warden's word.
const MIN_MARGIN: u32 = 10_000;

/// When each stream was last heard of. Nothing depends on its order, which differs from run to run.
type Heard = HashMap<u64, Timestamp>;

fn forget_before(heard: &mut Heard, time: Timestamp) {
    heard.retain(|_, at| *at >= time);
    heard.shrink_to(heard.len() * 2);
}

/// The indexes of the sets that a stream belongs to.
fn members_of(stream: Stream, sets: usize) -> impl Iterator<Item = usize> + Clone {
    (0..sets.min(u32::BITS as usize)).filter(move |at| stream.sets >> at & 1 == 1)
}

/// The warden's side: the streams of each set.
#[derive(Debug, Default)]
pub(crate) struct ActiveStreams(BTreeMap<u64, Heard>);

impl ActiveStreams {
    pub fn insert(&mut self, stream: Stream, sets: &[StreamSet], now: Timestamp) {
        for at in members_of(stream, sets.len()) {
            self.0.entry(sets[at].id).or_default().insert(stream.fingerprint, now);
        }
    }

    /// Inserts a stream that is active already or has room, or else gives the index of a set that is full.
    pub fn try_insert(&mut self, stream: Stream, sets: &[StreamSet], now: Timestamp) -> Result<(), usize> {
        let is_active = self.0.get(&ALL).is_some_and(|all| all.contains_key(&stream.fingerprint));
        let is_full = |at: &usize| !is_active && self.count(sets[*at].id) >= sets[*at].limit.into();
        if let Some(full) = members_of(stream, sets.len()).find(is_full) {
            return Err(full);
        }
        self.insert(stream, sets, now);
        Ok(())
    }

    pub fn count(&self, set: u64) -> u64 {
        self.0.get(&set).map_or(0, |heard| heard.len() as u64)
    }

    pub fn count_all(&self) -> u64 {
        self.count(ALL)
    }

    pub fn forget_before(&mut self, time: Timestamp) {
        self.0.values_mut().for_each(|heard| forget_before(heard, time));
        self.0.retain(|_, heard| !heard.is_empty());
    }
}

/// A member's side.
#[derive(Debug, Default)]
pub(crate) struct KnownStreams {
    /// When the warden was last told of each.
    told: Heard,
    /// What was told up to this moment must be told again.
    void_until: Timestamp,
    unreported: Vec<Stream>,
    sets: Vec<StreamSet>,
    /// For each set, the warden's last count and what was taken here since.
    active: Vec<u64>,
}

impl KnownStreams {
    /// Follows the tenant's limits.
    pub fn follow(&mut self, policy: &Policy, now: Timestamp) {
        let rules = policy.limits.stream_limits.iter();
        let sets: Vec<_> = std::iter::once(StreamSet { id: ALL, limit: policy.limits.max_active_streams })
            .chain(
                rules.map(|rule| StreamSet { id: xxh3_64(rule.selector.as_bytes()), limit: rule.max_active_streams }),
            )
            .collect();
        if !sets.iter().map(|set| set.id).eq(self.sets.iter().map(|set| set.id)) {
            self.unreported.iter_mut().for_each(|stream| stream.sets = 1);
            self.active.truncate(1);
            self.active.resize(sets.len(), 0);
            if !self.told.is_empty() {
                self.tell_again(now);
            }
        }
        self.sets = sets;
    }

    /// Notes a push with these streams, and returns those that are new here, each once.
    pub fn hear<'a>(
        &mut self,
        streams: impl Iterator<Item = (u64, &'a Labels)>,
        policy: &Policy,
        now: Timestamp,
    ) -> Vec<Stream> {
        let renewal: Duration = policy.limits.active_window.0 / RENEWALS_PER_WINDOW;
        let (due, mut new) = (self.void_until.max(now - renewal), Vec::new());
        for (fingerprint, labels) in streams {
            let stream = || {
                let taken = (1..).zip(&policy.limited_streams).filter(|(_, selector)| selector.matches(labels));
                Stream { fingerprint, sets: taken.fold(1, |sets, (at, _)| sets | 1 << at) }
            };
            match self.told.get_mut(&fingerprint) {
                None => new.push(stream()),
                Some(told) if *told <= due => {
                    *told = now.max(due.next());
                    self.unreported.push(stream());
                }
                Some(_) => {}
            }
        }
        // Of more than there is room for, the first in the push are taken.
        let mut distinct = foldhash::HashSet::default();
        new.retain(|stream| distinct.insert(stream.fingerprint));
        new
    }

    /// Takes new streams without the warden's word, if every limit that they count towards is far away.
    pub fn take_if_ample(&mut self, new: &[Stream], now: Timestamp) -> bool {
        let mut active = self.active.clone();
        for at in new.iter().flat_map(|stream| members_of(*stream, self.sets.len())) {
            let limit = self.sets[at].limit;
            active[at] += 1;
            if active[at] > limit.saturating_sub(MIN_MARGIN.max(limit / 10)).into() {
                return false;
            }
        }
        self.active = active;
        self.unreported.extend(new);
        self.granted(new.iter(), now);
        true
    }

    pub fn granted<'a>(&mut self, streams: impl Iterator<Item = &'a Stream>, now: Timestamp) {
        let told = now.max(self.void_until.next());
        self.told.extend(streams.map(|stream| (stream.fingerprint, told)));
    }

    pub fn has_unreported(&self) -> bool {
        !self.unreported.is_empty()
    }

    pub fn take_unreported(&mut self) -> (Vec<StreamSet>, Vec<Stream>) {
        (self.sets.clone(), std::mem::take(&mut self.unreported))
    }

    /// Keeps the warden's counts, unless the sets have changed since it was asked.
    pub fn learn(&mut self, sets: &[StreamSet], active: &[u64]) {
        if sets == self.sets && active.len() == sets.len() {
            self.active = active.to_vec();
        }
    }

    /// Has each stream reported at its next push, because the warden may not know it.
    pub fn tell_again(&mut self, now: Timestamp) {
        self.void_until = now.max(self.void_until.next());
    }

    pub fn len(&self) -> usize {
        self.told.len()
    }

    pub fn forget_before(&mut self, time: Timestamp) {
        forget_before(&mut self.told, time);
    }
}

#[cfg(test)]
mod tests {
    use logboom_model::{Settings, TenantId};
    use logboom_policy::Policies;

    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp(second * 1_000_000_000)
    }

    #[test]
    fn a_stream_needs_room_in_each_of_its_sets_unless_it_is_active() {
        let (mut active, sets) =
            (ActiveStreams::default(), [(ALL, 3), (7, 1)].map(|(id, limit)| StreamSet { id, limit }));
        for (second, fingerprint, within, want) in [
            (0, 1, 0b11, Ok(())),
            (0, 2, 0b11, Err(1)),
            (0, 3, 0b01, Ok(())),
            (5, 4, 0b01, Ok(())),
            (5, 5, 0b01, Err(0)),
            (5, 3, 0b01, Ok(())),
            (11, 2, 0b11, Ok(())),
            (11, 1, 0b01, Err(0)),
        ] {
            active.forget_before(at(second - 10));
            let stream = Stream { fingerprint, sets: within };
            assert_eq!(active.try_insert(stream, &sets, at(second)), want, "stream {fingerprint} at {second}");
        }
    }

    #[test]
    fn far_from_a_limit_a_member_asks_nothing_and_reports_a_stream_seldom() {
        let text = "limits: {activeWindow: 80s, streamLimits: [{selector: '{env=\"dev\"}', maxActiveStreams: 5}]}";
        let policies = Policies::new(&Settings::parse(text).unwrap()).unwrap();
        let (policy, mut known) = (policies.of(&TenantId::default()), KnownStreams::default());
        known.follow(policy, at(100));
        let push = |known: &mut KnownStreams, env: &str, second| {
            let labels = Labels::from_iter([("env", env)]);
            let new = known.hear([(labels.fingerprint(), &labels); 2].into_iter(), policy, at(second));
            (known.take_if_ample(&new, at(second)), known.take_unreported().1.len())
        };
        for (env, second, want) in
            [("live", 100, (true, 1)), ("live", 109, (true, 0)), ("live", 110, (true, 1)), ("dev", 110, (false, 0))]
        {
            assert_eq!(push(&mut known, env, second), want, "{env} at {second}");
        }
        known.tell_again(at(110));
        assert_eq!([push(&mut known, "live", 110), push(&mut known, "live", 110)], [(true, 1), (true, 0)]);
    }
}
