//! What tenants use, over the whole cluster.

use std::collections::{BTreeMap, BTreeSet};

use axum::routing::get;
use logboom_logql::{Grid, Query, Selector};
use logboom_member::{Member, Scope};
use logboom_model::statistics::{Statistics, TOP_STREAMS, TenantStatistics, TopStream};
use logboom_model::{Labels, Result, TimeRange, Timestamp};

use crate::access::{Permit, Routes};
use crate::failure::Reply;
use crate::json;
use crate::node::Shared;

pub fn routes() -> Routes {
    Routes::new().read("/api/v1/statistics", get(of_one)).observe("/admin/v1/tenants", get(of_all))
}

async fn of_one(node: Shared, Permit { tenant, namespaces, .. }: Permit) -> Reply {
    let member = node.member()?;
    Ok(json::answer(&match namespaces.is_all() {
        true => member.statistics(Some(&tenant)).await,
        false => of_namespaces(member, Scope { tenant, namespaces, partial: false }).await?,
    }))
}

async fn of_all(node: Shared) -> Reply {
    Ok(json::answer(&node.member()?.statistics(None).await))
}

/// Members count by tenant. So a reader of some namespaces gets what its own queries can tell, by the lines' timestamps.
async fn of_namespaces(member: &Member, scope: Scope) -> Result<Statistics> {
    let (policy, now) = (member.policy(&scope.tenant), member.host().now());
    let active = TimeRange::new(now - policy.limits.active_window.0, Timestamp::MAX);
    let streams = member.querier().series(&scope, &[Selector::all()], active).await?.value;
    // Without this grouping, each value of structured metadata would make a series of its own.
    let names: BTreeSet<_> = streams.iter().flat_map(Labels::iter).map(|(name, _)| name).collect();
    let names = Vec::from_iter(names).join(", ");
    let rates = async |function: &str| -> Result<BTreeMap<Labels, f64>> {
        let query = logboom_logql::parse_trusted(&format!("sum by ({names}) ({function}({{}}[1m]))"))?;
        let Query::Metric(query) = query else { unreachable!("a sum is a metric query") };
        let series = member.querier().metric(&scope, &query, &Grid::instant(now)).await?.value;
        Ok(series.into_iter().map(|series| (series.labels, series.points[0].1)).collect())
    };
    let (bytes, lines) = (rates("bytes_rate").await?, rates("rate").await?);
    let top =
        |(labels, bytes): (&Labels, &f64)| TopStream::new(labels, *bytes, lines.get(labels).copied().unwrap_or(0.0));
    let mut busiest = Vec::from_iter(&bytes);
    busiest.sort_by(|(_, a), (_, b)| b.total_cmp(a));
    let statistics = TenantStatistics {
        tenant: scope.tenant.to_string(),
        bytes_per_second: bytes.values().fold(0.0, |sum, rate| sum + rate),
        lines_per_second: lines.values().fold(0.0, |sum, rate| sum + rate),
        active_streams: streams.len() as u64,
        top_streams: busiest.into_iter().take(TOP_STREAMS).map(top).collect(),
        retention: policy.retention.settings.clone(),
        limits: policy.limits.clone(),
        ..TenantStatistics::default()
    };
    Ok(Statistics { tenants: vec![statistics], missing: Vec::new() })
}
