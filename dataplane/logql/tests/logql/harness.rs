//! Runs queries on entries in memory, and writes results as short texts that fit a table.

use std::time::Duration;

use logboom_logql::{Budget, Grid, LogQuery, MetricQuery, Output, Query, Series, parse};
use logboom_model::{Labels, MetadataBuf, Result, Timestamp};

pub const AMPLE: Budget = Budget { max_series: 10_000, max_bytes: 64 << 20 };
pub const SECOND: i64 = 1_000_000_000;

/// Reads `a=1 b=2`.
pub fn labels(text: &str) -> Labels {
    text.split_whitespace().map(|pair| pair.split_once('=').expect("a pair has an =")).collect()
}

pub fn metadata(labels: &Labels) -> MetadataBuf {
    let mut buffer = MetadataBuf::default();
    labels.iter().for_each(|(name, value)| buffer.set(name, value));
    buffer
}

/// Writes `a=1 b=2`.
pub fn show(labels: &Labels) -> String {
    labels.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ")
}

#[derive(Debug, Clone)]
pub struct Entry {
    pub time: Timestamp,
    pub stream: Labels,
    pub metadata: Labels,
    pub line: Vec<u8>,
}

pub fn entry(second: i64, stream: &str, line: &str) -> Entry {
    Entry { time: Timestamp(second * SECOND), stream: labels(stream), metadata: Labels::default(), line: line.into() }
}

pub fn metric(text: &str) -> MetricQuery {
    match parse(text) {
        Ok(Query::Metric(query)) => query,
        other => panic!("{text} is not a metric query: {other:?}"),
    }
}

/// In seconds.
pub fn grid(start: i64, end: i64, step: u64) -> Grid {
    Grid::new(Timestamp(start * SECOND), Timestamp(end * SECOND), Duration::from_secs(step)).expect("a valid grid")
}

pub fn evaluate(query: &MetricQuery, grid: &Grid, entries: &[Entry], budget: Budget) -> Result<Vec<Series>> {
    let mut partials = Vec::new();
    for range in query.ranges() {
        let mut accumulator = range.accumulator(grid, budget);
        for entry in entries.iter().filter(|entry| range.log().selector().matches(&entry.stream)) {
            accumulator.set_stream(&entry.stream);
            accumulator.add(entry.time, &entry.line, metadata(&entry.metadata).as_metadata())?;
        }
        partials.push(accumulator.finish());
    }
    query.evaluate(grid, partials, budget)
}

/// Writes `{a=1} 10:2 20:3; {a=2} 10:1`, without the seconds if the grid is an instant; or else the error.
pub fn answer(query: &str, grid: &Grid, entries: &[Entry]) -> String {
    let point = |(time, value): &(Timestamp, f64)| {
        let value = (value * 1e6).round() / 1e6;
        if grid.start == grid.end { format!(" {value}") } else { format!(" {}:{value}", time.0 / SECOND) }
    };
    let series = |it: &Series| format!("{{{}}}{}", show(&it.labels), it.points.iter().map(point).collect::<String>());
    match evaluate(&metric(query), grid, entries, AMPLE) {
        Ok(result) => result.iter().map(series).collect::<Vec<_>>().join("; "),
        Err(error) => error.message,
    }
}

/// 2025-06-15T15:06:40.25Z.
const ENTRY_TIME: Timestamp = Timestamp(1_750_000_000_250_000_000);

/// Runs a pipeline on a line of the stream `app=shop`.
pub fn process(pipeline: &str, line: impl AsRef<[u8]>, pairs: &str) -> Option<Output> {
    let query = LogQuery::parse(&format!(r#"{{app="shop"}} {pipeline}"#));
    let mut runner = query.unwrap_or_else(|error| panic!("{pipeline}: {error}")).runner();
    runner.set_stream(&labels("app=shop"));
    runner.process(ENTRY_TIME, line.as_ref(), metadata(&labels(pairs)).as_metadata())
}

/// The labels that a pipeline adds to a line, without the wording of an error.
pub fn parsed(pipeline: &str, line: impl AsRef<[u8]>) -> String {
    process(&format!("{pipeline} | drop __error_details__"), line, "").map_or("rejected".into(), |it| show(&it.parsed))
}
