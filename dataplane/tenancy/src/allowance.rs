//! A token bucket that may go into debt.
//!
//! A push passes while any of the burst is left, however large it is, and those after it wait until it is paid for.
//! So no push is too large ever to pass, and over time the rate is exact.

use std::time::Duration;

use logboom_model::settings::Limits;
use logboom_model::{ByteSize, Timestamp};

/// A burst that is not set is this many seconds of the rate.
const DEFAULT_BURST_SECONDS: u64 = 5;

/// A limit on bytes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rate {
    pub per_second: ByteSize,
    pub burst: ByteSize,
}

impl Rate {
    /// `None` if there is no limit.
    fn new(per_second: ByteSize, burst: ByteSize) -> Option<Self> {
        let burst = if burst.0 > 0 { burst } else { ByteSize(per_second.0.saturating_mul(DEFAULT_BURST_SECONDS)) };
        (per_second.0 > 0).then_some(Self { per_second, burst })
    }

    pub fn of_tenant(limits: &Limits) -> Option<Self> {
        Self::new(limits.ingest_rate, limits.ingest_burst)
    }

    pub fn of_member(limits: &Limits) -> Option<Self> {
        Self::new(limits.max_member_ingest_rate, ByteSize(0))
    }
}

/// How much of a burst was used up at some moment. It holds no rate, so a new one applies at once.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Allowance {
    pub used: f64,
    pub at: Timestamp,
}

impl Allowance {
    fn used_at(self, now: Timestamp, rate: Rate) -> f64 {
        (self.used - now.since(self.at).as_secs_f64() * rate.per_second.0 as f64).max(0.0)
    }

    pub fn spend(&mut self, bytes: u64, now: Timestamp, rate: Rate) {
        *self = Self { used: self.used_at(now, rate) + bytes as f64, at: now };
    }

    /// How long until a push may pass, if it may not now. `under_way` has passed, and is not yet spent.
    pub fn wait(self, under_way: u64, now: Timestamp, rate: Rate) -> Option<Duration> {
        let debt = self.used_at(now, rate) + under_way as f64 - rate.burst.0 as f64;
        let millis = (debt * 1000.0 / rate.per_second.0 as f64) as u64;
        (debt >= 0.0).then(|| Duration::from_millis(millis.max(1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_push_of_any_size_passes_and_the_next_waits_until_it_is_paid_for() {
        let (rate, at) =
            (Rate::new(ByteSize(100), ByteSize(0)).unwrap(), |second: i64| Timestamp(second * 1_000_000_000));
        let mut allowance = Allowance::default();
        allowance.spend(499, at(10), rate);
        assert_eq!(allowance.wait(0, at(10), rate), None);
        assert_eq!(allowance.wait(101, at(10), rate), Some(Duration::from_secs(1)));
        allowance.spend(1001, at(10), rate);
        assert_eq!(allowance.wait(0, at(12), rate), Some(Duration::from_secs(8)));
        assert_eq!(allowance.wait(0, at(21), rate), None);
        allowance.spend(600, at(1000), rate);
        assert_eq!(allowance.wait(0, at(1000), rate), Some(Duration::from_secs(1)), "idle time saves up one burst");
    }
}
