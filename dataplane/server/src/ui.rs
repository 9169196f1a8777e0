//! The web UI: its files, and the routes that only it needs. Its searches and streams use the public API.

mod agents;
mod files;
mod nodes;
mod proxy;
mod services;

use std::time::Instant;

use axum::routing::{get, post};
use logboom_model::agent::CHECK_IN_PATH;

use crate::access::Routes;
pub use proxy::Relayed;
use proxy::forward;

/// What the UI's routes keep between requests.
pub struct Memory {
    started: Instant,
    agents: agents::Register,
}

impl Memory {
    pub fn new() -> Self {
        Self { started: Instant::now(), agents: agents::Register::default() }
    }
}

pub fn routes() -> Routes {
    Routes::new()
        .open("/ui", get(files::redirect))
        .open("/ui/", get(files::page))
        .open("/ui/{page}", get(files::page))
        .open("/ui/assets/{*path}", get(files::asset))
        .observe("/ring", get(nodes::ring))
        .observe("/services", get(services::list))
        .observe(nodes::ANALYTICS_PATH, get(nodes::analytics))
        .observe("/ui/api/v1/cluster/nodes", get(nodes::all))
        .observe("/ui/api/v1/cluster/nodes/self/details", get(nodes::details))
        .observe("/ui/api/v1/scraping", get(agents::all))
        .observe(agents::LOCAL_PATH, get(agents::local))
        .write(CHECK_IN_PATH, post(agents::check_in))
        .known("/ui/api/v1/proxy/{node}/{*path}", get(forward).post(forward).put(forward).delete(forward))
}
