//! Lets one operator act at a time, through a Lease.
//!
//! Every write names the version that it read, so two candidates cannot both win. No clocks are compared: a lease has
//! lapsed when a candidate has seen it unchanged for its duration, and a holder that cannot renew stops before then.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{self as coordination, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client};
use logboom_host::Retrier;
use logboom_model::{Error, Result};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::failure;
use crate::manifests::names::OPERATOR;

/// How long others wait for a holder that has gone quiet.
const DURATION: Duration = Duration::from_secs(30);
/// How long a holder acts without a renewal. The rest of [`DURATION`] is for its requests in flight.
const TENURE: Duration = Duration::from_secs(20);
/// The pause between renewals, and between a candidate's looks.
const INTERVAL: Duration = Duration::from_secs(4);
/// The longest that one read and write of the lease may take.
const TIMEOUT: Duration = Duration::from_secs(8);

pub(super) struct Lease {
    api: Api<coordination::Lease>,
    identity: String,
}

impl Lease {
    pub fn new(client: Client, identity: String) -> Self {
        Self { api: Api::default_namespaced(client), identity }
    }

    /// Completes once this process holds the lease.
    pub async fn acquire(&self, mut retrier: Retrier) {
        let mut vigil = Vigil::default();
        loop {
            match self.write_if(Some(&self.identity), |lease| vigil.may_take(lease, &self.identity)).await {
                Ok(true) => return,
                Ok(false) => sleep(INTERVAL).await,
                Err(error) => retrier.persist(&error).await,
            }
        }
    }

    /// Renews the lease, and completes as soon as this process can no longer be sure that it holds it.
    pub async fn keep(&self) {
        let mut until = Instant::now() + TENURE;
        let renew = async || {
            sleep(INTERVAL).await;
            (Instant::now(), self.write_if(Some(&self.identity), |lease| self.holds(lease)).await)
        };
        loop {
            match timeout_at(until, renew()).await {
                Ok((asked, Ok(true))) => until = asked + TENURE,
                Ok((_, Err(error))) => tracing::warn!(%error, "cannot renew the lease"),
                Ok((_, Ok(false))) | Err(_) => return,
            }
        }
    }

    /// Gives the lease up if it is held, so that the next operator need not wait for it to lapse.
    pub async fn release(&self) {
        if let Err(error) = self.write_if(None, |lease| self.holds(lease)).await {
            tracing::warn!(%error, "cannot release the lease");
        }
    }

    fn holds(&self, lease: &LeaseSpec) -> bool {
        lease.holder_identity.as_ref() == Some(&self.identity)
    }

    /// Makes `holder` the holder if `allowed` says so of the lease as it is. Returns whether it did.
    async fn write_if(&self, holder: Option<&String>, allowed: impl FnOnce(&LeaseSpec) -> bool) -> Result<bool> {
        let exchange = async {
            let mut lease = self.api.get_opt(OPERATOR).await?.unwrap_or_default();
            if !allowed(&lease.spec.take().unwrap_or_default()) {
                return Ok(false);
            }
            lease.metadata.name = Some(OPERATOR.into());
            lease.spec = Some(LeaseSpec {
                holder_identity: holder.cloned(),
                lease_duration_seconds: Some(DURATION.as_secs() as i32),
                renew_time: Some(MicroTime(Timestamp::now())),
                ..LeaseSpec::default()
            });
            match lease.metadata.resource_version {
                Some(_) => self.api.replace(OPERATOR, &PostParams::default(), &lease).await.map(|_| true),
                None => self.api.create(&PostParams::default(), &lease).await.map(|_| true),
            }
        };
        let outcome =
            timeout(TIMEOUT, exchange).await.map_err(|_| Error::unavailable("the API server does not answer"))?;
        outcome.map_err(|error| failure("write the lease", error))
    }
}

/// A candidate's memory of the lease, and since when it has been so.
#[derive(Default)]
struct Vigil(Option<(LeaseSpec, Instant)>);

impl Vigil {
    fn may_take(&mut self, lease: &LeaseSpec, identity: &str) -> bool {
        self.0.take_if(|(seen, _)| seen != lease);
        let (_, since) = self.0.get_or_insert_with(|| (lease.clone(), Instant::now()));
        lease.holder_identity.as_ref().is_none_or(|holder| holder == identity) || since.elapsed() >= DURATION
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn held_by(holder: Option<&str>, renewed: i64) -> LeaseSpec {
        let renew_time = Some(MicroTime(Timestamp::from_second(renewed).unwrap()));
        LeaseSpec { holder_identity: holder.map(String::from), renew_time, ..LeaseSpec::default() }
    }

    #[tokio::test(start_paused = true)]
    async fn a_lease_is_taken_when_it_is_free_our_own_or_seen_to_lapse() {
        let mut vigil = Vigil::default();
        for (case, wait, lease, want) in [
            ("released", 0, held_by(None, 0), true),
            ("held by this pod before it restarted", 0, held_by(Some("me"), 0), true),
            ("held by one whose clock is decades behind", 0, held_by(Some("other"), 0), false),
            ("renewed", 29, held_by(Some("other"), 1), false),
            ("nearly lapsed", 29, held_by(Some("other"), 1), false),
            ("lapsed", 1, held_by(Some("other"), 1), true),
        ] {
            sleep(Duration::from_secs(wait)).await;
            assert_eq!(vigil.may_take(&lease, "me"), want, "{case}");
        }
    }
}
