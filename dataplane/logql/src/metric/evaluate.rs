//! Evaluates a metric query's tree, a whole series at a time, within a budget.

use std::collections::BTreeMap;

use logboom_model::{Code, Error, Labels, Result};

use super::{Aggregator, Binary, Budget, Expr, Grid, Grouping, LabelReplace, MetricQuery, Partial, Series, slide};
use crate::regex::{as_text, expand};

/// All the intermediate results of a query may add up to this many budgets, which bounds its time.
const MAX_TURNOVER: usize = 16;

/// The index of a grid's point, and a value.
pub(super) type Point = (u32, f64);

/// A series during evaluation.
#[derive(Debug)]
pub(super) struct Track {
    pub labels: Labels,
    /// In order.
    pub points: Vec<Point>,
}

impl Track {
    fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.labels.memory_bytes() + size_of_val(&self.points[..])
    }
}

/// Tracks are ordered by their labels, which differ, and none is empty.
pub(super) enum Value {
    Scalar(f64),
    Vector(Vec<Track>),
}

/// Accounts for results as they are built.
pub(super) struct Meter {
    budget: Budget,
    /// The result being built, and those that wait for it. An operation's inputs make way for its output.
    held_bytes: usize,
    total_bytes: usize,
}

impl Meter {
    /// Appends a track, unless it is empty.
    pub(super) fn push(&mut self, tracks: &mut Vec<Track>, track: Track) -> Result<()> {
        if !track.points.is_empty() {
            self.held_bytes += track.memory_bytes();
            self.total_bytes += track.memory_bytes();
            tracks.push(track);
        }
        self.budget.check(tracks.len(), self.held_bytes.max(self.total_bytes / MAX_TURNOVER))
    }
}

pub(super) fn evaluate(
    query: &MetricQuery,
    grid: &Grid,
    partials: Vec<Partial>,
    budget: Budget,
) -> Result<Vec<Series>> {
    if partials.len() != query.ranges.len() {
        return Err(Error::new(Code::Internal, "a metric query needs one partial result for each range aggregation"));
    }
    let meter = Meter { budget, held_bytes: 0, total_bytes: 0 };
    let mut tracks = Evaluator { grid, partials: partials.into_iter(), meter }.vector(&query.root)?;
    if let Some(descending) = order(&query.root).filter(|_| grid.points() == 1) {
        tracks.sort_by(|a, b| super::aggregate::rank(a.points[0].1, b.points[0].1, descending));
    }
    let stamp = |(point, value)| (grid.time(point), value);
    Ok(tracks
        .into_iter()
        .map(|it| Series { labels: it.labels, points: it.points.into_iter().map(stamp).collect() })
        .collect())
}

/// If the result is to be ordered by value, whether the largest is first.
fn order(expr: &Expr) -> Option<bool> {
    match expr {
        Expr::Aggregation(it) if it.aggregator == Aggregator::Sort => Some(false),
        Expr::Aggregation(it) if it.aggregator == Aggregator::SortDesc => Some(true),
        Expr::LabelReplace(replace) => order(&replace.input),
        _ => None,
    }
}

struct Evaluator<'a> {
    grid: &'a Grid,
    partials: std::vec::IntoIter<Partial>,
    meter: Meter,
}

impl Evaluator<'_> {
    fn vector(&mut self, expr: &Expr) -> Result<Vec<Track>> {
        match self.value(expr)? {
            Value::Scalar(number) => self.constant(number),
            Value::Vector(tracks) => Ok(tracks),
        }
    }

    fn value(&mut self, expr: &Expr) -> Result<Value> {
        let tracks = match expr {
            Expr::Number(number) => return Ok(Value::Scalar(*number)),
            Expr::Binary(binary) => return self.binary(binary),
            Expr::Vector(number) => self.constant(*number),
            Expr::Range(spec) => {
                slide::tracks(spec, self.partials.next().unwrap_or_default(), self.grid, &mut self.meter)
            }
            Expr::Aggregation(it) => self.input(&it.input).and_then(|input| it.apply(input, &mut self.meter)),
            Expr::LabelReplace(it) => self.input(&it.input).and_then(|input| relabel(it, input, &mut self.meter)),
        };
        tidy(tracks?).map(Value::Vector)
    }

    fn input(&mut self, expr: &Expr) -> Result<Vec<Track>> {
        let held_bytes = self.meter.held_bytes;
        let tracks = self.vector(expr);
        self.meter.held_bytes = held_bytes;
        tracks
    }

    fn binary(&mut self, binary: &Binary) -> Result<Value> {
        let held_bytes = self.meter.held_bytes;
        let (left, right) = (self.value(&binary.left)?, self.value(&binary.right)?);
        self.meter.held_bytes = held_bytes;
        binary.apply(left, right, &mut self.meter)
    }

    fn constant(&mut self, number: f64) -> Result<Vec<Track>> {
        let points = (0..self.grid.points()).map(|point| (point, number)).collect();
        let mut tracks = Vec::new();
        self.meter.push(&mut tracks, Track { labels: Labels::default(), points }).map(|()| tracks)
    }
}

/// Orders tracks by their labels and joins those with the same, which must not share a point.
pub(super) fn tidy(mut tracks: Vec<Track>) -> Result<Vec<Track>> {
    tracks.sort_by(|a, b| a.labels.cmp(&b.labels));
    tracks.dedup_by(|next, kept| {
        let same = next.labels.same_as(&kept.labels);
        if same {
            kept.points.append(&mut next.points);
        }
        same
    });
    for track in tracks.iter_mut().filter(|track| !track.points.is_sorted_by(|a, b| a.0 < b.0)) {
        track.points.sort_by_key(|(point, _)| *point);
        if track.points.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return Err(Error::invalid(format!("several series of a result have the labels {}", track.labels)));
        }
    }
    Ok(tracks)
}

/// The tracks of each group, in the order that they had.
pub(super) fn group(tracks: Vec<Track>, grouping: &Grouping) -> BTreeMap<Labels, Vec<Track>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for track in tracks {
        groups.entry(grouping.apply(&track.labels)).or_default().push(track);
    }
    groups
}

/// One value of one of several tracks.
#[derive(Debug, Clone, Copy)]
pub(super) struct Member {
    pub point: u32,
    pub track: u32,
    pub value: f64,
}

/// All values of `tracks`, ordered by point and then by track.
pub(super) fn interleave(tracks: &[Track]) -> Vec<Member> {
    let mut members = Vec::new();
    for (track, Track { points, .. }) in (0..).zip(tracks) {
        members.extend(points.iter().map(|&(point, value)| Member { point, track, value }));
    }
    members.sort_by_key(|member| member.point);
    members
}

fn relabel(replace: &LabelReplace, input: Vec<Track>, meter: &mut Meter) -> Result<Vec<Track>> {
    let mut captures = replace.regex.compiled.create_captures();
    let mut tracks = Vec::new();
    for Track { mut labels, points } in input {
        let source = labels.get(&replace.source).unwrap_or_default();
        replace.regex.compiled.captures(source, &mut captures);
        if captures.is_match() {
            let mut value = Vec::new();
            expand(&captures, source.as_bytes(), replace.replacement.as_bytes(), &mut value, meter.budget.max_bytes);
            meter.budget.check(0, value.len())?;
            let value = as_text(&value);
            let others = labels.iter().filter(|(name, _)| *name != replace.target);
            labels = others.chain((!value.is_empty()).then_some((replace.target.as_str(), &*value))).collect();
        }
        meter.push(&mut tracks, Track { labels, points })?;
    }
    Ok(tracks)
}
