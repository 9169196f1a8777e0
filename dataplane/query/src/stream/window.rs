//! Holds live rows for a while, to send them in timestamp order.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use logboom_model::{Coverage, Position, Row};
use tokio::time::Instant;

/// With more than this held, rows are released early.
const MAX_HELD_BYTES: usize = 8 << 20;

/// Rows that may be sent now.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Release {
    /// In order: every unsent row of `among`, up to the last of them.
    pub rows: VecDeque<Row>,
    pub among: Coverage,
    /// The batches that have no row left once these are sent.
    pub finished: Coverage,
}

#[derive(Debug)]
struct Arrival {
    due: Instant,
    batches: Coverage,
    last: Position,
}

#[derive(Debug)]
pub(super) struct Window {
    length: Duration,
    rows: BTreeMap<Position, Row>,
    bytes: usize,
    arrivals: VecDeque<Arrival>,
    batches: Coverage,
}

impl Window {
    pub fn new(length: Duration) -> Self {
        Self { length, rows: BTreeMap::new(), bytes: 0, arrivals: VecDeque::new(), batches: Coverage::default() }
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.length);
    }

    /// The batches that are held.
    pub fn batches(&self) -> &Coverage {
        &self.batches
    }

    /// Holds `rows`, which are all the matches of their batches, and adds to those batches `others` that have none.
    /// The gaps that these fill keep the cursor short. Returns `others` if there is nothing to hold them with.
    pub fn hold(&mut self, rows: Vec<Row>, others: Coverage) -> Coverage {
        let Some(last) = rows.iter().map(|row| row.position).max() else {
            let Some(latest) = self.arrivals.back_mut() else { return others };
            latest.batches.add(&others);
            self.batches.add(&others);
            return Coverage::default();
        };
        let mut batches = others;
        for row in rows {
            batches.insert(row.position.stamp.id);
            self.bytes += row.memory_bytes();
            // Two ingesters may both have published a batch.
            self.bytes -= self.rows.insert(row.position, row).map_or(0, |twin| twin.memory_bytes());
        }
        self.batches.add(&batches);
        self.arrivals.push_back(Arrival { due: Instant::now() + self.length, batches, last });
        Coverage::default()
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.arrivals.front().map(|arrival| arrival.due)
    }

    /// The rows that have waited long enough, and with them all that come before them in order.
    pub fn release(&mut self) -> Option<Release> {
        let (now, mut release) = (Instant::now(), Release::default());
        while let Some(arrival) =
            self.arrivals.pop_front_if(|arrival| arrival.due <= now || self.bytes > MAX_HELD_BYTES)
        {
            release.finished.add(&arrival.batches);
            while let Some(first) = self.rows.first_entry().filter(|first| *first.key() <= arrival.last) {
                self.bytes -= first.get().memory_bytes();
                release.rows.push_back(first.remove());
            }
        }
        if release.finished.is_empty() {
            return None;
        }
        let left = self.batches.minus(&release.finished);
        Some(Release { among: std::mem::replace(&mut self.batches, left), ..release })
    }
}

#[cfg(test)]
mod tests {
    use logboom_model::{Labels, Timestamp};

    use super::*;
    use crate::stream::cursor::tests::batches;

    fn rows(sequence: u64, times: &[i64], size: usize) -> Vec<Row> {
        let row = |time: &i64| {
            let mut position = Position { timestamp: Timestamp(*time), ..Position::default() };
            position.stamp.id.sequence = sequence;
            Row {
                position,
                stream: Labels::default(),
                metadata: Labels::default(),
                parsed: Labels::default(),
                line: vec![0; size],
            }
        };
        times.iter().map(row).collect()
    }

    fn times(release: &Release) -> Vec<i64> {
        release.rows.iter().map(|row| row.position.timestamp.0).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_late_row_takes_its_place_among_those_that_wait() {
        let mut window = Window::new(Duration::from_secs(3));
        window.hold(rows(0, &[20, 10], 1), Coverage::default());
        tokio::time::sleep(Duration::from_secs(2)).await;
        window.hold(rows(1, &[15, 30], 1), Coverage::default());
        assert_eq!(window.release(), None);

        tokio::time::sleep(Duration::from_secs(1)).await;
        let first = window.release().unwrap();
        assert_eq!((times(&first), first.among, first.finished), (vec![10, 15, 20], batches(&[0, 1]), batches(&[0])));
        tokio::time::sleep_until(window.next_due().unwrap()).await;
        assert_eq!(times(&window.release().unwrap()), [30]);
        assert_eq!((window.bytes, window.batches().len()), (0, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_window_releases_its_oldest_early() {
        let mut window = Window::new(Duration::from_secs(60));
        (0..3).for_each(|at| drop(window.hold(rows(at, &[at as i64], MAX_HELD_BYTES / 3), Coverage::default())));
        assert_eq!(times(&window.release().unwrap()), [0]);
    }
}
