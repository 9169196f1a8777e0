//! Which streams have an entry in a time range: exactly those, wherever the entries are kept.

use std::collections::BTreeSet;

use logboom_logql::{Budget, Selector};
use logboom_model::{Direction, Error, Labels, Result, Run, ScanStats, TimeRange};

use super::Scan;
use super::queue::Sink;
use super::rows::{Need, Rows};
use super::search::Search;

/// Distinct streams, within a budget.
#[derive(Debug)]
pub struct StreamSet {
    streams: BTreeSet<Labels>,
    bytes: usize,
    budget: Budget,
}

impl StreamSet {
    /// An empty set.
    pub fn new(budget: Budget) -> Self {
        Self { streams: BTreeSet::new(), bytes: 0, budget }
    }

    /// Adds a stream, or fails if that passes the budget.
    pub fn insert(&mut self, labels: Labels) -> Result<()> {
        let bytes = labels.memory_bytes();
        if self.streams.insert(labels) {
            self.bytes += bytes;
        }
        let limit = if self.streams.len() > self.budget.max_series {
            format!("more than {} streams match (limits.maxSeries)", self.budget.max_series)
        } else if self.bytes > self.budget.max_bytes {
            format!("the matching streams take more than {} bytes (limits.maxQueryMemory)", self.budget.max_bytes)
        } else {
            return Ok(());
        };
        Err(Error::invalid(format!("{limit}; narrow the selector or the time range")))
    }

    /// The streams, sorted.
    pub fn into_vec(self) -> Vec<Labels> {
        self.streams.into_iter().collect()
    }
}

struct SeriesSink {
    range: TimeRange,
    found: StreamSet,
}

impl Sink for SeriesSink {
    fn range(&self) -> TimeRange {
        self.range
    }

    // Masks of batches are ignored: a stream that is seen twice is still listed once.
    fn take(&mut self, runs: &[Run], _: &Search, rows: &mut Rows<'_>) -> Result<()> {
        for run in runs {
            if self.found.streams.contains(&run.labels) {
                continue;
            }
            if rows.has_erased() || (!self.range.contains(run.time.start) && !self.range.contains(run.time.last())) {
                rows.load(&[Need::Timestamps])?;
                let shows = |row: usize| self.range.contains(rows.timestamps()[row]) && !rows.is_erased(row);
                if !run.rows.clone().any(shows) {
                    continue;
                }
            }
            self.found.insert(run.labels.clone())?;
        }
        Ok(())
    }
}

/// Lists the streams that any of `selectors` takes.
pub async fn series(scan: Scan, selectors: Vec<Selector>, budget: Budget) -> Result<(Vec<Labels>, ScanStats)> {
    let range = scan.range;
    let sink = || SeriesSink { range, found: StreamSet::new(budget) };
    let (sinks, stats) = scan.run(selectors, Search::default(), Direction::Forward, sink).await?;
    let mut all = StreamSet::new(budget);
    sinks.into_iter().flat_map(|sink| sink.found.streams).try_for_each(|labels| all.insert(labels))?;
    Ok((all.into_vec(), stats))
}
