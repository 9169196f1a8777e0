//! How many rows, and bytes, each run of a block has in each minute.
//!
//! Most steps of a graph are whole minutes, so these count it without a timestamp read.

use logboom_model::codec::{DecodeError, Put, Reader, ensure};
use logboom_model::{Column, TimeRange, Timestamp};

use crate::index::StoredRun;

const MINUTE: i64 = 60_000_000_000;

/// With fewer rows a minute than this, timestamps are as quick to read, and a block has no such list.
const MIN_ROWS_EACH: usize = 4;

/// The rows of one run in one minute.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Minute {
    pub time: TimeRange,
    /// The row after its last.
    pub end: usize,
    pub line_bytes: u64,
}

/// The number of the minute of `time`. As in a query's window, its last moment is the whole minute.
fn minute_of(time: i64) -> i64 {
    time.div_euclid(MINUTE) + i64::from(time % MINUTE != 0)
}

/// The first moment after a minute.
fn end_of(minute: i64) -> Timestamp {
    let last = minute.checked_mul(MINUTE);
    Timestamp(last.map_or(if minute < 0 { i64::MIN } else { i64::MAX }, |last| last + 1))
}

/// Replaces `out` by the list for `runs`. `gaps` lie between their timestamps.
pub(super) fn put(runs: &[StoredRun], gaps: &[u64], lines: &Column, out: &mut Vec<u8>) {
    out.clear();
    let mut count = 0;
    for run in runs {
        let (mut row, mut time, mut last) = (run.rows.start as usize, run.time.start.0, minute_of(run.time.start.0));
        while row < run.rows.end as usize {
            let (first, minute) = (row, minute_of(time));
            let end = end_of(minute).0;
            while row < run.rows.end as usize && time < end {
                row += 1;
                time = time.wrapping_add(gaps.get(row).copied().unwrap_or_default() as i64);
            }
            out.put_varint(minute.abs_diff(last));
            out.put_len(row - first);
            out.put_len(lines.span(first..row).len());
            (last, count) = (minute, count + 1);
        }
    }
    if count * MIN_ROWS_EACH > gaps.len() {
        out.clear();
    }
}

/// Replaces `minutes` by those of all `runs`, in order, or by none if the block has no list.
pub(super) fn read(stored: &[u8], runs: &[StoredRun], minutes: &mut Vec<Minute>) -> Result<(), DecodeError> {
    minutes.clear();
    let mut input = Reader::new(stored);
    for run in runs.iter().filter(|_| !stored.is_empty()) {
        let (mut row, mut minute) = (run.rows.start as usize, minute_of(run.time.start.0));
        while row < run.rows.end as usize {
            minute = minute.saturating_add(input.varint32()?.into());
            row += input.varint32()? as usize;
            let time = TimeRange::new(end_of(minute - 1), end_of(minute)).intersection(run.time);
            minutes.push(Minute { time, end: row, line_bytes: input.varint()? });
        }
        ensure(row == run.rows.end as usize, "a minute has too many rows")?;
    }
    input.finish()
}
