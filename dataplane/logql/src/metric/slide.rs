//! Slides the windows of a grid over the buckets of a range aggregation.
//!
//! The work grows with the buckets and with the points that come out, never with their product. Nothing is
//! subtracted from a running total, so a huge or infinite value does not outlive its window.

use std::ops::{Range, RangeInclusive};

use logboom_model::{Labels, Result, Timestamp};

use super::cell::{Cell, Sample};
use super::evaluate::{Meter, Point, Track};
use super::grid::Windows;
use super::{Grid, Partial, RangeFunction, RangeSpec};
use crate::Selector;
use crate::quantity::seconds;

/// A point, and which of a series' cells are in its window.
type Frame = (u32, Range<usize>);

pub(super) fn tracks(spec: &RangeSpec, partial: Partial, grid: &Grid, meter: &mut Meter) -> Result<Vec<Track>> {
    partial.check_kind(&Cell::new(spec.function, Sample { time: Timestamp(0), value: 0.0 }))?;
    let windows = Windows::new(grid, spec.window);
    let bucket_ids = windows.bucket_ids();
    let mut tracks = Vec::new();
    for (labels, cells) in partial.into_series() {
        let frames = frames(&cells, &bucket_ids);
        let cells: Vec<Cell> = cells.into_iter().map(|(_, cell)| cell).collect();
        let points = match (spec.quantile, spec.function) {
            (Some(quantile), _) => quantiles(quantile, &cells, &frames),
            (_, RangeFunction::RateCounter) => {
                let counters: Vec<_> = cells.iter().map(|cell| Counter::of(cell.samples())).collect();
                slide(&counters, &frames, Counter::extend, |point, counter| counter.rate(windows.moments(point)))
            }
            _ => slide(&cells, &frames, Cell::merge, |_, cell| value(spec, cell)),
        };
        meter.push(&mut tracks, Track { labels, points })?;
    }
    if spec.function == RangeFunction::Absent {
        let mut absent = vec![true; bucket_ids.len()];
        tracks.drain(..).flat_map(|track| track.points).for_each(|(point, _)| absent[point as usize] = false);
        let points = (0..).zip(absent).filter_map(|(point, absent)| absent.then_some((point, 1.0))).collect();
        meter.push(&mut tracks, Track { labels: fixed_labels(spec.log.selector()), points })?;
    }
    Ok(tracks)
}

/// The labels that a selector names once, with `=`.
fn fixed_labels(selector: &Selector) -> Labels {
    let mut matchers: Vec<_> = selector.matchers().iter().collect();
    matchers.sort_by_key(|matcher| matcher.name());
    let alone = matchers.chunk_by(|a, b| a.name() == b.name()).filter(|same| same.len() == 1).flatten();
    alone.filter_map(|matcher| Some((matcher.name(), matcher.equal_to().filter(|value| !value.is_empty())?))).collect()
}

/// The windows that hold any of `cells`.
fn frames(cells: &[(u32, Cell)], bucket_ids: &[RangeInclusive<u32>]) -> Vec<Frame> {
    let mut frames = Vec::new();
    let (mut point, mut inside) = (0, 0..0);
    while let Some(ids) = bucket_ids.get(point) {
        inside.start += cells[inside.start..].iter().take_while(|(id, _)| id < ids.start()).count();
        inside.end += cells[inside.end..].iter().take_while(|(id, _)| id <= ids.end()).count();
        let Some((next_id, _)) = cells.get(inside.start) else { break };
        if inside.is_empty() {
            point = bucket_ids.partition_point(|ids| ids.end() < next_id);
        } else {
            frames.push((point as u32, inside.clone()));
            point += 1;
        }
    }
    frames
}

/// Folds the items of each frame, in order. `older` holds the folds from each item up to a pivot, and `newer` the
/// fold from the pivot on, so that each item is folded twice at most.
fn slide<T: Clone>(
    items: &[T],
    frames: &[Frame],
    extend: fn(&mut T, &T),
    value: impl Fn(u32, &T) -> f64,
) -> Vec<Point> {
    let joined = |left: &T, right: Option<&T>| {
        let mut both = left.clone();
        right.into_iter().for_each(|right| extend(&mut both, right));
        both
    };
    let (mut older, mut newer) = (Vec::new(), None);
    let (mut pivot, mut end) = (0, 0);
    let fold = |(point, inside): &Frame| {
        if inside.start >= pivot {
            older.clear();
            for item in items[inside.clone()].iter().rev() {
                older.push(joined(item, older.last()));
            }
            (pivot, end, newer) = (inside.end, inside.end, None);
        }
        for item in &items[end..inside.end] {
            newer = Some(newer.as_ref().map_or_else(|| item.clone(), |newer| joined(newer, Some(item))));
        }
        end = inside.end;
        (*point, value(*point, &joined(&older[pivot - 1 - inside.start], newer.as_ref())))
    };
    frames.iter().map(fold).collect()
}

fn value(spec: &RangeSpec, cell: &Cell) -> f64 {
    match (cell, spec.function) {
        (Cell::Sum(sum), RangeFunction::Rate | RangeFunction::BytesRate) => sum / seconds(spec.window.range),
        (Cell::Sum(value) | Cell::Min(value) | Cell::Max(value), _) => *value,
        (Cell::First(sample) | Cell::Last(sample), _) => sample.value,
        (Cell::Moments(moments), RangeFunction::Stdvar) => moments.variance(),
        (Cell::Moments(moments), RangeFunction::Stddev) => moments.variance().sqrt(),
        (Cell::Moments(moments), _) => moments.mean(),
        (Cell::Samples(_), _) => unreachable!("functions that keep every sample have their own folds"),
    }
}

/// A stretch of a counter's samples.
#[derive(Debug, Clone)]
struct Counter {
    first: Sample,
    last: Sample,
    samples: usize,
    /// The sum of the values that it fell from.
    lost: f64,
}

impl Counter {
    fn of(samples: &[Sample]) -> Self {
        let mut samples = samples.to_vec();
        samples.sort_unstable_by(Sample::order);
        let single = |sample: Sample| Self { first: sample, last: sample, samples: 1, lost: 0.0 };
        let mut counter = single(samples[0]);
        samples[1..].iter().for_each(|sample| counter.extend(&single(*sample)));
        counter
    }

    fn extend(&mut self, later: &Self) {
        self.lost += later.lost + if later.first.value < self.last.value { self.last.value } else { 0.0 };
        self.last = later.last;
        self.samples += later.samples;
    }

    /// The increase per second. As in Prometheus, it is extrapolated to an edge of the window that is about one
    /// sample away, else by half that distance, and never back past zero.
    fn rate(&self, window: RangeInclusive<i128>) -> f64 {
        let (opens, closes) = (window.start() - 1, *window.end());
        let (first, last) = (i128::from(self.first.time.0), i128::from(self.last.time.0));
        if first == last {
            return 0.0;
        }
        let increase = self.last.value - self.first.value + self.lost;
        let sampled = (last - first) as f64;
        let spacing = sampled / (self.samples - 1) as f64;
        let reach = |gap: i128| if (gap as f64) < spacing * 1.1 { gap as f64 } else { spacing / 2.0 };
        let mut before = reach(first - opens);
        if increase > 0.0 && self.first.value >= 0.0 {
            before = before.min(sampled * self.first.value / increase);
        }
        increase * (before + sampled + reach(closes - last)) / sampled / seconds((closes - opens) as i64)
    }
}

/// Sorts a series' values once, and tracks which of their ranks are in the window.
fn quantiles(quantile: f64, cells: &[Cell], frames: &[Frame]) -> Vec<Point> {
    if !(0.0..=1.0).contains(&quantile) {
        return frames.iter().map(|(point, _)| (*point, f64::INFINITY.copysign(quantile))).collect();
    }
    let values = cells.iter().flat_map(Cell::samples).map(|sample| sample.value);
    let mut sorted: Vec<(f64, usize)> = values.zip(0..).collect();
    sorted.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut ranks = vec![0; sorted.len()];
    sorted.iter().enumerate().for_each(|(rank, (_, sample))| ranks[*sample] = rank);
    let mut cell_starts = vec![0];
    for cell in cells {
        cell_starts.push(cell_starts[cell_starts.len() - 1] + cell.samples().len());
    }

    let mut present = RankSet(vec![0; sorted.len() + 1]);
    let mut held = 0..0;
    let pick = |(point, inside): &Frame| {
        let wanted = cell_starts[inside.start]..cell_starts[inside.end];
        ranks[held.end..wanted.end].iter().for_each(|&rank| present.change(rank, 1));
        ranks[held.start..wanted.start].iter().for_each(|&rank| present.change(rank, -1));
        held = wanted;
        let place = quantile * (held.len() - 1) as f64;
        let [low, high] = [place.floor(), place.ceil()].map(|nth| sorted[present.nth(nth as i32)].0);
        (*point, if low == high { low } else { low * (1.0 - place.fract()) + high * place.fract() })
    };
    frames.iter().map(pick).collect()
}

/// A set of small numbers that finds its nth member in logarithmic time: a Fenwick tree of counts.
struct RankSet(Vec<i32>);

impl RankSet {
    fn change(&mut self, rank: usize, by: i32) {
        let mut node = rank + 1;
        while let Some(count) = self.0.get_mut(node) {
            *count += by;
            node += 1 << node.trailing_zeros();
        }
    }

    fn nth(&self, mut nth: i32) -> usize {
        let mut rank = 0;
        for bit in (0..=self.0.len().ilog2()).rev() {
            if let Some(&count) = self.0.get(rank + (1 << bit)).filter(|&&count| count <= nth) {
                nth -= count;
                rank += 1 << bit;
            }
        }
        rank
    }
}
