//! `index/stats`, `index/volume` and `index/volume_range`: how much a selector takes.
//!
//! Each is a metric query, which a scan answers from its index wherever it can. So the figures are exact.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use logboom_logql::{Grid, Query, Selector, Series};
use logboom_model::{Error, Labels, Result, TimeRange, Timestamp, is_label_name};
use serde_json::json;

use super::encode::{self, Found};
use super::query::{align, answer, step};
use super::{DEFAULT_SINCE, time_range};
use crate::failure::Reply;
use crate::pages::Effort;
use crate::request::Read;

const DEFAULT_VOLUMES: usize = 100;

const MILLISECOND: Duration = Duration::from_millis(1);

/// Spans of time of one length, side by side. As in log queries, each includes its start and excludes its end.
#[derive(Debug, Clone, Copy)]
pub struct Buckets {
    /// The last nanosecond of each, because the window of a metric query includes its end.
    grid: Grid,
}

impl Buckets {
    /// One bucket that ends with `range`. It begins up to a millisecond early.
    fn whole(range: TimeRange) -> Self {
        let length = whole_millis(range.end.since(range.start.max(Timestamp(0))));
        Self { grid: Grid { step: length, ..Grid::instant(range.end - Duration::from_nanos(1)) } }
    }

    /// Buckets that begin at multiples of `step` and cover `range`.
    pub fn covering(range: TimeRange, step: Duration) -> Result<Self> {
        let step = whole_millis(step);
        let TimeRange { start, end } = align(range, step);
        let first = start + (step - Duration::from_nanos(1));
        Ok(Self { grid: Grid::new(first, end.max(first), step)? })
    }

    /// The sums of `function` by the labels `names`. Each point is stamped with its bucket's end.
    pub async fn sum(
        self,
        read: &Read,
        effort: &mut Effort,
        function: &str,
        selector: &Selector,
        names: &[String],
    ) -> Result<Vec<Series>> {
        let text = format!("sum by ({}) ({function}({selector}[{}ms]))", names.join(","), self.grid.step.as_millis());
        let Query::Metric(query) = logboom_logql::parse_trusted(&text)? else { unreachable!("a sum is a metric") };
        let mut all = effort.take(read.member.querier().metric(&read.scope, &query, &self.grid).await?);
        all.iter_mut().flat_map(|series| &mut series.points).for_each(|(time, _)| *time = time.next());
        Ok(all)
    }
}

/// Rounds up to what the range of a metric query can be.
fn whole_millis(length: Duration) -> Duration {
    let millis = length.as_nanos().div_ceil(MILLISECOND.as_nanos()).clamp(1, i64::MAX as u128 / MILLISECOND.as_nanos());
    Duration::from_millis(millis as u64)
}

fn total(series: &Series) -> f64 {
    series.points.iter().map(|(_, value)| value).sum()
}

/// `/loki/api/v1/index/stats`
pub async fn stats(read: Read) -> Reply {
    let selector = Selector::parse(read.params.required("query")?)?;
    let range = time_range(&read, DEFAULT_SINCE)?;
    let (mut effort, bucket) = (Effort::default(), Buckets::whole(range));
    let entries = bucket.sum(&read, &mut effort, "count_over_time", &selector, &[]).await?;
    let chunks = effort.stats.blocks_read + effort.stats.blocks_skipped;
    let bytes = bucket.sum(&read, &mut effort, "bytes_over_time", &selector, &[]).await?;
    let streams = effort.take(read.member.querier().series(&read.scope, &[selector], range).await?).len();
    let [entries, bytes] = [entries, bytes].map(|sums| sums.first().map_or(0.0, total) as u64);
    Ok(encode::bare(&effort, &json!({"streams": streams, "chunks": chunks, "entries": entries, "bytes": bytes})))
}

/// `/loki/api/v1/index/volume`
pub async fn volume(read: Read) -> Reply {
    let range = time_range(&read, DEFAULT_SINCE)?;
    volumes(&read, range, Buckets::whole(range), Found::Vector).await
}

/// `/loki/api/v1/index/volume_range`
pub async fn volume_range(read: Read) -> Reply {
    let range = time_range(&read, DEFAULT_SINCE)?;
    volumes(&read, range, Buckets::covering(range, step(&read.params, range)?)?, Found::Matrix).await
}

async fn volumes(read: &Read, range: TimeRange, buckets: Buckets, shape: fn(Vec<Series>) -> Found) -> Reply {
    let (began, params, mut effort) = (Instant::now(), &read.params, Effort::default());
    let limit = params.count("limit", 0)?.filter(|limit| *limit > 0).unwrap_or(DEFAULT_VOLUMES);
    let by_name = params.read("aggregateBy", "series or labels", |by| match by {
        "series" => Some(false),
        "labels" => Some(true),
        _ => None,
    })?;
    let (selector, mut names) = grouping(params.required("query")?, params.get("targetLabels"))?;
    if names.is_empty() {
        let streams = effort.take(read.member.querier().series(&read.scope, &[Selector::all()], range).await?);
        names.extend(BTreeSet::from_iter(streams.iter().flat_map(Labels::iter).map(|(name, _)| name.to_owned())));
    }
    let mut volumes = buckets.sum(read, &mut effort, "bytes_over_time", &selector, &names).await?;
    if by_name == Some(true) {
        volumes = by_label_name(&volumes);
    }
    volumes.sort_by_cached_key(|series| std::cmp::Reverse(total(series) as u64));
    volumes.truncate(limit);
    Ok(answer(read, shape(volumes), effort, began).await)
}

/// The streams to measure, and the labels to group them by: the targets, which a stream must have, or the selector's.
fn grouping(query: &str, targets: Option<&str>) -> Result<(Selector, Vec<String>)> {
    let selector = Selector::parse(query)?;
    let Some(targets) = targets else {
        let names = selector.matchers().iter().map(|matcher| matcher.name().to_owned()).collect();
        return Ok((selector, names));
    };
    let names: Vec<_> = targets.split(',').map(|name| name.trim().to_owned()).collect();
    if let Some(name) = names.iter().find(|name| !is_label_name(name)) {
        return Err(Error::invalid(format!("parameter targetLabels: {:?} is not a label name", format!("{name:.64}"))));
    }
    let present = names.iter().map(|name| format!(r#"{name}!="""#));
    let matchers: Vec<_> = selector.matchers().iter().map(ToString::to_string).chain(present).collect();
    Ok((Selector::parse(&format!("{{{}}}", matchers.join(",")))?, names))
}

fn by_label_name(volumes: &[Series]) -> Vec<Series> {
    let mut sums = BTreeMap::<&str, BTreeMap<Timestamp, f64>>::new();
    for series in volumes {
        for (name, _) in series.labels.iter() {
            let sum = sums.entry(name).or_default();
            series.points.iter().for_each(|(time, bytes)| *sum.entry(*time).or_default() += bytes);
        }
    }
    let series = |(name, points)| Series { labels: Labels::from_iter([(name, "")]), points: Vec::from_iter(points) };
    sums.into_iter().map(series).collect()
}
