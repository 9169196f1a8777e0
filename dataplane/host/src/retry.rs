//! The one retry policy. Only this module uses the `backoff` crate, which is no longer maintained.

use std::sync::Arc;
use std::time::Duration;

use backoff::backoff::Backoff;
use backoff::{ExponentialBackoff, ExponentialBackoffBuilder};
use logboom_model::settings::{Jitter, Retry};
use logboom_model::{Error, Result, Settings};
use prometheus_client::metrics::counter::Counter;
use tokio::time::Instant;

use crate::Watched;

/// The longest `Retry-After` that is honoured, so that one odd answer cannot stall a client for good.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(600);

/// Paces the tries of one operation. Get one from [`crate::Host::retrier`]. Dropping a wait cancels it.
#[derive(Debug)]
pub struct Retrier {
    policy: Retry,
    what: &'static str,
    counter: Counter,
    random: fastrand::Rng,
    growth: ExponentialBackoff,
    retries: u32,
    last_try: Instant,
    settings: Option<Arc<Watched<Settings>>>,
}

impl Retrier {
    pub(crate) fn new(policy: Retry, what: &'static str, counter: Counter, seed: u64) -> Self {
        // Jitter is applied here, from a seed, so that a simulation repeats.
        let growth = ExponentialBackoffBuilder::new()
            .with_initial_interval(policy.min.0)
            .with_max_interval(policy.max.0)
            .with_multiplier(policy.factor)
            .with_randomization_factor(0.0)
            .with_max_elapsed_time(None)
            .build();
        let random = fastrand::Rng::with_seed(seed);
        Self { policy, what, counter, random, growth, retries: 0, last_try: Instant::now(), settings: None }
    }

    /// Takes up the policy of `settings` whenever that changes.
    #[must_use]
    pub fn following(self, settings: Arc<Watched<Settings>>) -> Self {
        Self { settings: Some(settings), ..self }
    }

    /// Starts from the first pause again. Call it after a success.
    pub fn reset(&mut self) {
        self.retries = 0;
        self.growth.reset();
    }

    /// Pauses before another try, or gives `error` back if it cannot succeed or the limit is reached.
    pub async fn wait(&mut self, error: Error) -> Result<()> {
        self.refresh();
        if !error.code.is_retryable() || (self.policy.limit > 0 && self.retries >= self.policy.limit) {
            return Err(error);
        }
        self.persist(&error).await;
        Ok(())
    }

    /// Pauses before another try of a standing duty, which is never given up.
    pub async fn persist(&mut self, error: &Error) {
        tokio::time::sleep(self.pause_after(error)).await;
    }

    /// Counts and logs a retry, and returns its pause for a caller that does its own waiting.
    pub fn pause_after(&mut self, error: &Error) -> Duration {
        self.refresh();
        let pause = self.next_pause().max(error.retry_after.unwrap_or_default().min(MAX_RETRY_AFTER));
        self.retries = self.retries.saturating_add(1);
        self.last_try = Instant::now() + pause;
        self.counter.inc();
        tracing::warn!(operation = self.what, retry = self.retries, pause_ms = pause.as_millis() as u64, %error, "retrying");
        pause
    }

    fn refresh(&mut self) {
        if let Some(settings) = self.settings.clone().filter(|settings| settings.get().retry != self.policy) {
            *self = Self::new(settings.get().retry.clone(), self.what, self.counter.clone(), self.random.u64(..))
                .following(settings);
        }
        if self.last_try.elapsed() > self.policy.reset_after.0 {
            self.reset();
        }
    }

    fn next_pause(&mut self) -> Duration {
        let step = |at: u32| self.policy.steps.get(at as usize).or(self.policy.steps.last()).map(|step| step.0);
        let (pause, following) = step(self.retries).zip(step(self.retries.saturating_add(1))).unwrap_or_else(|| {
            let pause = self.growth.current_interval;
            self.growth.next_backoff();
            (pause, self.growth.current_interval)
        });
        let (low, high) = match self.policy.jitter {
            Jitter::None => (pause, pause),
            Jitter::Full => (Duration::ZERO, pause),
            // At the cap there is no next pause to spread towards, so the range lies below it.
            Jitter::Range if following <= pause => (pause / 2, pause),
            Jitter::Range => (pause, following),
        };
        low + (high - low).mul_f64(self.random.f64())
    }
}

#[cfg(test)]
mod tests {
    use logboom_model::{Timestamp, yaml};

    use super::*;
    use crate::Host;

    fn retrier(policy: &str) -> Retrier {
        Host::simulated(1, Timestamp(0)).retrier(&yaml::parse(policy).unwrap(), "test")
    }

    fn pauses(retrier: &mut Retrier, count: usize) -> Vec<u128> {
        (0..count).map(|_| retrier.pause_after(&Error::unavailable("away")).as_millis()).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn pauses_follow_the_policy() {
        for (policy, want) in [
            ("{min: 100ms, max: 500ms, jitter: none}", [100, 200, 400, 500, 500]),
            ("{min: 10ms, max: 1h, factor: 3, jitter: none}", [10, 30, 90, 270, 810]),
            ("{steps: [1s, 5ms, 2s], jitter: none}", [1000, 5, 2000, 2000, 2000]),
        ] {
            assert_eq!(pauses(&mut retrier(policy), 5), want, "{policy}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn jitter_spreads_over_its_whole_range_and_no_further() {
        for (jitter, ranges) in [("full", [0..=100, 0..=200, 0..=300]), ("range", [100..=200, 200..=300, 150..=300])] {
            let mut retrier = retrier(&format!("{{min: 100ms, max: 300ms, jitter: {jitter}}}"));
            let runs: Vec<_> = (0..200)
                .map(|_| {
                    retrier.reset();
                    pauses(&mut retrier, 3)
                })
                .collect();
            for (at, range) in ranges.into_iter().enumerate() {
                let seen = || runs.iter().map(|run| run[at]);
                assert!(seen().all(|pause| range.contains(&pause)), "{jitter} {at}");
                assert!(seen().min() < Some(range.start() + 20) && seen().max() > Some(range.end() - 20));
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn it_gives_up_at_the_limit_and_on_what_cannot_succeed() {
        let mut retrier = retrier("{limit: 2}");
        assert!(retrier.wait(Error::invalid("never")).await.is_err());
        for allowed in [true, true, false] {
            assert_eq!(retrier.wait(Error::unavailable("away")).await.is_ok(), allowed);
        }
        assert_eq!(retrier.counter.get(), 2);
    }

    #[tokio::test(start_paused = true)]
    async fn a_quiet_period_starts_the_pauses_again() {
        let mut retrier = retrier("{min: 1s, max: 1m, jitter: none, resetAfter: 10s}");
        assert_eq!(pauses(&mut retrier, 2), [1000, 2000]);
        tokio::time::sleep(Duration::from_secs(11)).await;
        assert_eq!(pauses(&mut retrier, 1), [4000], "the pause itself is not quiet time");
        tokio::time::sleep(Duration::from_secs(15)).await;
        assert_eq!(pauses(&mut retrier, 1), [1000]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_change_of_settings_reaches_a_retrier_that_is_in_use() {
        let settings = Arc::new(Watched::new(Settings::parse("retry: {steps: [1s], jitter: none}").unwrap()));
        let mut retrier = retrier("{}").following(settings.clone());
        assert_eq!(pauses(&mut retrier, 1), [1000]);
        settings.set(Settings::parse("retry: {steps: [7s], jitter: none}").unwrap());
        assert_eq!(pauses(&mut retrier, 1), [7000]);
    }

    #[tokio::test(start_paused = true)]
    async fn retry_after_lengthens_a_pause_within_reason() {
        for (asked, want) in [(Duration::from_secs(7), Duration::from_secs(7)), (Duration::MAX, MAX_RETRY_AFTER)] {
            let error = Error { retry_after: Some(asked), ..Error::busy("full") };
            assert_eq!(retrier("{}").pause_after(&error), want);
        }
    }
}
