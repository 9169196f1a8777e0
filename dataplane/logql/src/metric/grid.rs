//! The moments at which a metric query is evaluated, and the buckets that their windows cut time into.
//!
//! Arithmetic is in 128 bits, so no grid, range or offset overflows it.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use logboom_model::codec::{DecodeError, Put, Reader, Wire};
use logboom_model::{Error, Result, TimeRange, Timestamp};

use crate::quantity::Nanos;

/// The most steps between a grid's first point and its last.
const MAX_STEPS: u32 = 11_000;

/// The moments `start`, `start + step` and so on, up to and including `end`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Grid {
    /// The first point.
    pub start: Timestamp,
    /// No point is later.
    pub end: Timestamp,
    /// The distance between points.
    pub step: Duration,
}

impl Grid {
    /// One point.
    pub fn instant(time: Timestamp) -> Self {
        Self { start: time, end: time, step: Duration::from_secs(1) }
    }

    /// Refuses a grid with no point, or with more than 11,001.
    pub fn new(start: Timestamp, end: Timestamp, step: Duration) -> Result<Self> {
        let grid = Self { start, end, step };
        if step.is_zero() {
            Err(Error::invalid("the step must be above zero"))
        } else if end < start {
            Err(Error::invalid("the end is before the start"))
        } else if grid.steps() > MAX_STEPS.into() {
            Err(Error::invalid(format!("the time range has more than {MAX_STEPS} steps; use a larger step")))
        } else {
            Ok(grid)
        }
    }

    fn step_nanos(&self) -> i128 {
        self.step.as_nanos().clamp(1, u64::MAX.into()) as i128
    }

    fn steps(&self) -> i128 {
        (i128::from(self.end.0) - i128::from(self.start.0)) / self.step_nanos()
    }

    /// How many points there are. The fields are public, so the bounds are applied again.
    pub(super) fn points(&self) -> u32 {
        self.steps().clamp(0, MAX_STEPS.into()) as u32 + 1
    }

    pub(super) fn time(&self, point: u32) -> Timestamp {
        saturate(i128::from(self.start.0) + i128::from(point) * self.step_nanos())
    }
}

fn saturate(nanos: i128) -> Timestamp {
    Timestamp(nanos.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
}

impl Wire for Grid {
    fn put(&self, out: &mut Vec<u8>) {
        self.start.put(out);
        self.end.put(out);
        out.put_varint(self.step.as_nanos().try_into().unwrap_or(u64::MAX));
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Self::new(Timestamp::read(input)?, Timestamp::read(input)?, Duration::from_nanos(input.varint()?))
            .map_err(|_| DecodeError::Malformed("a grid has no points, or too many"))
    }
}

/// At time t, the moments in `(t - offset - range, t - offset]`. Both are nanoseconds, and the range is positive.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Window {
    pub range: i64,
    pub offset: i64,
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}]", Nanos(self.range))?;
        if self.offset == 0 { Ok(()) } else { write!(f, " offset {}", Nanos(self.offset)) }
    }
}

/// Moments that lie in the same windows.
#[derive(Debug, Clone, Copy)]
pub(super) struct Bucket {
    pub moments: TimeRange,
    /// How many windows have opened plus how many have closed, so it grows with time. `None` if no window is open.
    pub id: Option<u32>,
}

/// The windows of all points of a grid.
#[derive(Debug, Clone, Copy)]
pub(super) struct Windows {
    /// The first moment of the first window.
    origin: i128,
    range: i128,
    step: i128,
    count: i128,
}

impl Windows {
    pub(super) fn new(grid: &Grid, window: Window) -> Self {
        let range = i128::from(window.range);
        let origin = i128::from(grid.start.0) - i128::from(window.offset) - range + 1;
        Self { origin, range, step: grid.step_nanos(), count: grid.points().into() }
    }

    /// The first and the last moment of a point's window.
    pub(super) fn moments(&self, point: u32) -> RangeInclusive<i128> {
        let first = self.origin + i128::from(point) * self.step;
        first..=first + self.range - 1
    }

    pub(super) fn span(&self) -> TimeRange {
        TimeRange::new(saturate(self.origin), saturate(self.origin + (self.count - 1) * self.step + self.range))
    }

    /// Of the edges at `first`, `first + step` and so on: how many are at or before `time`, the latest of those, and
    /// the next one.
    fn edges(&self, first: i128, time: i128) -> (u32, i128, i128) {
        let steps = match (u64::try_from(time - first), u64::try_from(self.step)) {
            _ if time < first => -1,
            // Several times faster than dividing in 128 bits.
            (Ok(elapsed), Ok(step)) => (elapsed / step).into(),
            _ => (time - first) / self.step,
        };
        let passed = (steps + 1).min(self.count);
        let next = first + passed * self.step;
        let latest = if passed == 0 { i128::MIN } else { next - self.step };
        (passed as u32, latest, if passed == self.count { i128::MAX } else { next })
    }

    fn bucket_at(&self, time: i128) -> Bucket {
        let (opened, last_opening, next_opening) = self.edges(self.origin, time);
        let (closed, last_closing, next_closing) = self.edges(self.origin + self.range, time);
        Bucket {
            moments: TimeRange::new(saturate(last_opening.max(last_closing)), saturate(next_opening.min(next_closing))),
            id: (opened > closed).then_some(opened + closed),
        }
    }

    pub(super) fn bucket(&self, time: Timestamp) -> Bucket {
        self.bucket_at(time.0.into())
    }

    /// For each point, the ids of the buckets in its window. Both ends grow from point to point.
    pub(super) fn bucket_ids(&self) -> Vec<RangeInclusive<u32>> {
        let id = |time: &i128| self.bucket_at(*time).id.expect("a window's own moments are in a window");
        (0..self.count as u32).map(|point| self.moments(point)).map(|it| id(it.start())..=id(it.end())).collect()
    }
}
