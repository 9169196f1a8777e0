//! `patterns`: the kinds of line that a selector takes, and how often each comes.
//!
//! Patterns are mined when they are asked for, from the newest lines of each of a few slices of the range. Where that
//! sample is the whole slice, counts are exact. Elsewhere a pattern gets its share of the sample, of each step's lines.

use std::collections::BTreeMap;
use std::time::Duration;

use logboom_logql::{LogQuery, Miner};
use logboom_member::Paging;
use logboom_model::{Direction, Row, TimeRange, Timestamp};
use serde_json::{Value, json};

use super::index::Buckets;
use super::query::{step, within_timeout};
use super::{DEFAULT_SINCE, encode, time_range};
use crate::failure::Reply;
use crate::json::Json;
use crate::native::log_query;
use crate::pages::Effort;
use crate::request::Read;

/// Each pattern may have a count in each step, so a step that would give more is lengthened.
const MAX_STEPS: u64 = 360;

const MAX_SLICES: usize = 10;

/// The lines that are mined for one request, shared among its slices.
const SAMPLED_LINES: usize = 5000;

/// The most frequent patterns are listed.
const MAX_PATTERNS: usize = 300;

/// The end of a step, and how many lines it has.
type Total = (Timestamp, f64);

/// `/loki/api/v1/patterns`
pub async fn list(read: Read) -> Reply {
    let range = time_range(&read, DEFAULT_SINCE)?;
    // Samples are stamped in whole seconds.
    let shortest = range.end.since(range.start).as_secs().div_ceil(MAX_STEPS).max(1);
    let step = Duration::from_secs(step(&read.params, range)?.as_secs().max(shortest));
    let selector = log_query(&read.params)?.selector().clone();
    let (query, mut effort) = (LogQuery::parse(&selector.to_string())?, Effort::default());
    let mine = async {
        let mut totals =
            Buckets::covering(range, step)?.sum(&read, &mut effort, "count_over_time", &selector, &[]).await?;
        let totals = totals.pop().map(|series| series.points).unwrap_or_default();
        let slices = totals.chunks(totals.len().div_ceil(MAX_SLICES).max(1));
        let (limit, mut tally) = (SAMPLED_LINES / slices.len().max(1), Tally::default());
        for slice in slices.map(<[Total]>::to_vec) {
            let range = TimeRange::new(slice[0].0 - step, slice[slice.len() - 1].0);
            let paging = Paging { range, direction: Direction::Backward, limit, after: None };
            let sample = effort.take(read.member.querier().logs(&read.scope, &query, paging).await?).rows;
            tally = read.node.host.compute(move || tally.with(&sample, &slice, step)).await;
        }
        Ok(tally)
    };
    let tally = within_timeout(&read, mine).await?;
    let answer = move || encode::success(&effort, |out| _ = out.raw(&tally.describe(step).to_string()));
    Ok(read.node.host.compute(answer).await)
}

/// By level: its patterns, and for each the lines in each step.
#[derive(Default)]
struct Tally(BTreeMap<Option<String>, (Miner, BTreeMap<usize, Counts>)>);

/// By the end of the step.
type Counts = BTreeMap<Timestamp, f64>;

impl Tally {
    fn with(mut self, sample: &[Row], slice: &[Total], step: Duration) -> Self {
        let is_whole = sample.len() as f64 >= slice.iter().map(|(_, lines)| lines).sum();
        for row in sample {
            let level = row.metadata.get("detected_level").or(row.stream.get("detected_level"));
            let (miner, patterns) = self.0.entry(level.map(str::to_owned)).or_default();
            let Some(counts) = miner.add(&row.line).map(|number| patterns.entry(number).or_default()) else { continue };
            for &(end, lines) in slice {
                if !is_whole {
                    *counts.entry(end).or_default() += lines / sample.len() as f64;
                } else if TimeRange::new(end - step, end).contains(row.position.timestamp) {
                    *counts.entry(end).or_default() += 1.0;
                }
            }
        }
        self
    }

    fn describe(self, step: Duration) -> Value {
        // Patterns that began apart may have become the same.
        let mut merged = BTreeMap::<_, Counts>::new();
        for (level, (miner, patterns)) in self.0 {
            for (number, counts) in patterns {
                let sum = merged.entry((miner.pattern(number), level.clone())).or_default();
                counts.into_iter().for_each(|(end, lines)| *sum.entry(end).or_default() += lines);
            }
        }
        let mut merged = Vec::from_iter(merged);
        merged.sort_by_cached_key(|(_, counts)| std::cmp::Reverse(counts.values().sum::<f64>() as u64));
        Value::from_iter(merged.into_iter().take(MAX_PATTERNS).map(|((pattern, level), counts)| {
            // What rounding takes from one step goes to the next, so that a rare pattern keeps its total.
            let mut carried = 0.0;
            let samples = counts.into_iter().filter_map(|(end, lines)| {
                let rounded = (lines + carried).round();
                carried += lines - rounded;
                (rounded > 0.0).then(|| json!([(end - step).0.div_euclid(1_000_000_000), rounded as u64]))
            });
            let mut about = json!({"pattern": pattern, "samples": Value::from_iter(samples)});
            if let Some(level) = level {
                about["level"] = level.into();
            }
            about
        }))
    }
}
