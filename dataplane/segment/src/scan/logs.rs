//! Log queries: the first rows in a direction, bounded by count and by bytes.

use std::collections::{BTreeMap, BinaryHeap};
use std::sync::Arc;

use logboom_logql::{LogQuery, Output, Runner, Sieve};
use logboom_model::codec::{DecodeError, Put, Reader, Wire};
use logboom_model::{Direction, Entries, Metadata, Position, Result, Row, Run, ScanStats, Stamp, TimeRange, Timestamp};
use parking_lot::Mutex;

use super::Scan;
use super::queue::Sink;
use super::rows::{Need, Rows, by_run};
use super::search::Search;
use super::verdicts::Verdicts;

/// A worker hands over its rows once they take this much, and learns how far the page now reaches.
const HAND_OVER_BYTES: usize = 8 << 10;

/// Which rows make a page.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Paging {
    /// Their order.
    pub direction: Direction,
    /// Only rows that are listed after this one.
    pub after: Option<Position>,
    /// The most rows.
    pub limit: usize,
    /// The most memory, though a page always has room for one row.
    pub max_bytes: usize,
}

impl Wire for Paging {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(u8::from(self.direction == Direction::Backward));
        self.after.put(out);
        out.put_len(self.limit);
        out.put_len(self.max_bytes);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let direction = if input.byte()? == 0 { Direction::Forward } else { Direction::Backward };
        Ok(Self {
            direction,
            after: Wire::read(input)?,
            limit: input.varint()? as usize,
            max_bytes: input.varint()? as usize,
        })
    }
}

/// The first rows of an answer, with none left out between them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Page {
    /// In the query's direction.
    pub rows: Vec<Row>,
    /// Whether more may follow the last.
    pub more: bool,
}

/// The best rows so far, shared by the workers.
struct Best {
    paging: Paging,
    rows: BTreeMap<Position, Row>,
    bytes: usize,
    /// No row at or beyond this can be on the page.
    cutoff: Option<Position>,
    /// The timestamps that can be on the page.
    range: TimeRange,
    /// The first timestamps that scouting found, up to a page of them. Backward, each has its bits flipped.
    scouted: BinaryHeap<i64>,
}

impl Best {
    fn window(&self) -> Window {
        Window::new(self.range, &self.paging, self.cutoff)
    }

    /// Notes the timestamps of rows that are sure to be offered. A page of them ends the range.
    fn expect(&mut self, timestamps: impl Iterator<Item = Timestamp>) {
        let Paging { direction, after, limit, max_bytes } = self.paging;
        let page = limit.min(max_bytes / size_of::<Row>() + 2);
        let flip = if direction == Direction::Forward { 0 } else { -1 };
        for Timestamp(time) in timestamps.filter(|time| after.is_none_or(|after| after.timestamp != *time)) {
            if self.scouted.len() < page {
                self.scouted.push(time ^ flip);
            } else if let Some(mut last) = self.scouted.peek_mut().filter(|last| time ^ flip < **last) {
                *last = time ^ flip;
            }
        }
        if let Some(last) = self.scouted.peek().filter(|_| self.scouted.len() == page) {
            match direction {
                Direction::Forward => self.range.end = Timestamp(*last).next(),
                Direction::Backward => self.range.start = Timestamp(!last),
            }
        }
    }

    fn offer(&mut self, row: Row) {
        let direction = self.paging.direction;
        if self.cutoff.is_some_and(|cutoff| direction.order(&row.position, &cutoff).is_ge()) {
            return;
        }
        self.bytes += row.memory_bytes();
        self.rows.insert(row.position, row);
        while self.rows.len() > 1 && (self.rows.len() > self.paging.limit || self.bytes > self.paging.max_bytes) {
            let Some(last) = self.last() else { break };
            self.bytes -= self.rows.remove(&last).map_or(0, |row| row.memory_bytes());
            self.cutoff = Some(last);
        }
        if self.rows.len() >= self.paging.limit {
            self.cutoff = self.last();
        }
    }

    fn last(&self) -> Option<Position> {
        let last = match self.paging.direction {
            Direction::Forward => self.rows.last_key_value(),
            Direction::Backward => self.rows.first_key_value(),
        };
        last.map(|(position, _)| *position)
    }
}

/// The positions that can be on the page.
#[derive(Clone, Copy)]
struct Window {
    range: TimeRange,
    direction: Direction,
    after: Option<Position>,
    cutoff: Option<Position>,
}

impl Window {
    fn new(range: TimeRange, paging: &Paging, cutoff: Option<Position>) -> Self {
        let Paging { direction, after, .. } = *paging;
        let (low, high) = if direction == Direction::Forward { (after, cutoff) } else { (cutoff, after) };
        let start = low.map_or(range.start, |low| low.timestamp);
        let end = high.map_or(range.end, |high| high.timestamp.next());
        Self { range: range.intersection(TimeRange::new(start, end)), direction, after, cutoff }
    }

    fn has(&self, position: &Position) -> bool {
        self.after.is_none_or(|after| self.direction.order(position, &after).is_gt())
            && self.cutoff.is_none_or(|cutoff| self.direction.order(position, &cutoff).is_lt())
    }
}

struct LogSink {
    /// The query takes every line, so timestamps alone say where the page ends.
    takes_all: bool,
    best: Arc<Mutex<Best>>,
    runner: Runner,
    sieve: Option<Sieve>,
    found: Vec<usize>,
    rows: Vec<Row>,
}

impl LogSink {
    fn hand_over(&mut self) -> Window {
        let mut best = self.best.lock();
        self.rows.drain(..).for_each(|row| best.offer(row));
        best.window()
    }

    /// Removes the rows whose columns show that a label filter rejects them, so that their lines are never rebuilt.
    fn sift(&mut self, runs: &[Run], rows: &mut Rows<'_>, found: &mut Vec<usize>) -> Result<()> {
        let Some(sieve) = &mut self.sieve else { return Ok(()) };
        if found.is_empty() || !rows.classify(sieve.projection(), found)? {
            return Ok(());
        }
        let (mut passed, mut verdicts) = (Vec::new(), Verdicts::default());
        for (run, mut found) in by_run(runs, found) {
            if sieve.set_stream(&run.labels) {
                verdicts.forget();
            }
            while let Some(row) = verdicts.next_open(&mut found, rows) {
                let verdict =
                    verdicts.on(row, rows, |line, metadata| Ok(sieve.passes(line, metadata).then_some(())))?;
                passed.extend(verdict.map(|()| row));
            }
        }
        *found = passed;
        Ok(())
    }

    fn take_run(&mut self, run: &Run, found: &[usize], rows: &mut Rows<'_>) -> Result<()> {
        let (mut window, mut bytes) = (self.hand_over(), 0);
        self.runner.set_stream(&run.labels);
        for at in 0..found.len() {
            let row = found[if window.direction == Direction::Forward { at } else { found.len() - 1 - at }];
            let position = rows.position(row);
            if !window.has(&position) {
                continue;
            }
            let (line, metadata) = rows.entry(row)?;
            let Some(output) = self.runner.process(position.timestamp, line, metadata) else { continue };
            let row = row_of(output, position);
            bytes += row.memory_bytes();
            self.rows.push(row);
            if bytes >= HAND_OVER_BYTES {
                (window, bytes) = (self.hand_over(), 0);
            }
        }
        self.hand_over();
        Ok(())
    }
}

impl Sink for LogSink {
    fn range(&self) -> TimeRange {
        self.best.lock().window().range
    }

    fn scouts(&self) -> bool {
        self.takes_all
    }

    fn scout(&mut self, runs: &[Run], rows: &mut Rows<'_>) -> Result<()> {
        let range = self.range();
        rows.load(&[Need::Timestamps])?;
        self.found.clear();
        for run in runs {
            let before = |end| run.rows.start + rows.timestamps()[run.rows.clone()].partition_point(|time| *time < end);
            self.found.extend(before(range.start)..before(range.end));
        }
        rows.unmask(&mut self.found)?;
        let mut best = self.best.lock();
        let range = best.window().range;
        best.expect(self.found.iter().map(|row| rows.timestamps()[*row]).filter(|time| range.contains(*time)));
        Ok(())
    }

    fn take(&mut self, runs: &[Run], search: &Search, rows: &mut Rows<'_>) -> Result<()> {
        let window = self.hand_over();
        let runs: Vec<_> = runs.iter().filter(|run| run.time.overlaps(window.range)).cloned().collect();
        let mut found = std::mem::take(&mut self.found);
        rows.find(search, &runs, &mut found)?;
        if !found.is_empty() && !runs.iter().all(|run| window.range.encloses(run.time)) {
            rows.load(&[Need::Timestamps])?;
            found.retain(|row| window.range.contains(rows.timestamps()[*row]));
        }
        rows.unmask(&mut found)?;
        self.sift(&runs, rows, &mut found)?;
        if !found.is_empty() {
            rows.load(&[Need::Timestamps, Need::Ids, Need::Metadata, Need::Lines])?;
            by_run(&runs, &found).try_for_each(|(run, found)| self.take_run(run, found, rows))?;
        }
        self.found = found;
        Ok(())
    }
}

fn row_of(output: Output, position: Position) -> Row {
    Row { position, stream: output.stream, metadata: output.metadata, parsed: output.parsed, line: output.line }
}

/// Finds one page of a log query's rows.
pub async fn logs(scan: Scan, query: &LogQuery, paging: Paging) -> Result<(Page, ScanStats)> {
    let best = Arc::new(Mutex::new(Best {
        paging,
        rows: BTreeMap::new(),
        bytes: 0,
        cutoff: None,
        range: scan.range,
        scouted: BinaryHeap::new(),
    }));
    let takes_all = query.prefilter().passes_every_line();
    let sink = || LogSink {
        takes_all,
        best: best.clone(),
        runner: query.runner(),
        sieve: query.sieve(),
        found: Vec::new(),
        rows: Vec::new(),
    };
    let (_, stats) =
        scan.run(vec![query.selector().clone()], Search::new(query.prefilter()), paging.direction, sink).await?;
    let mut best = best.lock();
    let mut rows: Vec<_> = std::mem::take(&mut best.rows).into_values().collect();
    if paging.direction == Direction::Backward {
        rows.reverse();
    }
    Ok((Page { rows, more: best.cutoff.is_some() }, stats))
}

/// Calls `each` with the rows that `query` gives for `runs` of one unpacked batch, until it returns false.
pub fn match_batch<'a>(
    query: &LogQuery,
    stamp: Stamp,
    runs: impl Iterator<Item = &'a Run>,
    entries: &Entries,
    mut each: impl FnMut(Row) -> bool,
) {
    let (search, mut runner, mut found) = (Search::new(query.prefilter()), query.runner(), Vec::new());
    for run in runs {
        found.clear();
        search.find(&entries.lines, run.rows.clone(), &mut found);
        runner.set_stream(&run.labels);
        for &row in &found {
            let position = Position { timestamp: entries.timestamps[row], stamp, index: row as u32 };
            let output =
                runner.process(position.timestamp, entries.lines.get(row), Metadata(entries.metadata.get(row)));
            if output.is_some_and(|output| !each(row_of(output, position))) {
                return;
            }
        }
    }
}
