//! Aggregations over series, such as `sum by` and `topk`. Each point is aggregated by itself.

use std::cmp::Ordering;
use std::fmt;

use logboom_model::Result;

use super::cell::Moments;
use super::evaluate::{Member, Meter, Track, group, interleave};
use super::{Expr, Grouping};
use crate::syntax::spelled;

spelled! {
    Aggregator {
        Sum = "sum", Avg = "avg", Min = "min", Max = "max", Count = "count", Stddev = "stddev", Stdvar = "stdvar",
        Topk = "topk", Bottomk = "bottomk", ApproxTopk = "approx_topk", Sort = "sort", SortDesc = "sort_desc",
    }
}

impl Aggregator {
    /// Whether it picks a number of series.
    pub(crate) fn selects(self) -> bool {
        matches!(self, Self::Topk | Self::Bottomk | Self::ApproxTopk)
    }

    /// The one value for all `members`, if it combines series.
    fn combine(self, members: &[Member]) -> Option<f64> {
        let values = members.iter().map(|member| member.value);
        let moments = || values.clone().map(Moments::of).reduce(Moments::merge);
        match self {
            Self::Sum => Some(values.sum()),
            Self::Count => Some(members.len() as f64),
            Self::Min => values.reduce(f64::min),
            Self::Max => values.reduce(f64::max),
            Self::Avg => moments().map(Moments::mean),
            Self::Stdvar => moments().map(Moments::variance),
            Self::Stddev => moments().map(|moments| moments.variance().sqrt()),
            Self::Topk | Self::Bottomk | Self::ApproxTopk | Self::Sort | Self::SortDesc => None,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Aggregation {
    pub aggregator: Aggregator,
    /// How many series to select.
    pub count: Option<f64>,
    pub grouping: Option<Grouping>,
    pub input: Expr,
}

/// Orders values, with NaN last in both directions.
pub(super) fn rank(a: f64, b: f64, descending: bool) -> Ordering {
    let order = if descending { b.partial_cmp(&a) } else { a.partial_cmp(&b) };
    order.unwrap_or_else(|| a.is_nan().cmp(&b.is_nan()))
}

impl Aggregation {
    fn only_orders(&self) -> bool {
        matches!(self.aggregator, Aggregator::Sort | Aggregator::SortDesc)
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let aggregator = self.aggregator;
        if self.count.is_some_and(|count| count < 1.0 || count.fract() != 0.0) {
            Err(format!("{aggregator} needs a whole number above zero"))
        } else if self.grouping.is_some() && (self.only_orders() || aggregator == Aggregator::ApproxTopk) {
            Err(format!("{aggregator} takes no grouping"))
        } else {
            Ok(())
        }
    }

    pub(super) fn apply(&self, input: Vec<Track>, meter: &mut Meter) -> Result<Vec<Track>> {
        let mut output = Vec::new();
        if self.only_orders() {
            return input.into_iter().try_for_each(|track| meter.push(&mut output, track)).map(|()| output);
        }
        for (labels, mut tracks) in group(input, self.grouping.as_ref().unwrap_or(&Grouping::default())) {
            let mut members = interleave(&tracks);
            tracks.iter_mut().for_each(|track| track.points = Vec::new());
            let by_point = members.chunk_by_mut(|a, b| a.point == b.point);
            if let Some(count) = self.count {
                for rivals in by_point {
                    // The sort is stable, so ties go to the first labels.
                    rivals.sort_by(|a, b| rank(a.value, b.value, self.aggregator != Aggregator::Bottomk));
                    for winner in rivals.iter().take(count as usize) {
                        tracks[winner.track as usize].points.push((winner.point, winner.value));
                    }
                }
                tracks.into_iter().try_for_each(|track| meter.push(&mut output, track))?;
            } else {
                let points = by_point.filter_map(|it| Some((it[0].point, self.aggregator.combine(it)?))).collect();
                meter.push(&mut output, Track { labels, points })?;
            }
        }
        Ok(output)
    }
}

impl fmt::Display for Aggregation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.aggregator.fmt(f)?;
        self.grouping.iter().try_for_each(|grouping| write!(f, " {grouping} "))?;
        f.write_str("(")?;
        self.count.iter().try_for_each(|&count| write!(f, "{}, ", Expr::Number(count)))?;
        write!(f, "{})", self.input)
    }
}
