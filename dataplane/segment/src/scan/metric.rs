//! Metric queries: feeds an accumulator, in the cheapest way that gives the same answer as feeding it every line.
//!
//! From cheap to dear: the index has the count; the rows are counted by time and metadata; the pipeline runs once for
//! each class of rows; it runs on each line.

use logboom_logql::{Accumulator, Budget, Grid, Partial, Projection, RangeQuery, Shortcut, Verdict};
use logboom_model::{Direction, Metadata, Result, Run, ScanStats, TimeRange, Timestamp};

use super::Scan;
use super::memo::Memo;
use super::queue::Sink;
use super::rows::{Need, Rows, by_run};
use super::search::Search;

/// How many rows a search for the end of a bucket passes over at once.
const STRIDE: usize = 8;

struct MetricSink {
    range: TimeRange,
    accumulator: Accumulator,
    shortcut: Option<Shortcut>,
    projection: Option<Projection>,
    found: Vec<usize>,
    /// By class.
    verdicts: Memo<Option<Verdict>>,
    /// Entries and their bytes, by the id of their metadata. All are 0 between buckets.
    tallies: Vec<(u64, u64)>,
}

impl MetricSink {
    /// Begins a run, and says whether its rows' metadata must be read.
    fn enter(&mut self, run: &Run, rows: &mut Rows<'_>) -> Result<bool> {
        self.accumulator.set_stream(&run.labels);
        Ok(!self.accumulator.ignores_metadata() && rows.has_metadata(|name| self.accumulator.needs(name))?)
    }

    /// Whether an entry counts the same at every moment of a run.
    fn is_timeless(&mut self, run: &Run) -> bool {
        self.range.encloses(run.time) && self.accumulator.moments_like(run.time.start).encloses(run.time)
    }

    /// Counts a run from the index, if that can be done.
    fn count_whole(&mut self, run: &Run, rows: &mut Rows<'_>) -> Result<bool> {
        let can = self.is_timeless(run) && !self.enter(run, rows)?;
        if can {
            self.accumulator.add_counted(run.time.start, run.rows.len() as u64, run.line_bytes, Metadata::default())?;
        }
        Ok(can)
    }

    fn count(&mut self, run: &Run, mut found: &[usize], needs_bytes: bool, rows: &mut Rows<'_>) -> Result<()> {
        let by_metadata = self.enter(run, rows)?;
        rows.load(if by_metadata { &[Need::Metadata] } else { &[] })?;
        rows.load(if needs_bytes { &[Need::Lengths] } else { &[] })?;
        if self.is_timeless(run) {
            return self.count_bucket(run.time.start, found, by_metadata, needs_bytes, rows);
        }
        rows.load(&[Need::Timestamps])?;
        let timestamps = rows.timestamps();
        while let [first, others @ ..] = found {
            let time = timestamps[*first];
            if !self.range.contains(time) {
                found = others;
                continue;
            }
            let moments = self.accumulator.moments_like(time).intersection(self.range);
            let is_past = |time: &Timestamp| *time >= moments.end || *time < moments.start;
            let span = &timestamps[*first..run.rows.end];
            // A block's timestamps rise, so most need no look.
            let known = if rows.is_sorted() {
                span.iter().step_by(STRIDE).take_while(|time| !is_past(time)).count()
            } else {
                1
            };
            let known = known.saturating_sub(1) * STRIDE + 1;
            let length = known + span[known..].iter().take_while(|time| !is_past(time)).count();
            let has_all = found.get(length - 1) == Some(&(first + length - 1));
            let alike = if has_all { length } else { found.partition_point(|row| *row < first + length) };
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

    fn add_classes(&mut self, run: &Run, found: &[usize], rows: &mut Rows<'_>) -> Result<()> {
        if self.accumulator.set_stream(&run.labels) {
            self.verdicts.forget();
        }
        let is_timeless = self.is_timeless(run);
        if is_timeless && !self.accumulator.counts_at(run.time.start) {
            return Ok(());
        }
        let needs_time = !is_timeless || self.accumulator.takes_samples();
        rows.load(if needs_time { &[Need::Timestamps] } else { &[] })?;
        for &row in found {
            let time = if needs_time { rows.timestamps()[row] } else { run.time.start };
            if !(is_timeless || self.range.contains(time) && self.accumulator.counts_at(time)) {
                continue;
            }
            let class = rows.class_of(row);
            let judge = || rows.projected(row).and_then(|(line, metadata)| self.accumulator.judge(line, metadata));
            if let Some(verdict) = self.verdicts.get_or_learn(class, judge)? {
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
        let (mut found, mut left) = (std::mem::take(&mut self.found), Vec::with_capacity(runs.len()));
        let counts_all = self.shortcut.is_some() && search.is_empty() && !rows.is_masked();
        for run in runs {
            if !(counts_all && self.count_whole(run, rows)?) {
                left.push(run.clone());
            }
        }
        rows.find(search, &left, &mut found)?;
        rows.unmask(&mut found)?;
        let classified = match &self.projection {
            Some(projection) if !found.is_empty() => rows.classify(projection, &found)?,
            _ => false,
        };
        self.verdicts.forget();
        for (run, found) in by_run(&left, &found) {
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
        verdicts: Memo::default(),
        tallies: Vec::new(),
    };
    let (sinks, stats) =
        scan.run(vec![log.selector().clone()], Search::new(log.prefilter()), Direction::Forward, sink).await?;
    let mut total = Partial::default();
    sinks.into_iter().try_for_each(|sink| total.merge(sink.accumulator.finish(), budget))?;
    Ok((total, stats))
}
