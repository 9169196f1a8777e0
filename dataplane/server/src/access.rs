//! Who may do what.
//!
//! A route exists only through [`Routes`], which makes it state its [`Need`]. Before its handler runs, the [`Gate`]
//! checks where the request comes from, finds its [`Caller`], and issues a [`Permit`] for one tenant and some or all
//! of its namespaces. Handlers learn the tenant from the permit alone.

mod caller;
mod gate;
mod reviews;
mod routes;

use axum::routing::get;

pub use caller::{Caller, Need, Permit};
pub use gate::{Connection, Gate, Protocol, check_tokens};
pub use routes::Routes;

use crate::failure::Reply;
use crate::json;
use crate::node::Shared;

pub fn routes() -> Routes {
    Routes::new().known("/api/v1/whoami", get(whoami)).observe("/admin/v1/tls", get(tls))
}

async fn whoami(node: Shared, permit: Permit) -> Reply {
    let Caller { name, scopes, tenants, .. } = &permit.caller;
    let namespaces = node.gate.readable(&permit.caller).await?;
    Ok(json::answer(&serde_json::json!({"name": name, "scopes": scopes, "tenants": tenants, "namespaces": namespaces})))
}

async fn tls(node: Shared) -> Reply {
    Ok(json::answer(&node.gate.certificates.report()?))
}
