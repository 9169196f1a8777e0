//! Loki's routes that read and delete, in the shapes that Grafana, Logs Drilldown and `logcli` depend on.

mod about;
mod delete;
mod detected;
mod encode;
mod index;
mod listing;
mod patterns;
mod query;
mod tail;

use std::time::Duration;

use axum::response::Response;
use axum::routing::get;
use logboom_model::{Result, TimeRange};

use crate::access::Routes;
use crate::request::Read;

/// How many entries a log query, or the history of a tail, has when it names no limit.
const DEFAULT_LIMIT: usize = 100;

const DEFAULT_SINCE: Duration = Duration::from_secs(3600);

/// An answer with no more entries, points or streams than this is encoded in place.
const INLINE_ITEMS: usize = 1000;

pub fn routes() -> Routes {
    Routes::new()
        .read("/loki/api/v1/query", get(query::instant).post(query::instant))
        .read("/loki/api/v1/query_range", get(query::range).post(query::range))
        .read("/loki/api/v1/label", get(listing::names).post(listing::names))
        .read("/loki/api/v1/labels", get(listing::names).post(listing::names))
        .read("/loki/api/v1/label/{name}/values", get(listing::values).post(listing::values))
        .read("/loki/api/v1/series", get(listing::series).post(listing::series))
        .read("/loki/api/v1/index/stats", get(index::stats).post(index::stats))
        .read("/loki/api/v1/index/volume", get(index::volume).post(index::volume))
        .read("/loki/api/v1/index/volume_range", get(index::volume_range).post(index::volume_range))
        .read("/loki/api/v1/detected_labels", get(detected::labels).post(detected::labels))
        .read("/loki/api/v1/detected_fields", get(detected::fields).post(detected::fields))
        .read("/loki/api/v1/detected_field/{name}/values", get(detected::values).post(detected::values))
        .read("/loki/api/v1/patterns", get(patterns::list).post(patterns::list))
        .read("/loki/api/v1/format_query", get(about::format_query).post(about::format_query))
        .read("/loki/api/v1/drilldown-limits", get(about::limits))
        .read("/loki/api/v1/status/buildinfo", get(about::build))
        .read("/loki/api/v1/tail", get(tail::open))
        .merge(delete::routes())
}

/// The request's time range, which ends now unless it says otherwise.
fn time_range(read: &Read, default_since: Duration) -> Result<TimeRange> {
    let now = read.node.host.now();
    read.params.range(now, now, Some(default_since))
}

/// Encodes an answer of so many `items`, off the async workers if it is large.
async fn respond(read: &Read, items: usize, encode: impl FnOnce() -> Response + Send + 'static) -> Response {
    if items <= INLINE_ITEMS { encode() } else { read.node.host.compute(encode).await }
}
