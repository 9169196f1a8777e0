//! Log queries: the first rows in a direction, bounded by count and by bytes.

use std::collections::BTreeMap;
use std::sync::Arc;

use logboom_logql::{LogQuery, Runner};
use logboom_model::codec::{DecodeError, Put, Reader, Wire};
use logboom_model::{Direction, Entries, Metadata, Position, Result, Row, Run, ScanStats, Stamp, TimeRange};
use parking_lot::Mutex;

use super::Scan;
use super::queue::Sink;
use super::rows::{Need, Rows};
use super::search::Search;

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
}

impl Best {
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
    range: TimeRange,
    best: Arc<Mutex<Best>>,
    runner: Runner,
    found: Vec<usize>,
    rows: Vec<Row>,
}

impl LogSink {
    fn hand_over(&mut self) -> Window {
        let mut best = self.best.lock();
        self.rows.drain(..).for_each(|row| best.offer(row));
        Window::new(self.range, &best.paging, best.cutoff)
    }
}

impl Sink for LogSink {
    fn range(&self) -> TimeRange {
        let best = self.best.lock();
        Window::new(self.range, &best.paging, best.cutoff).range
    }

    fn take(&mut self, runs: &[Run], search: &Search, rows: &mut Rows<'_>) -> Result<()> {
        let mut window = self.hand_over();
        for run in runs {
            if !run.time.overlaps(window.range) {
                continue;
            }
            if !search.is_empty() {
                rows.load(&[Need::Lines])?;
            }
            search.find(&rows.entries().lines, run.rows.clone(), &mut self.found);
            if !self.found.is_empty() {
                rows.load(&[Need::Timestamps])?;
                self.found.retain(|row| window.range.contains(rows.entries().timestamps[*row]));
            }
            if self.found.is_empty() {
                continue;
            }
            rows.load(&[Need::Ids, Need::Metadata, Need::Lines])?;
            if window.direction == Direction::Backward {
                self.found.reverse();
            }
            self.runner.set_stream(&run.labels);
            let mut bytes = 0;
            for at in 0..self.found.len() {
                let (row, position) = (self.found[at], rows.position(self.found[at]));
                if !window.has(&position) || !rows.counts(row) {
                    continue;
                }
                let Some(row) = process(&mut self.runner, rows.entries(), row, position) else { continue };
                bytes += row.memory_bytes();
                self.rows.push(row);
                if bytes >= HAND_OVER_BYTES {
                    (window, bytes) = (self.hand_over(), 0);
                }
            }
            window = self.hand_over();
        }
        Ok(())
    }
}

fn process(runner: &mut Runner, entries: &Entries, row: usize, position: Position) -> Option<Row> {
    let output = runner.process(position.timestamp, entries.lines.get(row), Metadata(entries.metadata.get(row)))?;
    Some(Row { position, stream: output.stream, metadata: output.metadata, parsed: output.parsed, line: output.line })
}

/// Finds one page of a log query's rows.
pub async fn logs(scan: Scan, query: &LogQuery, paging: Paging) -> Result<(Page, ScanStats)> {
    let best = Arc::new(Mutex::new(Best { paging, rows: BTreeMap::new(), bytes: 0, cutoff: None }));
    let range = scan.range;
    let sink = || LogSink { range, best: best.clone(), runner: query.runner(), found: Vec::new(), rows: Vec::new() };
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
        search.find(&entries.lines, run.rows.clone(), &mut found);
        runner.set_stream(&run.labels);
        for &row in &found {
            let position = Position { timestamp: entries.timestamps[row], stamp, index: row as u32 };
            if process(&mut runner, entries, row, position).is_some_and(|row| !each(row)) {
                return;
            }
        }
    }
}
