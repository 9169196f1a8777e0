//! Tells the cluster now and then what this agent is collecting, for the UI. Nothing depends on that succeeding.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use logboom_host::Watched;
use logboom_model::Timestamp;
use logboom_model::agent::{CHECK_IN_INTERVAL, CheckIn, MAX_CHECK_IN_SIZE};

use crate::agent::Context;
use crate::supervisor::Standing;

/// Lets a new agent find its targets first.
const FIRST_PAUSE: Duration = Duration::from_secs(2);

/// The targets that are listed. All are counted.
const MAX_TARGETS: usize = 400;

pub(crate) async fn run(context: Arc<Context>, standing: Arc<Watched<Standing>>) {
    let life = context.client.fresh_key();
    tokio::time::sleep(FIRST_PAUSE).await;
    loop {
        let body = encode(describe(&standing.get(), &context.name, &life, context.host.now()));
        if let Err(error) = context.client.check_in(body.into()).await {
            tracing::debug!(%error, "cannot check in");
        }
        tokio::time::sleep(CHECK_IN_INTERVAL).await;
    }
}

fn describe(standing: &Standing, name: &str, life: &str, now: Timestamp) -> CheckIn {
    let mut targets: Vec<_> = standing.targets.iter().collect();
    if targets.len() > MAX_TARGETS {
        targets.sort_by_cached_key(|target| Reverse((target.error().is_some(), target.lag(now))));
    }
    CheckIn {
        life: life.into(),
        version: env!("CARGO_PKG_VERSION").into(),
        sent: now.to_string(),
        status: standing.report(name),
        targets: targets.iter().take(MAX_TARGETS).map(|target| target.report(now)).collect(),
    }
}

/// Lists fewer targets until it fits.
fn encode(mut check_in: CheckIn) -> Vec<u8> {
    loop {
        let body = serde_json::to_vec(&check_in).expect("its keys are text");
        if body.len() <= MAX_CHECK_IN_SIZE.as_usize() || check_in.targets.is_empty() {
            return body;
        }
        check_in.targets.truncate(check_in.targets.len() / 2);
    }
}

#[cfg(test)]
mod tests {
    use logboom_model::agent::TargetReport;

    use super::*;

    #[test]
    fn targets_with_long_errors_are_left_out_until_the_rest_fit() {
        let target = TargetReport { error: Some("e".repeat(2000)), ..TargetReport::default() };
        let body = encode(CheckIn { targets: vec![target; MAX_TARGETS], ..CheckIn::default() });
        assert_eq!(serde_json::from_slice::<CheckIn>(&body).unwrap().targets.len(), MAX_TARGETS / 4);
    }
}
