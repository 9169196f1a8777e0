//! Metric queries: range aggregations over log pipelines, and arithmetic on the series that they give.
//!
//! Entries are summed into buckets where they are stored, and the node that was asked slides windows over the merged
//! buckets. So an entry costs the same whatever the range and the step, and how entries are split does not matter.

mod accumulator;
mod aggregate;
mod binary;
mod cell;
mod evaluate;
mod expr;
mod grid;
mod partial;
mod range;
mod slide;

use std::fmt;
use std::sync::Arc;

use logboom_model::{Error, Labels, Result, Timestamp};

pub use accumulator::{Accumulator, Verdict};
pub(crate) use aggregate::{Aggregation, Aggregator};
pub(crate) use binary::{Binary, Matching, Operator, Side};
pub(crate) use expr::{Expr, Grouping, LabelReplace};
pub use grid::Grid;
pub(crate) use grid::Window;
pub use partial::Partial;
pub(crate) use range::{Conversion, RangeFunction, RangeSpec, Unwrap};
pub use range::{RangeQuery, Shortcut};

/// What one step of a metric query may hold. Beyond it the query fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Budget {
    /// The most series.
    pub max_series: usize,
    /// The most memory, roughly.
    pub max_bytes: usize,
}

impl Budget {
    fn check(self, series: usize, bytes: usize) -> Result<()> {
        if series > self.max_series {
            return Err(Error::invalid(format!(
                "the query has more than {} series; narrow the selector, or aggregate with sum by (…)",
                self.max_series
            )));
        }
        if bytes > self.max_bytes {
            return Err(Error::invalid(format!(
                "the query needs more than {} bytes of memory; use a larger step, a shorter time range or fewer series",
                self.max_bytes
            )));
        }
        Ok(())
    }
}

/// One series of a result.
#[derive(Debug, Clone, PartialEq)]
pub struct Series {
    /// None has an empty value.
    pub labels: Labels,
    /// Oldest first, and at least one. A step without data has no point.
    pub points: Vec<(Timestamp, f64)>,
}

/// A query that returns numbers.
#[derive(Debug, Clone)]
pub struct MetricQuery {
    root: Arc<Expr>,
    ranges: Arc<[RangeQuery]>,
}

impl MetricQuery {
    pub(crate) fn new(root: Expr) -> Self {
        let mut ranges = Vec::new();
        root.plan_ranges(None, &mut ranges);
        Self { root: Arc::new(root), ranges: ranges.into() }
    }

    /// The leaves, from left to right. Each needs a scan.
    pub fn ranges(&self) -> &[RangeQuery] {
        &self.ranges
    }

    /// Whether the query holds only numbers. It then evaluates to one series without labels.
    pub fn is_scalar(&self) -> bool {
        self.root.is_scalar()
    }

    /// The result, from one fully merged partial for each of [`Self::ranges`], made with the same grid. Series are
    /// ordered by their labels; under `sort` or `sort_desc`, on a grid of one point, by their values.
    pub fn evaluate(&self, grid: &Grid, partials: Vec<Partial>, budget: Budget) -> Result<Vec<Series>> {
        evaluate::evaluate(self, grid, partials, budget)
    }
}

impl fmt::Display for MetricQuery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.root.fmt(f)
    }
}
