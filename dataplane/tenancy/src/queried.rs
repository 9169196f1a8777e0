//! How many distinct streams queries have read from one member, over sliding windows.
//!
//! Each window is a few slices of time, each with a HyperLogLog sketch. Sketches merge, so a stream that was read in
//! several slices, or from several members, counts once.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU8, Ordering};

use logboom_model::{Labels, Period, TenantId, Timestamp};
use parking_lot::Mutex;

pub(crate) const WINDOWS: [Period; 3] = [Period::secs(300), Period::secs(3600), Period::secs(24 * 3600)];

/// A window is this many whole slices and the present one, so it is up to a fifth too long.
const SLICES: i64 = 5;

/// 2,048 registers give a standard error of 2.3%.
const INDEX_BITS: u32 = 11;
const REGISTERS: usize = 1 << INDEX_BITS;

/// An estimate of how many distinct streams there are. Threads add to it without a lock.
#[derive(Debug)]
pub struct Sketch(Box<[AtomicU8]>);

impl Default for Sketch {
    fn default() -> Self {
        Self((0..REGISTERS).map(|_| AtomicU8::new(0)).collect())
    }
}

impl Sketch {
    /// Adds a stream. Adding it again changes nothing.
    pub fn insert(&self, stream: &Labels) {
        let hash = stream.fingerprint();
        let rank = (hash >> INDEX_BITS | 1 << (u64::BITS - INDEX_BITS)).trailing_zeros() as u8 + 1;
        raise(&self.0[hash as usize % REGISTERS], rank);
    }

    pub(crate) fn ranks(&self) -> impl Iterator<Item = u8> {
        self.0.iter().map(|register| register.load(Ordering::Relaxed))
    }

    pub(crate) fn merge(&self, ranks: impl IntoIterator<Item = u8>) {
        self.0.iter().zip(ranks).for_each(|(register, rank)| raise(register, rank));
    }

    /// By Ertl's estimator, which needs no correction for small counts.
    pub(crate) fn estimate(&self) -> u64 {
        let registers = REGISTERS as f64;
        let empty = self.ranks().filter(|rank| *rank == 0).count() as f64 / registers;
        if empty == 1.0 {
            return 0;
        }
        let sigma = empty + (1..32).map(|k| empty.powf(2f64.powi(k)) * 2f64.powi(k - 1)).sum::<f64>();
        let filled: f64 = self.ranks().filter(|rank| *rank > 0).map(|rank| 0.5f64.powi(rank.into())).sum();
        (registers * registers / (2.0 * std::f64::consts::LN_2 * (registers * sigma + filled))).round() as u64
    }
}

/// Writes only what is news, so that threads which add the same streams do not contend.
fn raise(register: &AtomicU8, rank: u8) {
    if register.load(Ordering::Relaxed) < rank {
        register.fetch_max(rank, Ordering::Relaxed);
    }
}

/// For each window, its slices with their numbers, oldest first.
type Slices = [VecDeque<(i64, Sketch)>; WINDOWS.len()];

/// The streams that queries have read from one member. Only a tenant that has lines there takes any room.
#[derive(Debug, Default)]
pub struct Queried(Mutex<BTreeMap<TenantId, Slices>>);

fn slice_of(now: Timestamp, window: Period) -> i64 {
    now.0.div_euclid(window.0.as_nanos() as i64 / SLICES)
}

impl Queried {
    /// Notes the streams that one query has read.
    pub fn add(&self, tenant: &TenantId, read: &Sketch, now: Timestamp) {
        if read.ranks().all(|rank| rank == 0) {
            return;
        }
        let mut tenants = self.0.lock();
        for (slices, window) in tenants.entry(tenant.clone()).or_default().iter_mut().zip(WINDOWS) {
            let present = slice_of(now, window);
            if slices.back().is_none_or(|(last, _)| *last < present) {
                slices.retain(|(slice, _)| *slice >= present - SLICES);
                slices.push_back((present, Sketch::default()));
            }
            slices.back().expect("a slice was just ensured").1.merge(read.ranks());
        }
    }

    /// The ranks of each window in which anything was read.
    pub(crate) fn read(&self, tenant: &TenantId, now: Timestamp) -> Vec<(Period, Vec<u8>)> {
        let merged = |(slices, window): (&VecDeque<(i64, Sketch)>, Period)| {
            let (all, oldest) = (Sketch::default(), slice_of(now, window) - SLICES);
            slices.back().filter(|(last, _)| *last >= oldest)?;
            slices.iter().filter(|(slice, _)| *slice >= oldest).for_each(|(_, sketch)| all.merge(sketch.ranks()));
            Some((window, all.ranks().collect()))
        };
        self.0.lock().get(tenant).into_iter().flatten().zip(WINDOWS).filter_map(merged).collect()
    }

    pub(crate) fn tenants(&self) -> Vec<TenantId> {
        self.0.lock().keys().cloned().collect()
    }

    pub(crate) fn forget_old(&self, now: Timestamp) {
        self.0.lock().retain(|_, windows| {
            for (slices, window) in windows.iter_mut().zip(WINDOWS) {
                slices.retain(|(slice, _)| *slice >= slice_of(now, window) - SLICES);
            }
            windows.iter().any(|slices| !slices.is_empty())
        });
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn sketch(streams: Range<u64>) -> Sketch {
        let sketch = Sketch::default();
        streams.for_each(|stream| sketch.insert(&Labels::from_iter([("pod", stream.to_string())])));
        sketch
    }

    #[test]
    fn overlapping_sketches_estimate_their_union() {
        for count in [0, 1, 10, 300, 5_000, 60_000] {
            let all = sketch(0..count * 2 / 3);
            all.merge(sketch(count / 3..count).ranks());
            assert!(all.estimate().abs_diff(count) <= count * 6 / 100, "{} for {count}", all.estimate());
        }
    }

    #[test]
    fn a_stream_leaves_each_window_in_turn() {
        let (queried, tenant, at) = (Queried::default(), TenantId::default(), |m: i64| Timestamp(m * 60_000_000_000));
        queried.add(&tenant, &sketch(0..3), at(0));
        queried.add(&tenant, &sketch(2..4), at(4));
        for (minute, want) in [(5, &[4, 4, 4][..]), (6, &[2, 4, 4]), (10, &[4, 4]), (72, &[4]), (1728, &[])] {
            let estimate = |(_, ranks)| {
                let sketch = Sketch::default();
                sketch.merge(ranks);
                sketch.estimate()
            };
            assert_eq!(
                queried.read(&tenant, at(minute)).into_iter().map(estimate).collect::<Vec<_>>(),
                want,
                "{minute}"
            );
        }
        queried.forget_old(at(1728));
        assert_eq!(queried.tenants(), []);
    }
}
