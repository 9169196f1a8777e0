//! Metric queries: feeds entries to an accumulator, and counts from the index wherever that gives the same answer.

use logboom_logql::{Accumulator, Budget, Grid, Partial, RangeQuery, Shortcut};
use logboom_model::{Direction, Metadata, Result, Run, ScanStats, TimeRange};

use super::Scan;
use super::queue::Sink;
use super::rows::{Need, Rows};
use super::search::Search;

struct MetricSink {
    range: TimeRange,
    accumulator: Accumulator,
    shortcut: Option<Shortcut>,
    found: Vec<usize>,
}

impl MetricSink {
    fn take_run(&mut self, run: &Run, search: &Search, rows: &mut Rows<'_>) -> Result<()> {
        self.accumulator.set_stream(&run.labels);
        let masked = rows.is_masked();

        let (shortcut, reads_metadata) = (
            self.shortcut,
            self.shortcut.is_none_or(|shortcut| shortcut.needs_metadata)
                && rows.may_have_metadata()
                && !self.accumulator.ignores_metadata(),
        );
        let all_alike =
            !masked && !reads_metadata && self.range.encloses(run.time) && self.accumulator.same_bucket(run.time);
        if shortcut.is_some() && all_alike && search.is_empty() {
            return self.accumulator.add_counted(run.time.start, run.rows.len() as u64, run.line_bytes);
        }

        let needs_lines = shortcut.is_none_or(|shortcut| shortcut.needs_bytes);
        if needs_lines || !search.is_empty() {
            rows.load(&[Need::Lines])?;
        }
        search.find(&rows.entries().lines, run.rows.clone(), &mut self.found);
        if self.found.is_empty() {
            return Ok(());
        }
        if all_alike && !needs_lines {
            return self.accumulator.add_counted(run.time.start, self.found.len() as u64, 0);
        }

        rows.load(&[Need::Timestamps])?;
        if masked {
            rows.load(&[Need::Ids])?;
            self.found.retain(|row| rows.counts(*row));
        }
        if reads_metadata {
            rows.load(&[Need::Metadata])?;
        }
        let entries = rows.entries();
        for &row in &self.found {
            let timestamp = entries.timestamps[row];
            if !self.range.contains(timestamp) {
                continue;
            }
            let line = if needs_lines { entries.lines.get(row) } else { &[] };
            let metadata = if reads_metadata { entries.metadata.get(row) } else { &[] };
            match shortcut {
                Some(_) if metadata.is_empty() => self.accumulator.add_counted(timestamp, 1, line.len() as u64)?,
                Some(_) => self.accumulator.add_counted_with(timestamp, 1, line.len() as u64, Metadata(metadata))?,
                None => self.accumulator.add(timestamp, line, Metadata(metadata))?,
            }
        }
        Ok(())
    }
}

impl Sink for MetricSink {
    fn range(&self) -> TimeRange {
        self.range
    }

    fn take(&mut self, runs: &[Run], search: &Search, rows: &mut Rows<'_>) -> Result<()> {
        runs.iter().try_for_each(|run| self.take_run(run, search, rows))
    }
}

/// Computes this node's share of one range aggregation.
pub async fn metric(scan: Scan, query: &RangeQuery, grid: &Grid, budget: Budget) -> Result<(Partial, ScanStats)> {
    let (range, log) = (scan.range, query.log());
    let sink = || MetricSink {
        range,
        accumulator: query.accumulator(grid, budget),
        shortcut: query.shortcut(),
        found: Vec::new(),
    };
    let (sinks, stats) =
        scan.run(vec![log.selector().clone()], Search::new(log.prefilter()), Direction::Forward, sink).await?;
    let mut total = Partial::default();
    sinks.into_iter().try_for_each(|sink| total.merge(sink.accumulator.finish(), budget))?;
    Ok((total, stats))
}
