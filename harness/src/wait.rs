//! Waiting on a condition, with a deadline.

use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::time::{Instant, sleep, timeout_at};

/// How long anything that should happen soon may take on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(25);

/// Repeats `attempt` until it succeeds, for [`PATIENCE`] at most. A failure names `what` and the last error.
pub async fn wait_for<T, F: Future<Output = Result<T>>>(what: &str, attempt: impl FnMut() -> F) -> Result<T> {
    wait_within(PATIENCE, what, attempt).await
}

/// [`wait_for`], with another limit.
pub async fn wait_within<T, F: Future<Output = Result<T>>>(
    limit: Duration,
    what: &str,
    mut attempt: impl FnMut() -> F,
) -> Result<T> {
    let deadline = Instant::now() + limit;
    let mut last = anyhow!("the first attempt never ended");
    while Instant::now() < deadline {
        match timeout_at(deadline, attempt()).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => last = error,
            Err(_) => break,
        }
        sleep(POLL_INTERVAL).await;
    }
    Err(last.context(format!("waited {limit:?} for {what}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_wait_that_runs_out_names_its_purpose_and_the_last_error() {
        let error = wait_for("rain", || async { Err::<(), _>(anyhow!("dry")) }).await.unwrap_err();
        assert_eq!(format!("{error:#}"), "waited 60s for rain: dry");
    }

    #[tokio::test(start_paused = true)]
    async fn an_attempt_that_hangs_does_not_hang_the_wait() {
        assert!(wait_for("rain", std::future::pending::<Result<()>>).await.is_err());
    }
}
