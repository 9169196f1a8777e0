//! The routes that read no logs: `format_query`, `status/buildinfo` and `drilldown-limits`.

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use logboom_member::{LEVEL_FIELDS, SERVICE_LABELS};
use logboom_model::Period;
use serde_json::json;

use super::encode;
use crate::pages::Effort;
use crate::request::Read;

/// The release of Loki whose API this is. Clients choose their features by it.
const LOKI_VERSION: &str = "3.5.0";

/// `/loki/api/v1/format_query`
pub async fn format_query(read: Read) -> Response {
    let (status, body) = match logboom_logql::parse(read.params.get("query").unwrap_or_default()) {
        Ok(query) => (StatusCode::OK, json!({"status": "success", "data": query.to_string()})),
        Err(error) => (StatusCode::BAD_REQUEST, json!({"status": "invalid-query", "error": error.to_string()})),
    };
    (status, encode::bare(&Effort::default(), &body)).into_response()
}

/// `/loki/api/v1/status/buildinfo`
pub async fn build() -> Response {
    let revision = concat!("logboom-", env!("CARGO_PKG_VERSION"));
    let body = json!({
        "version": LOKI_VERSION, "revision": revision, "branch": "", "buildUser": "", "buildDate": "", "goVersion": "",
    });
    encode::bare(&Effort::default(), &body)
}

/// `/loki/api/v1/drilldown-limits`. A limit that Logboom does not have is left out.
pub async fn limits(read: Read) -> Response {
    let (settings, policy) = (read.member.settings(), read.member.policy(&read.scope.tenant));
    let (allowed, retention) = (&policy.limits, &policy.retention.settings);
    let limits = json!({
        "volume_enabled": true,
        "volume_max_series": allowed.max_series,
        "max_query_series": allowed.max_series,
        "discover_log_levels": settings.discovery.level,
        "log_level_fields": LEVEL_FIELDS,
        "discover_service_name": if settings.discovery.service_name { &SERVICE_LABELS[..] } else { &[] },
        "metric_aggregation_enabled": false,
        "pattern_persistence_enabled": false,
        "query_timeout": allowed.query_timeout,
        "max_query_length": allowed.max_query_range,
        "retention_period": retention.period.unwrap_or(Period::secs(0)),
    });
    let body = json!({"limits": limits, "pattern_ingester_enabled": true, "version": LOKI_VERSION});
    encode::bare(&Effort::default(), &body)
}
