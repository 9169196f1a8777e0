//! Range aggregations, the leaves of a metric query: as they were written, and as they are planned.

use std::fmt;
use std::sync::Arc;

use logboom_model::TimeRange;

use super::grid::Windows;
use super::{Accumulator, Aggregation, Aggregator, Budget, Grid, Grouping, Window};
use crate::log::{ERROR, Needs, Plan, Predicate, Stage};
use crate::quantity::Quantity;
use crate::syntax::spelled;
use crate::{LogQuery, Projection};

spelled! {
    RangeFunction {
        Count = "count_over_time", Rate = "rate", Bytes = "bytes_over_time", BytesRate = "bytes_rate",
        Sum = "sum_over_time", Avg = "avg_over_time", Min = "min_over_time", Max = "max_over_time",
        First = "first_over_time", Last = "last_over_time", Stdvar = "stdvar_over_time", Stddev = "stddev_over_time",
        Quantile = "quantile_over_time", RateCounter = "rate_counter", Absent = "absent_over_time",
    }
}

impl RangeFunction {
    pub(super) fn counts_bytes(self) -> bool {
        matches!(self, Self::Bytes | Self::BytesRate)
    }

    /// Whether the value of pooled series is the sum of their values.
    fn is_additive(self) -> bool {
        matches!(self, Self::Count | Self::Rate | Self::Bytes | Self::BytesRate | Self::Sum)
    }
}

spelled! {
    Conversion { Duration = "duration", DurationSeconds = "duration_seconds", Bytes = "bytes" }
}

/// Takes each entry's value from a label.
#[derive(Debug, Clone)]
pub(crate) struct Unwrap {
    pub name: String,
    pub conversion: Option<Conversion>,
    /// They run after the conversion, so they can see its failure.
    pub filters: Vec<Predicate>,
}

impl Unwrap {
    pub(super) fn quantity(&self) -> Quantity {
        match self.conversion {
            None => Quantity::Number,
            Some(Conversion::Duration | Conversion::DurationSeconds) => Quantity::Duration,
            Some(Conversion::Bytes) => Quantity::Size,
        }
    }
}

/// A range aggregation as it was written.
#[derive(Debug)]
pub(crate) struct RangeSpec {
    pub function: RangeFunction,
    pub quantile: Option<f64>,
    pub log: LogQuery,
    pub unwrap: Option<Unwrap>,
    pub window: Window,
    pub grouping: Option<Grouping>,
}

impl RangeSpec {
    pub(crate) fn check(&self) -> Result<(), String> {
        use RangeFunction as F;
        let function = self.function;
        let counts = function == F::Count || function.counts_bytes();
        if self.unwrap.is_some() && counts {
            Err(format!("{function} counts lines or their bytes, and takes no unwrap"))
        } else if self.unwrap.is_none() && !counts && !matches!(function, F::Rate | F::Absent) {
            Err(format!("{function} needs values: end its pipeline with | unwrap and a label"))
        } else if self.grouping.is_some() && (function.is_additive() || matches!(function, F::RateCounter | F::Absent))
        {
            Err(format!("{function} takes no grouping: put sum by (…) around it"))
        } else {
            Ok(())
        }
    }

    /// The labels that tell series apart while entries are counted. An enclosing aggregation's grouping is applied
    /// this early when that gives the same result.
    fn leaf_grouping(&self, parent: Option<&Aggregation>) -> Grouping {
        let unwrapped = self.unwrap.as_ref().map(|unwrap| unwrap.name.as_str());
        let outer = parent.map(|parent| (parent.aggregator, parent.grouping.clone().unwrap_or_default()));
        let grouping = match (self.function, &self.grouping, outer) {
            (RangeFunction::Absent, ..) => Grouping::default(),
            (_, Some(own), _) => own.clone(),
            (function, _, Some((Aggregator::Sum, outer))) if function.is_additive() => outer,
            (RangeFunction::Min, _, Some((Aggregator::Min, outer)))
            | (RangeFunction::Max, _, Some((Aggregator::Max, outer))) => outer.excluding(unwrapped),
            _ => Grouping::new(true, Vec::new()),
        };
        if grouping.without { grouping.excluding(unwrapped) } else { grouping }
    }

    fn predicates(&self) -> impl Iterator<Item = &Predicate> {
        let stages = self.log.stages().iter();
        let before =
            stages.filter_map(|stage| if let Stage::Filter(predicate) = stage { Some(predicate) } else { None });
        before.chain(self.unwrap.iter().flat_map(|unwrap| &unwrap.filters))
    }
}

impl fmt::Display for RangeSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}(", self.function)?;
        self.quantile.iter().try_for_each(|&quantile| write!(f, "{}, ", super::Expr::Number(quantile)))?;
        self.log.fmt(f)?;
        if let Some(Unwrap { name, conversion, filters }) = &self.unwrap {
            match conversion {
                Some(conversion) => write!(f, " | unwrap {conversion}({name})")?,
                None => write!(f, " | unwrap {name}")?,
            }
            filters.iter().try_for_each(|filter| write!(f, " | {filter}"))?;
        }
        let has_pipeline = self.unwrap.is_some() || !self.log.stages().is_empty();
        write!(f, "{}{})", if has_pipeline { " " } else { "" }, self.window)?;
        self.grouping.iter().try_for_each(|grouping| write!(f, " {grouping}"))
    }
}

/// Says that a scan may count entries with [`Accumulator::add_counted`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shortcut {
    /// Whether the lengths of lines matter.
    pub needs_bytes: bool,
}

/// A leaf of a metric query: the part that needs a scan.
#[derive(Debug, Clone)]
pub struct RangeQuery {
    pub(super) spec: Arc<RangeSpec>,
    pub(super) grouping: Arc<Grouping>,
    pub(super) plan: Arc<Plan>,
    /// Whether a filter asks for failed entries, which otherwise fail the query.
    pub(super) counts_failures: bool,
}

impl RangeQuery {
    pub(super) fn new(spec: &Arc<RangeSpec>, parent: Option<&Aggregation>) -> Self {
        let grouping = spec.leaf_grouping(parent);
        let mut needs = if grouping.without { Needs::All } else { Needs::Only(Vec::new()) };
        grouping.names.iter().chain(spec.unwrap.iter().map(|unwrap| &unwrap.name)).for_each(|name| needs.add(name));
        let mut counts_failures = false;
        for predicate in spec.predicates() {
            predicate.for_each_test(&mut |name, test| {
                needs.add(name);
                counts_failures |= name == ERROR && matches!(test, Predicate::Text(matcher) if !matcher.matches(""));
            });
        }
        let plan = Plan::new(spec.log.stages(), needs);
        Self { spec: Arc::clone(spec), grouping: Arc::new(grouping), plan: Arc::new(plan), counts_failures }
    }

    /// The streams and lines that it reads.
    pub fn log(&self) -> &LogQuery {
        &self.spec.log
    }

    /// Entries outside this cannot count.
    pub fn span(&self, grid: &Grid) -> TimeRange {
        Windows::new(grid, self.spec.window).span()
    }

    /// Counts entries. Each thread needs its own.
    pub fn accumulator(&self, grid: &Grid, budget: Budget) -> Accumulator {
        Accumulator::new(self.clone(), grid, budget)
    }

    /// Present if only entries or their bytes are counted, and the prefilter's clauses are all that is asked of a
    /// line. Stages that work on labels alone, such as `drop`, do not stand in the way.
    pub fn shortcut(&self) -> Option<Shortcut> {
        (self.series_follows_labels() && self.log().prefilter().covers_line_filters())
            .then(|| Shortcut { needs_bytes: self.spec.function.counts_bytes() })
    }

    /// Present if the prefilter's clauses, and some fields, are all that is asked of a line.
    pub fn projection(&self) -> Option<Projection> {
        let enough = self.log().prefilter().covers_line_filters() && !self.spec.function.counts_bytes();
        Projection::of(&self.plan).filter(|_| enough)
    }

    /// Whether stream and metadata alone decide the series of a line that passes the line filters.
    pub(super) fn series_follows_labels(&self) -> bool {
        self.spec.unwrap.is_none() && self.plan.sees_only_labels()
    }
}

impl fmt::Display for RangeQuery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.spec.fmt(f)
    }
}
