//! Holds background work to a rate, so that it leaves the disk and the network to clients.

use std::time::Duration;

use logboom_model::ByteSize;
use tokio::time::Instant;

/// A pause shorter than this is owed, not taken: timers are too coarse for it.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);

#[derive(Debug)]
pub(crate) struct Pace {
    paid_until: Instant,
}

impl Pace {
    pub fn new() -> Self {
        Self { paid_until: Instant::now() }
    }

    /// Waits for as long as `bytes` take at `rate` a second. Idle time earns no credit.
    pub async fn spend(&mut self, bytes: u64, rate: ByteSize) {
        let now = Instant::now();
        self.paid_until = self.paid_until.max(now) + Duration::from_secs_f64(bytes as f64 / rate.0 as f64);
        if self.paid_until - now >= SHORTEST_PAUSE {
            tokio::time::sleep_until(self.paid_until).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn many_small_spendings_take_as_long_as_one_large_one_even_after_a_rest() {
        let mut pace = Pace::new();
        tokio::time::sleep(Duration::from_secs(60)).await;
        let began = Instant::now();
        for _ in 0..2000 {
            pace.spend(1, ByteSize(1000)).await;
        }
        assert_eq!(began.elapsed().as_millis().div_ceil(10), 200);
    }
}
