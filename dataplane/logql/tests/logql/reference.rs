//! The whole path of a metric query (shortcuts, shares, the wire, merging, sliding) against the plainest way to
//! compute it: for each point, look at every entry.

use std::collections::BTreeMap;

use fastrand::Rng;
use logboom_logql::{Grid, LogQuery, Partial, RangeQuery};
use logboom_model::codec::Wire;
use logboom_model::{Labels, TimeRange, Timestamp};

use crate::generate::{self, Grouping, for_seeds, grouping_text, pick, several};
use crate::harness::{AMPLE, Entry, SECOND, grid, metadata, metric};

const OF_LINES: &[&str] = &["count_over_time", "rate", "bytes_over_time", "bytes_rate"];
const OF_VALUES: &[&str] = &["sum_over_time", "rate", "rate_counter"];
const WITH_GROUPING: &[&str] = &[
    "avg_over_time",
    "min_over_time",
    "max_over_time",
    "first_over_time",
    "last_over_time",
    "stdvar_over_time",
    "stddev_over_time",
    "quantile_over_time",
];
const QUANTILE: f64 = 0.3;

struct Case {
    function: &'static str,
    log: String,
    unwraps: bool,
    range: i64,
    offset: i64,
    own: Option<Grouping>,
    outer: Option<(&'static str, Grouping)>,
}

fn keeps((without, names): &Grouping, name: &str) -> bool {
    names.contains(&name) != *without
}

fn statistic(name: &str, values: &[f64]) -> f64 {
    let (count, sum) = (values.len() as f64, values.iter().sum::<f64>());
    let variance = values.iter().map(|value| (value - sum / count).powi(2)).sum::<f64>() / count;
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = QUANTILE * (count - 1.0);
    let (low, high) = (sorted[rank as usize], sorted[rank.ceil() as usize]);
    match name.trim_end_matches("_over_time") {
        "count" => count,
        "sum" | "bytes" => sum,
        "avg" => sum / count,
        "min" => sorted[0],
        "max" => sorted[values.len() - 1],
        "first" => values[0],
        "last" => values[values.len() - 1],
        "stdvar" => variance,
        "stddev" => variance.sqrt(),
        "quantile" => low + (high - low) * rank.fract(),
        other => panic!("{other} is no statistic"),
    }
}

fn counter_rate(samples: &[(i64, f64)], opens: i64, closes: i64) -> f64 {
    let (first, last) = (samples[0], samples[samples.len() - 1]);
    let rises = samples.windows(2).map(|two| if two[1].1 < two[0].1 { two[1].1 } else { two[1].1 - two[0].1 });
    let (increase, sampled) = (rises.sum::<f64>(), (last.0 - first.0) as f64);
    let spacing = sampled / (samples.len() - 1) as f64;
    let [before, after] = [first.0 - opens, closes - last.0]
        .map(|gap| if gap as f64 >= spacing * 1.1 { spacing / 2.0 } else { gap as f64 });
    let to_zero = if increase > 0.0 && first.1 >= 0.0 { sampled * first.1 / increase } else { f64::INFINITY };
    let per_nanosecond = increase / sampled * (before.min(to_zero) + sampled + after) / (closes - opens) as f64;
    if sampled == 0.0 { 0.0 } else { per_nanosecond * SECOND as f64 }
}

impl Case {
    fn random(rng: &mut Rng) -> Self {
        let family = pick(rng, &[OF_LINES, OF_LINES, OF_VALUES, WITH_GROUPING, WITH_GROUPING]);
        let unwraps = family != OF_LINES;
        let stages = several(rng, 2, generate::stage);
        let values = if unwraps { "| logfmt | v >= -9 | __error__=``" } else { "| drop __error__" };
        let outer = pick(rng, &["sum", "sum", "sum", "min", "max", "avg", "count", "stdvar"]);
        Self {
            function: pick(rng, family),
            log: format!("{{app=~`.+`}}{stages} {values}"),
            unwraps,
            range: rng.i64(1..40),
            offset: pick(rng, &[0, 0, 7, -3]),
            own: (family == WITH_GROUPING && rng.bool()).then(|| generate::grouping(rng)),
            outer: (rng.u8(..4) > 0).then(|| (outer, generate::grouping(rng))),
        }
    }

    fn text(&self) -> String {
        let Self { function, log, range, offset, .. } = self;
        let parameter = if *function == "quantile_over_time" { format!("{QUANTILE},") } else { String::new() };
        let unwrap = if self.unwraps { "| unwrap v" } else { "" };
        let own = self.own.as_ref().map(grouping_text).unwrap_or_default();
        let leaf = format!("{function}({parameter}{log} {unwrap} [{range}s] offset {offset}s) {own}");
        self.outer.as_ref().map_or(leaf.clone(), |(name, by)| format!("{name} {} ({leaf})", grouping_text(by)))
    }

    /// The unwrapped label stays only if a `by` names it: the function's own, or that of a sum of sums.
    fn in_series(&self, name: &str) -> bool {
        let is_sum = matches!(self.function, "sum_over_time" | "rate");
        let summing = self.outer.as_ref().filter(|(outer, _)| is_sum && *outer == "sum").map(|(_, by)| by);
        if self.unwraps && name == "v" {
            return self.own.as_ref().or(summing).is_some_and(|by| !by.0 && keeps(by, name));
        }
        self.own.as_ref().is_none_or(|by| keeps(by, name))
    }

    fn samples(&self, entries: &[Entry]) -> BTreeMap<Labels, Vec<(i64, f64)>> {
        let mut runner = LogQuery::parse(&self.log).unwrap().runner();
        let mut series = BTreeMap::<_, Vec<_>>::new();
        for entry in entries {
            runner.set_stream(&entry.stream);
            let Some(output) = runner.process(entry.time, &entry.line, metadata(&entry.metadata).as_metadata()) else {
                continue;
            };
            let all: Labels = output.stream.iter().chain(output.metadata.iter()).chain(output.parsed.iter()).collect();
            let value = match self.function {
                _ if self.unwraps => all.get("v").unwrap().parse().unwrap(),
                "bytes_over_time" | "bytes_rate" => output.line.len() as f64,
                _ => 1.0,
            };
            let labels = all.iter().filter(|(name, value)| !value.is_empty() && self.in_series(name)).collect();
            series.entry(labels).or_default().push((entry.time.0, value));
        }
        series.values_mut().for_each(|samples| samples.sort_by(|a, b| a.partial_cmp(b).unwrap()));
        series
    }

    fn expected(&self, entries: &[Entry], times: impl Iterator<Item = i64> + Clone) -> Vec<(Labels, Timestamp, f64)> {
        let mut groups = BTreeMap::<(Labels, Timestamp), Vec<f64>>::new();
        for (labels, samples) in self.samples(entries) {
            for time in times.clone() {
                let (opens, closes) = ((time - self.offset - self.range) * SECOND, (time - self.offset) * SECOND);
                let inside: Vec<_> = samples.iter().copied().filter(|(at, _)| opens < *at && *at <= closes).collect();
                let values: Vec<_> = inside.iter().map(|(_, value)| *value).collect();
                let value = match self.function {
                    _ if values.is_empty() => continue,
                    "rate" | "bytes_rate" => statistic("sum", &values) / self.range as f64,
                    "rate_counter" => counter_rate(&inside, opens, closes),
                    function => statistic(function, &values),
                };
                let kept = labels.iter().filter(|(name, _)| self.outer.as_ref().is_none_or(|(_, by)| keeps(by, name)));
                groups.entry((kept.collect(), Timestamp(time * SECOND))).or_default().push(value);
            }
        }
        let outer = self.outer.as_ref().map_or("first", |(name, _)| name);
        groups.into_iter().map(|((labels, time), values)| (labels, time, statistic(outer, &values))).collect()
    }
}

/// Counts entries as a scan does, taking each permitted shortcut at random.
fn scan(rng: &mut Rng, range: &RangeQuery, grid: &Grid, entries: &[Entry]) -> Partial {
    let mut accumulator = range.accumulator(grid, AMPLE);
    for entry in entries {
        let contains = |text: &Vec<u8>| entry.line.windows(text.len()).any(|window| window == text);
        let satisfied = range.log().prefilter().clauses().iter().all(|clause| clause.iter().any(contains));
        if !(satisfied && range.span(grid).contains(entry.time)) && rng.bool() {
            continue;
        }
        accumulator.set_stream(&entry.stream);
        let pairs = metadata(&entry.metadata);
        let Some(shortcut) = range.shortcut().filter(|_| satisfied && rng.bool()) else {
            accumulator.add(entry.time, &entry.line, pairs.as_metadata()).unwrap();
            continue;
        };
        let run = TimeRange::new(Timestamp(entry.time.0 - rng.i64(0..3) * SECOND), entry.time.next());
        let time = if accumulator.moments_like(run.start).encloses(run) { run.start } else { entry.time };
        let bytes = if shortcut.needs_bytes { entry.line.len() as u64 } else { 0 };
        let matters =
            !accumulator.ignores_metadata() && pairs.as_metadata().iter().any(|(name, _)| accumulator.needs(name));
        accumulator
            .add_counted(time, 1, bytes, if matters { pairs.as_metadata() } else { Default::default() })
            .unwrap();
    }
    accumulator.finish()
}

#[test]
fn shares_merged_in_any_order_agree_with_a_plain_evaluation() {
    let mut compared = 0;
    for_seeds(800, |rng| {
        let case = Case::random(rng);
        let query = metric(&metric(&case.text()).to_string());
        let (start, step) = (rng.i64(-10..30), rng.u64(1..15));
        let end = start + rng.i64(0..50);
        let grid = Grid::from_wire(&grid(start, end, step).to_wire()).unwrap();
        let mut entries: Vec<_> = (0..rng.usize(1..80)).map(|_| generate::entry(rng)).collect();
        if rng.bool() {
            entries.sort_by_key(|entry| (entry.stream.clone(), entry.time));
        }

        let mut merged = Partial::default();
        for share in entries.chunks(rng.usize(1..60)) {
            let mut other = Partial::from_wire(&scan(rng, &query.ranges()[0], &grid, share).to_wire()).unwrap();
            if rng.bool() {
                std::mem::swap(&mut merged, &mut other);
            }
            merged.merge(other, AMPLE).unwrap();
        }
        let result = query.evaluate(&grid, vec![merged], AMPLE).unwrap();

        let found: Vec<_> = result.iter().flat_map(|it| it.points.iter().map(|point| (&it.labels, point))).collect();
        let expected = case.expected(&entries, (start..=end).step_by(step as usize));
        assert_eq!(found.len(), expected.len(), "{query}");
        for ((labels, (time, value)), want) in found.into_iter().zip(expected) {
            assert_eq!((labels, time), (&want.0, &want.1), "{query}");
            assert!((value - want.2).abs() <= 1e-9 * want.2.abs().max(1.0), "{query}: {value} is not {want:?}");
            compared += 1;
        }
    });
    assert!(compared > 10_000, "only {compared} points were compared");
}
