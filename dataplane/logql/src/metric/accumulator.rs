//! Turns entries into a partial result, on one thread.

use logboom_model::codec::Put;
use logboom_model::{Error, Labels, Metadata, Result, TimeRange, Timestamp};

use super::cell::Sample;
use super::grid::{Bucket, Windows};
use super::{Budget, Grid, Partial, RangeQuery, Unwrap};
use crate::log::{ERROR_DETAILS, Failure, Fields, Needs, Pipeline, Plan};

/// Metadata such as a level takes few values, so a short list finds the series of most entries.
const REMEMBERED_METADATA: usize = 8;

/// One stream after another passes through the same buckets, and finding one takes divisions. They are remembered
/// in slots of about half a minute.
const RECENT_BUCKETS: usize = 128;
const SLOT_BITS: u32 = 35;
const NO_BUCKET: Bucket = Bucket { moments: TimeRange::EMPTY, id: None };

/// What an entry adds, and to which series, for the accumulator that judged it.
#[derive(Debug, Clone, Copy)]
pub struct Verdict {
    series: u32,
    value: f64,
}

/// Counts the entries of one stream after another, in any order. It does not apply the selector.
#[derive(Debug)]
pub struct Accumulator {
    query: RangeQuery,
    windows: Windows,
    budget: Budget,
    pipeline: Pipeline,
    partial: Partial,
    series_follows_labels: bool,
    ignores_metadata: bool,
    /// The series of the stream's entries without metadata, once known. Within, `None` if they are rejected.
    plain_series: Option<Option<u32>>,
    /// The same for some values of metadata.
    metadata_series: Vec<(Vec<u8>, Option<u32>)>,
    last_bucket: Bucket,
    recent_buckets: Box<[Bucket; RECENT_BUCKETS]>,
    last_cell: usize,
    key: Vec<u8>,
    order: Vec<usize>,
}

impl Accumulator {
    pub(super) fn new(query: RangeQuery, grid: &Grid, budget: Budget) -> Self {
        Self {
            windows: Windows::new(grid, query.spec.window),
            budget,
            pipeline: Pipeline::new(Plan::clone(&query.plan)),
            partial: Partial::default(),
            series_follows_labels: query.series_follows_labels(),
            ignores_metadata: query.plan.needs().is_empty(),
            plain_series: None,
            metadata_series: Vec::new(),
            last_bucket: NO_BUCKET,
            recent_buckets: Box::new([NO_BUCKET; RECENT_BUCKETS]),
            last_cell: 0,
            key: Vec::new(),
            order: Vec::new(),
            query,
        }
    }

    /// Names the stream of the entries that follow, and says whether they may count otherwise than the last one's.
    pub fn set_stream(&mut self, labels: &Labels) -> bool {
        let differs = self.pipeline.set_stream(labels);
        if differs {
            self.ignores_metadata = match self.query.plan.needs() {
                Needs::All => false,
                Needs::Only(names) => names.iter().all(|name| labels.get(name).is_some()),
            };
            self.plain_series = None;
            self.metadata_series.clear();
        }
        differs
    }

    /// Whether the current stream's entries count the same without their metadata.
    pub fn ignores_metadata(&self) -> bool {
        self.ignores_metadata
    }

    /// Whether a label of this name can matter.
    pub fn needs(&self, name: &str) -> bool {
        self.query.plan.needs().includes(name)
    }

    /// Whether entries have values, whose exact times may matter.
    pub fn takes_samples(&self) -> bool {
        self.query.spec.unwrap.is_some()
    }

    /// The moments that lie in the same windows as `timestamp`.
    #[inline]
    pub fn moments_like(&mut self, timestamp: Timestamp) -> TimeRange {
        self.bucket(timestamp);
        self.last_bucket.moments
    }

    /// Whether `timestamp` lies in any window.
    #[inline]
    pub fn counts_at(&mut self, timestamp: Timestamp) -> bool {
        self.bucket(timestamp).is_some()
    }

    /// Runs the pipeline on an entry and counts it. Fails if that exceeds the budget, or leaves an `__error__`.
    pub fn add(&mut self, timestamp: Timestamp, line: &[u8], metadata: Metadata<'_>) -> Result<()> {
        let Some(bucket) = self.bucket(timestamp).filter(|_| self.pipeline.admits(line)) else { return Ok(()) };
        let metadata = if self.ignores_metadata { Metadata::default() } else { metadata };
        let found = if self.series_follows_labels {
            self.series_of(metadata)?.map(|series| Verdict { series, value: self.amount(1, line.len() as u64) })
        } else {
            self.sample(timestamp, line, metadata)?
        };
        found.map_or(Ok(()), |verdict| {
            self.count(verdict.series, bucket, Sample { time: timestamp, value: verdict.value })
        })
    }

    /// What becomes of entries that satisfy the prefilter and have this projected line. Only for a query with a
    /// [`RangeQuery::projection`].
    pub fn judge(&mut self, line: &[u8], metadata: Metadata<'_>) -> Result<Option<Verdict>> {
        self.sample(Timestamp::default(), line, metadata)
    }

    /// Counts an entry that has been judged.
    #[inline]
    pub fn add_judged(&mut self, time: Timestamp, Verdict { series, value }: Verdict) -> Result<()> {
        self.bucket(time).map_or(Ok(()), |bucket| self.count(series, bucket, Sample { time, value }))
    }

    /// Counts entries of one bucket that satisfy the prefilter and have the same metadata, as far as that matters.
    /// Only for a query with a [`RangeQuery::shortcut`].
    #[inline]
    pub fn add_counted(
        &mut self,
        timestamp: Timestamp,
        entries: u64,
        line_bytes: u64,
        metadata: Metadata<'_>,
    ) -> Result<()> {
        debug_assert!(self.query.shortcut().is_some(), "this query must see its lines");
        let Some(bucket) = self.bucket(timestamp).filter(|_| entries > 0) else { return Ok(()) };
        let Some(series) = self.series_of(metadata)? else { return Ok(()) };
        self.count(series, bucket, Sample { time: timestamp, value: self.amount(entries, line_bytes) })
    }

    /// What has been counted.
    pub fn finish(self) -> Partial {
        self.partial
    }

    #[inline]
    fn bucket(&mut self, timestamp: Timestamp) -> Option<u32> {
        if !self.last_bucket.moments.contains(timestamp) {
            let recent = &mut self.recent_buckets[(timestamp.0 >> SLOT_BITS) as usize % RECENT_BUCKETS];
            if !recent.moments.contains(timestamp) {
                *recent = self.windows.bucket(timestamp);
            }
            self.last_bucket = *recent;
        }
        self.last_bucket.id
    }

    #[inline]
    fn amount(&self, entries: u64, line_bytes: u64) -> f64 {
        (if self.query.spec.function.counts_bytes() { line_bytes } else { entries }) as f64
    }

    #[inline]
    fn count(&mut self, series: u32, bucket: u32, sample: Sample) -> Result<()> {
        let bytes_before = self.partial.memory_bytes();
        self.last_cell = self.partial.add((series, bucket), self.last_cell, self.query.spec.function, sample);
        if self.partial.memory_bytes() == bytes_before { Ok(()) } else { self.partial.check(self.budget) }
    }

    /// The series of an entry whose line does not matter.
    #[inline]
    fn series_of(&mut self, metadata: Metadata<'_>) -> Result<Option<u32>> {
        let is_plain = metadata.is_empty() || self.ignores_metadata;
        let known = if is_plain {
            self.plain_series
        } else {
            self.metadata_series.iter().find(|(known, _)| known == metadata.0).map(|(_, series)| *series)
        };
        known.map_or_else(|| self.learn_series(metadata, is_plain), Ok)
    }

    fn learn_series(&mut self, metadata: Metadata<'_>, is_plain: bool) -> Result<Option<u32>> {
        let series = self.sample(Timestamp::default(), &[], metadata)?.map(|verdict| verdict.series);
        if is_plain {
            self.plain_series = Some(series);
        } else if self.metadata_series.len() < REMEMBERED_METADATA {
            self.metadata_series.push((metadata.0.to_vec(), series));
        }
        Ok(series)
    }

    /// The series and the value of an entry, unless the pipeline rejects it.
    fn sample(&mut self, timestamp: Timestamp, line: &[u8], metadata: Metadata<'_>) -> Result<Option<Verdict>> {
        let Some(line_bytes) = self.pipeline.run(timestamp, line, metadata).map(<[u8]>::len) else { return Ok(None) };
        let value = match &self.query.spec.unwrap {
            Some(unwrap) => unwrapped(unwrap, &mut self.pipeline.fields),
            None => Some(self.amount(1, line_bytes as u64)),
        };
        let Some(value) = value else { return Ok(None) };
        let fields = &self.pipeline.fields;
        if let Some(error) = fields.error().filter(|_| !self.query.counts_failures) {
            return Err(Error::invalid(format!(
                "pipeline error: {error} for a line of {}: {}; skip such lines with | __error__=\"\" after the stage \
                 that fails",
                fields.stream(),
                fields.get(ERROR_DETAILS).unwrap_or("no details").escape_debug(),
            )));
        }
        let in_series = |(name, value): (&str, &str)| !value.is_empty() && self.query.grouping.keeps(name);
        self.order.clear();
        self.order.extend((0..fields.len()).filter(|&index| in_series(fields.at(index))));
        self.order.sort_unstable_by_key(|&index| fields.at(index).0);
        self.key.clear();
        for (name, value) in self.order.iter().map(|&index| fields.at(index)) {
            self.key.put_prefixed(name.as_bytes());
            self.key.put_prefixed(value.as_bytes());
        }
        Ok(Some(Verdict { series: self.partial.series_index(&self.key), value }))
    }
}

fn unwrapped(unwrap: &Unwrap, fields: &mut Fields) -> Option<f64> {
    let quantity = unwrap.quantity();
    let value = quantity.read(fields.get(&unwrap.name).filter(|text| !text.is_empty())?).unwrap_or_else(|| {
        fields.fail_first(Failure::Sample, quantity.complaint());
        0.0
    });
    unwrap.filters.iter().all(|filter| filter.passes(fields)).then_some(value)
}
