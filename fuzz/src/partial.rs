//! A member's share of a metric query, merged and evaluated. The first byte picks the query.

use std::sync::LazyLock;

use logboom_logql::{MetricQuery, Partial, Query, parse};
use logboom_model::codec::Wire;

use crate::logql::accumulate;
use crate::samples::{self, BUDGET};

static QUERIES: LazyLock<Vec<MetricQuery>> = LazyLock::new(|| {
    let unwrapped =
        ["sum_over_time(", "stddev_over_time(", "last_over_time(", "rate_counter(", "quantile_over_time(0.5,"].map(
            |function| {
                format!(r#"{function} {{app="cart"}} | logfmt | status != "" | unwrap status | __error__="" [2m])"#)
            },
        );
    let counted = r#"sum by (app) (count_over_time({app="cart"}[90s]))"#.to_owned();
    let metric = |text: String| match parse(&text) {
        Ok(Query::Metric(query)) => query,
        other => panic!("{text}: {other:?}"),
    };
    unwrapped.into_iter().chain([counted]).map(metric).collect()
});

fn own_share(query: &MetricQuery) -> Partial {
    accumulate(&query.ranges()[0], b"status=7").expect("the samples are valid")
}

pub fn seeds() -> Vec<Vec<u8>> {
    (0..).zip(QUERIES.iter()).map(|(index, query)| [vec![index], own_share(query).to_wire()].concat()).collect()
}

pub fn check(bytes: &[u8]) -> Option<()> {
    let (&index, bytes) = bytes.split_first()?;
    let query = QUERIES.get(usize::from(index))?;
    let alone = Partial::from_wire(bytes).ok()?;
    let mut merged = own_share(query);
    let merged = merged.merge(alone.clone(), BUDGET).map(|()| merged);
    query.evaluate(&samples::grid(), vec![alone], BUDGET).ok()?;
    query.evaluate(&samples::grid(), vec![merged.ok()?], BUDGET).ok().map(drop)
}
