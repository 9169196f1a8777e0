//! Metric queries: feeds an accumulator, in the cheapest way that gives the same answer as feeding it every line.
//!
//! From cheap to dear: the index or the minutes have the count; the rows are counted by time and metadata; the pipeline runs once for
//! each class of rows; it runs on each line.

use std::ops::Range;

use logboom_logql::{Accumulator, Budget, Grid, Partial, Projection, RangeQuery, Shortcut, Verdict};
use logboom_model::{Direction, Metadata, Result, Run, ScanStats, TimeRange, Timestamp};

use super::Scan;
use super::queue::Sink;
use super::rows::{Need, Rows, by_run};
use super::search::Search;
use super::verdicts::Verdicts;

struct MetricSink {
    range: TimeRange,
    accumulator: Accumulator,
    shortcut: Option<Shortcut>,
    projection: Option<Projection>,
    found: Vec<usize>,
    verdicts: Verdicts<Verdict>,
    /// Entries and their bytes, by the id of their metadata. All are 0 between buckets.
    tallies: Vec<(u64, u64)>,
}

impl MetricSink {
    /// Begins a run, and says whether its rows' metadata must be read.
    fn enter(&mut self, run: &Run, rows: &mut Rows<'_>) -> Result<bool> {
        self.accumulator.set_stream(&run.labels);
        Ok(!self.accumulator.ignores_metadata() && rows.has_metadata(|name| self.accumulator.needs(name))?)
    }

    /// Whether an entry counts the same at every moment of `time`.
    #[inline]
    fn is_timeless(&mut self, time: TimeRange) -> bool {
        self.range.encloses(time) && self.accumulator.moments_like(time.start).encloses(time)
    }

    /// Counts all rows of a run from the index or from its minutes, if that can be done.
    fn count_whole(&mut self, run: &Run, rows: &mut Rows<'_>) -> Result<bool> {
        if self.enter(run, rows)? {
            return Ok(false);
        }
        if self.is_timeless(run.time) {
            self.accumulator.add_counted(run.time.start, run.rows.len() as u64, run.line_bytes, Metadata::default())?;
            return Ok(true);
        }
        let (minutes, mut row) = (self.timeless_minutes(run, rows)?, run.rows.start);
        for minute in &rows.minutes()[minutes.clone()] {
            let count = minute.end - std::mem::replace(&mut row, minute.end);
            self.accumulator.add_counted(minute.time.start, count as u64, minute.line_bytes, Metadata::default())?;
        }
        Ok(!minutes.is_empty())
    }

    /// The places of a run's minutes, if they are known and no window starts or ends within one.
    fn timeless_minutes(&mut self, run: &Run, rows: &mut Rows<'_>) -> Result<Range<usize>> {
        rows.load(&[Need::Minutes])?;
        let place = |row: usize| rows.minutes().partition_point(|minute| minute.end <= row);
        let places = place(run.rows.start)..place(run.rows.end);
        Ok(if rows.minutes()[places.clone()].iter().all(|minute| self.is_timeless(minute.time)) {
            places
        } else {
            0..0
        })
    }

    fn count(&mut self, run: &Run, mut found: &[usize], needs_bytes: bool, rows: &mut Rows<'_>) -> Result<()> {
        let by_metadata = self.enter(run, rows)?;
        rows.load(if by_metadata { &[Need::Metadata] } else { &[] })?;
        rows.load(if needs_bytes { &[Need::Lengths] } else { &[] })?;
        if self.is_timeless(run.time) {
            return self.count_bucket(run.time.start, found, by_metadata, needs_bytes, rows);
        }
        let minutes = self.timeless_minutes(run, rows)?;
        for minute in &rows.minutes()[minutes] {
            let (own, later) = found.split_at(found.partition_point(|row| *row < minute.end));
            self.count_bucket(minute.time.start, own, by_metadata, needs_bytes, rows)?;
            found = later;
        }
        while let [first, others @ ..] = found {
            rows.load(&[Need::Timestamps])?;
            let time = rows.timestamps()[*first];
            if !self.range.contains(time) {
                found = others;
                continue;
            }
            let moments = self.accumulator.moments_like(time).intersection(self.range);
            let alike = 1 + others.iter().take_while(|row| moments.contains(rows.timestamps()[**row])).count();
            self.count_bucket(time, &found[..alike], by_metadata, needs_bytes, rows)?;
            found = &found[alike..];
        }
        Ok(())
    }

    #[inline]
    fn count_bucket(
        &mut self,
        time: Timestamp,
        found: &[usize],
        by_metadata: bool,
        needs_bytes: bool,
        rows: &Rows<'_>,
    ) -> Result<()> {
        let length = |row: &usize| if needs_bytes { rows.lengths()[*row] } else { 0 };
        if !by_metadata {
            let bytes = if needs_bytes { found.iter().map(length).sum() } else { 0 };
            return self.accumulator.add_counted(time, found.len() as u64, bytes, Metadata::default());
        }
        let ids = rows.metadata_ids();
        self.tallies.resize(self.tallies.len().max(ids.len()), (0, 0));
        for row in found {
            let (entries, bytes) = &mut self.tallies[ids[*row] as usize];
            (*entries, *bytes) = (*entries + 1, *bytes + length(row));
        }
        let mut left = found.len() as u64;
        for id in found.iter().map(|row| ids[*row]) {
            let (entries, bytes) = std::mem::take(&mut self.tallies[id as usize]);
            if entries > 0 {
                self.accumulator.add_counted(time, entries, bytes, rows.metadata(id))?;
                left -= entries;
            }
            if left == 0 {
                break;
            }
        }
        Ok(())
    }

    fn add_classes(&mut self, run: &Run, mut found: &[usize], rows: &mut Rows<'_>) -> Result<()> {
        if self.accumulator.set_stream(&run.labels) {
            self.verdicts.forget();
        }
        let is_timeless = self.is_timeless(run.time);
        if is_timeless && !self.accumulator.counts_at(run.time.start) {
            return Ok(());
        }
        let needs_time = !is_timeless || self.accumulator.takes_samples();
        rows.load(if needs_time { &[Need::Timestamps] } else { &[] })?;
        while let Some(row) = self.verdicts.next_open(&mut found, rows) {
            let time = if needs_time { rows.timestamps()[row] } else { run.time.start };
            if !(is_timeless || self.range.contains(time) && self.accumulator.counts_at(time)) {
                continue;
            }
            if let Some(verdict) =
                self.verdicts.on(row, rows, |line, metadata| self.accumulator.judge(line, metadata))?
            {
                self.accumulator.add_judged(time, verdict)?;
            }
        }
        Ok(())
    }

    fn add_lines(&mut self, run: &Run, found: &[usize], rows: &mut Rows<'_>) -> Result<()> {
        let by_metadata = self.enter(run, rows)?;
        rows.load(if by_metadata { &[Need::Metadata] } else { &[] })?;
        rows.load(&[Need::Timestamps, Need::Lines])?;
        for &row in found {
            let timestamp = rows.timestamps()[row];
            if self.range.contains(timestamp) {
                let (line, metadata) = rows.entry(row)?;
                self.accumulator.add(timestamp, line, metadata)?;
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
        let (mut found, mut uncounted, mut runs) = (std::mem::take(&mut self.found), Vec::new(), runs);
        if self.shortcut.is_some() && search.is_empty() && !rows.is_masked() {
            for run in runs {
                if !self.count_whole(run, rows)? {
                    uncounted.push(run.clone());
                }
            }
            runs = &uncounted;
        }
        rows.find(search, runs, &mut found)?;
        rows.unmask(&mut found)?;
        let classified = match &self.projection {
            Some(projection) if !found.is_empty() => rows.classify(projection, &found)?,
            _ => false,
        };
        self.verdicts.forget();
        for (run, found) in by_run(runs, &found) {
            match self.shortcut {
                Some(shortcut) => self.count(run, found, shortcut.needs_bytes, rows)?,
                None if classified => self.add_classes(run, found, rows)?,
                None => self.add_lines(run, found, rows)?,
            }
        }
        self.found = found;
        Ok(())
    }
}

/// Computes this node's share of one range aggregation.
pub async fn metric(scan: Scan, query: &RangeQuery, grid: &Grid, budget: Budget) -> Result<(Partial, ScanStats)> {
    let (range, log) = (scan.range, query.log());
    let sink = || MetricSink {
        range,
        accumulator: query.accumulator(grid, budget),
        shortcut: query.shortcut(),
        projection: query.projection(),
        found: Vec::new(),
        verdicts: Verdicts::default(),
        tallies: Vec::new(),
    };
    let (sinks, stats) =
        scan.run(vec![log.selector().clone()], Search::new(log.prefilter()), Direction::Forward, sink).await?;
    let mut total = Partial::default();
    sinks.into_iter().try_for_each(|sink| total.merge(sink.accumulator.finish(), budget))?;
    Ok((total, stats))
}
