//! The limits that need a memory of earlier pushes, and the statistics of what tenants use.
//!
//! Any member may receive any tenant's push, but a tenant's rate, its active streams and its elected replicas are
//! facts of the whole cluster. So each tenant has a *warden*: the first healthy ingester in its placement. A member
//! decides from its own *account* of the tenant, and reports to the warden in the background, which brings the account
//! up to date. A push waits for the warden only if it has a new stream close to a limit, or a replica whose election
//! the account does not know.
//!
//! None of this is on disk. A new warden learns from the next pushes, and until then is too generous.

mod account;
mod allowance;
mod consult;
mod election;
mod intake;
mod meter;
mod metrics;
mod queried;
mod statistics;
mod streams;
mod tenancy;
mod warden;

pub use intake::{Intake, Stored};
pub use queried::{Queried, Sketch};
pub use tenancy::Tenancy;

#[allow(clippy::all, reason = "generated")]
mod proto {
    tonic::include_proto!("logboom.tenants.v1");
}
