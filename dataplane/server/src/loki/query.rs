//! `query` and `query_range`. Their answers are built whole, within `limits.maxQueryMemory`.

use std::time::{Duration, Instant};

use axum::response::Response;
use logboom_logql::{Grid, LogQuery, Query};
use logboom_member::Paging;
use logboom_model::{Code, Direction, Error, Result, Row, TimeRange, Timestamp};

use super::encode::{self, Found, Shape};
use super::{DEFAULT_LIMIT, DEFAULT_SINCE, respond, time_range};
use crate::failure::Reply;
use crate::pages::{Effort, Pages};
use crate::params::Params;
use crate::request::Read;

/// Without a step, a range has about this many points.
const DEFAULT_POINTS: u64 = 250;

/// `/loki/api/v1/query`
pub async fn instant(read: Read) -> Reply {
    let began = Instant::now();
    let Query::Metric(query) = logboom_logql::parse(read.params.required("query")?)? else {
        return Err(Error::invalid("a log query needs a range of time: send it to /loki/api/v1/query_range").into());
    };
    let time = read.params.time("time")?.unwrap_or_else(|| read.node.host.now());
    let mut effort = Effort::default();
    let series = effort.take(read.member.querier().metric(&read.scope, &query, &Grid::instant(time)).await?);
    let found = match series.first().and_then(|series| series.points.first()) {
        Some(&(time, value)) if query.is_scalar() => Found::Scalar(time, value),
        _ => Found::Vector(series),
    };
    Ok(answer(&read, found, effort, began).await)
}

/// `/loki/api/v1/query_range`
pub async fn range(read: Read) -> Reply {
    let began = Instant::now();
    let params = &read.params;
    let query = logboom_logql::parse(params.required("query")?)?;
    let range = time_range(&read, DEFAULT_SINCE)?;
    let step = step(params, range)?;
    let limit = params.count("limit", 1)?.unwrap_or(DEFAULT_LIMIT);
    let direction = params.direction()?.unwrap_or(Direction::Backward);
    let (found, effort) = match query {
        Query::Log(query) => {
            let entries = entries(&read, query, Paging { range, direction, limit, after: None });
            let (rows, effort) = within_timeout(&read, entries).await?;
            (Found::Streams(rows, Shape::asked_by(&read.headers)), effort)
        }
        Query::Metric(query) => {
            let TimeRange { start, end } = align(range, step);
            let mut effort = Effort::default();
            let series =
                effort.take(read.member.querier().metric(&read.scope, &query, &Grid::new(start, end, step)?).await?);
            (Found::Matrix(series), effort)
        }
    };
    Ok(answer(&read, found, effort, began).await)
}

/// The parameter `step`, or one that suits `range`.
pub fn step(params: &Params, range: TimeRange) -> Result<Duration> {
    match params.duration("step")? {
        Some(Duration::ZERO) => Err(Error::invalid("parameter step must be above 0")),
        Some(step) => Ok(step),
        None => Ok(Duration::from_secs((range.end.since(range.start).as_secs() / DEFAULT_POINTS).max(1))),
    }
}

/// Holds work that makes several queries to the timeout of one.
pub async fn within_timeout<T>(read: &Read, work: impl Future<Output = Result<T>>) -> Result<T> {
    let timeout = read.member.settings().limits.query_timeout;
    let late = |_| Error::new(Code::Timeout, format!("the query ran longer than limits.queryTimeout ({timeout})"));
    tokio::time::timeout(timeout.0, work).await.map_err(late)?
}

/// Widens a range to multiples of `step`, so that the points of a chart stay put when it is refreshed.
pub fn align(range: TimeRange, step: Duration) -> TimeRange {
    let step = i64::try_from(step.as_nanos()).unwrap_or(i64::MAX);
    let start = range.start.0.saturating_sub(range.start.0.rem_euclid(step));
    let end = range.end.0.saturating_add((step - range.end.0.rem_euclid(step)) % step);
    TimeRange::new(Timestamp(start), Timestamp(end))
}

/// Reads up to the limit. With the parameter `interval`, entries closer than that to the last one kept are skipped.
pub async fn entries(read: &Read, query: LogQuery, mut paging: Paging) -> Result<(Vec<Row>, Effort)> {
    let interval = read.params.duration("interval")?.unwrap_or_default().as_nanos();
    let max_memory = read.member.settings().limits.max_query_memory;
    let limit = paging.limit;
    if interval > 0 {
        paging.limit = usize::MAX;
    }
    let (mut pages, mut rows, mut memory) = (Pages::new(query, paging), Vec::<Row>::new(), 0);
    while rows.len() < limit
        && let Some(page) = pages.next(read).await?
    {
        for row in page {
            let distance = rows.last().map(|last| last.position.timestamp.0.abs_diff(row.position.timestamp.0));
            if rows.len() < limit && distance.is_none_or(|distance| u128::from(distance) >= interval) {
                memory += row.memory_bytes();
                rows.push(row);
            }
        }
        if memory > max_memory.as_usize() {
            let remedy = "lower the limit, or use /api/v1/query, which has none";
            return Err(Error::invalid(format!("the answer passes limits.maxQueryMemory ({max_memory}); {remedy}")));
        }
    }
    Ok((rows, pages.effort))
}

pub async fn answer(read: &Read, found: Found, effort: Effort, began: Instant) -> Response {
    let items = match &found {
        Found::Streams(rows, _) => rows.len(),
        Found::Matrix(all) | Found::Vector(all) => all.iter().map(|series| series.points.len()).sum(),
        Found::Scalar(..) => 1,
    };
    respond(read, items, move || encode::result(&found, &effort, began.elapsed())).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_widens_to_multiples_of_the_step() {
        let range = |start, end| TimeRange::new(Timestamp(start), Timestamp(end));
        for (asked, want) in [
            (range(11, 29), range(10, 30)),
            (range(20, 20), range(20, 20)),
            (range(-11, -1), range(-20, 0)),
            (TimeRange::ALL, TimeRange::ALL),
        ] {
            assert_eq!(align(asked, Duration::from_nanos(10)), want);
        }
    }
}
