//! How much a tenant has pushed to one member in the last minute, and in which streams most.
//!
//! The minute slides: it is all of the present one on the clock, and the matching share of the one before.

use std::collections::BTreeMap;

use foldhash::HashMap;
use logboom_model::{Labels, Run, Timestamp};

use crate::proto::Flow;

const MINUTE_NANOS: i64 = 60_000_000_000;

/// A stream with more than two in this many of the bytes is always followed.
const FOLLOWED_STREAMS: usize = 128;

#[derive(Debug, Default)]
pub(crate) struct Meter {
    minute: i64,
    present: Tally,
    previous: Tally,
}

#[derive(Debug, Default)]
struct Tally {
    total: Amount,
    /// A Misra-Gries summary, by fingerprint.
    busy: HashMap<u64, Followed>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Amount {
    bytes: u64,
    lines: u64,
}

#[derive(Debug)]
struct Followed {
    labels: Labels,
    /// Since it was last taken in, so never more than the truth.
    amount: Amount,
    /// Its claim to stay.
    weight: u64,
}

impl Amount {
    fn add(&mut self, run: &Run) {
        self.bytes += run.line_bytes;
        self.lines += run.rows.len() as u64;
    }

    fn flow(self, share: f64) -> Flow {
        Flow { bytes_per_second: self.bytes as f64 * share / 60.0, lines_per_second: self.lines as f64 * share / 60.0 }
    }
}

impl std::ops::AddAssign for Flow {
    fn add_assign(&mut self, more: Self) {
        self.bytes_per_second += more.bytes_per_second;
        self.lines_per_second += more.lines_per_second;
    }
}

impl Tally {
    fn add(&mut self, fingerprint: u64, run: &Run) {
        self.total.add(run);
        let new = || Followed { labels: run.labels.clone(), amount: Amount::default(), weight: 0 };
        let followed = self.busy.entry(fingerprint).or_insert_with(new);
        followed.amount.add(run);
        followed.weight += run.line_bytes;
        if self.busy.len() > FOLLOWED_STREAMS {
            let mut weights: Vec<_> = self.busy.values().map(|followed| followed.weight).collect();
            let median = *weights.select_nth_unstable(FOLLOWED_STREAMS / 2).1;
            self.busy.retain(|_, followed| followed.weight > median);
            self.busy.values_mut().for_each(|followed| followed.weight -= median);
        }
    }
}

impl Meter {
    /// Moves on to the minute of `now`, which frees what is older.
    pub fn advance(&mut self, now: Timestamp) {
        let minute = now.0.div_euclid(MINUTE_NANOS);
        if minute != self.minute {
            let ended = std::mem::take(&mut self.present);
            self.previous = if minute == self.minute + 1 { ended } else { Tally::default() };
            self.minute = minute;
        }
    }

    pub fn add<'a>(&mut self, runs: impl Iterator<Item = (u64, &'a Run)>, now: Timestamp) {
        self.advance(now);
        runs.for_each(|(fingerprint, run)| self.present.add(fingerprint, run));
    }

    /// The flow of all streams, and of each of the busiest.
    pub fn read(&mut self, now: Timestamp) -> (Flow, BTreeMap<Labels, Flow>) {
        self.advance(now);
        let overlap = 1.0 - now.0.rem_euclid(MINUTE_NANOS) as f64 / MINUTE_NANOS as f64;
        let (mut total, mut streams) = (Flow::default(), BTreeMap::<_, Flow>::new());
        for (tally, share) in [(&self.present, 1.0), (&self.previous, overlap)] {
            total += tally.total.flow(share);
            for followed in tally.busy.values() {
                *streams.entry(followed.labels.clone()).or_default() += followed.amount.flow(share);
            }
        }
        (total, streams)
    }
}

/// The `count` streams with the most bytes, largest first.
pub(crate) fn busiest(streams: BTreeMap<Labels, Flow>, count: usize) -> impl Iterator<Item = (Labels, Flow)> {
    let mut streams = Vec::from_iter(streams);
    streams.sort_by(|(_, a), (_, b)| b.bytes_per_second.total_cmp(&a.bytes_per_second));
    streams.into_iter().take(count)
}

#[cfg(test)]
mod tests {
    use logboom_model::TimeRange;

    use super::*;

    fn add(meter: &mut Meter, stream: u64, line_bytes: u64, now: Timestamp) {
        let labels = Labels::from_iter([("n", stream.to_string())]);
        meter.add([(stream, &Run { labels, rows: 0..1, time: TimeRange::EMPTY, line_bytes })].into_iter(), now);
    }

    #[test]
    fn a_steady_flow_reads_the_same_at_any_second_and_fades_once_it_ends() {
        let (mut meter, at) = (Meter::default(), |second: i64| Timestamp(second * 1_000_000_000));
        for second in 0..200 {
            add(&mut meter, 0, 100, at(second));
            let rate = meter.read(at(second + 1)).0.bytes_per_second;
            assert!(second < 59 || (rate - 100.0).abs() < 0.01, "{rate} at {second}");
        }
        assert_eq!(meter.read(at(300)), (Flow::default(), BTreeMap::new()));
    }

    #[test]
    fn a_busy_stream_of_small_pushes_is_found_among_many_others() {
        let mut meter = Meter::default();
        for stream in 1..20_000 {
            add(&mut meter, stream, 100, Timestamp(0));
            add(&mut meter, 0, 5, Timestamp(0));
        }
        let (_, streams) = meter.read(Timestamp(0));
        assert!(streams.len() <= FOLLOWED_STREAMS);
        assert_eq!(busiest(streams, 1).next().unwrap().0.get("n"), Some("0"));
    }
}
