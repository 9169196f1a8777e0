//! Range aggregations: their values, their windows, their series and their budgets.

use std::time::Duration;

use logboom_logql::{Budget, Grid, Partial, Shortcut};
use logboom_model::{Code, Metadata, TimeRange, Timestamp};

use crate::harness::{AMPLE, Entry, SECOND, answer, entry, evaluate, grid, labels, metric};

fn values() -> Vec<Entry> {
    [(10, "v=2"), (20, "v=8"), (30, "v=1"), (40, "v=5")].map(|(second, line)| entry(second, "a=x", line)).into()
}

#[test]
fn functions_of_lines_count_them_or_their_bytes() {
    for (query, want) in [
        (r#"count_over_time({a="x"}[40s])"#, "{a=x} 4"),
        (r#"count_over_time({a="x"} != "8" [40s])"#, "{a=x} 3"),
        (r#"count_over_time({a="y"}[40s])"#, ""),
        (r#"rate({a="x"}[40s])"#, "{a=x} 0.1"),
        (r#"rate({a="x"}[500ms])"#, "{a=x} 2"),
        (r#"bytes_over_time({a="x"}[40s])"#, "{a=x} 12"),
        (r#"bytes_rate({a="x"}[40s])"#, "{a=x} 0.3"),
        (r#"absent_over_time({a="x"}[40s])"#, ""),
        (r#"absent_over_time({a="x", b="y", c=~".+", d="1", d="2"}[40s])"#, "{a=x b=y} 1"),
    ] {
        assert_eq!(answer(query, &grid(40, 40, 1), &values()), want, "{query}");
    }
}

#[test]
fn functions_of_values_aggregate_the_unwrapped_label() {
    for (call, want) in [
        ("sum_over_time(", "16"),
        ("rate(", "0.4"),
        ("avg_over_time(", "4"),
        ("min_over_time(", "1"),
        ("max_over_time(", "8"),
        ("first_over_time(", "2"),
        ("last_over_time(", "5"),
        ("stdvar_over_time(", "7.5"),
        ("stddev_over_time(", "2.738613"),
        ("quantile_over_time(0,", "1"),
        ("quantile_over_time(0.5,", "3.5"),
        ("quantile_over_time(0.9,", "7.1"),
        ("quantile_over_time(1,", "8"),
        ("quantile_over_time(-1,", "-inf"),
        ("quantile_over_time(1.1,", "inf"),
        // It rises by 11 in 30 s, and would have been zero 60/11 s before its first sample.
        ("rate_counter(", "0.325"),
    ] {
        let query = format!(r#"{call}{{a="x"}} | logfmt | unwrap v [40s])"#);
        assert_eq!(answer(&query, &grid(40, 40, 1), &values()), format!("{{a=x}} {want}"), "{query}");
    }
}

#[test]
fn windows_exclude_their_start_and_include_their_end() {
    for (window, want) in [
        ("[10s]", "{a=x} 10:1 20:1 30:1 40:1"),
        ("[10s1ms]", "{a=x} 10:1 20:2 30:2 40:2 50:1"),
        ("[1s]", "{a=x} 10:1 20:1 30:1 40:1"),
        ("[1s] offset 1s", ""),
        ("[30s]", "{a=x} 10:1 20:2 30:3 40:3 50:2 60:1"),
        ("[10s] offset 20s", "{a=x} 30:1 40:1 50:1 60:1"),
        ("[10s] offset -20s", "{a=x} 0:1 10:1 20:1"),
        ("[100y]", "{a=x} 10:1 20:2 30:3 40:4 50:4 60:4"),
    ] {
        let query = format!(r#"count_over_time({{a="x"}}{window})"#);
        assert_eq!(answer(&query, &grid(0, 65, 10), &values()), want, "{query}");
    }
}

#[test]
fn series_are_the_labels_after_the_pipeline() {
    let entries = [
        entry(1, "a=x", "v=1 t=1.5s b=1KiB k=p"),
        entry(2, "a=x", "v=3 t=1m b=2kB k=q"),
        Entry { metadata: labels("m=1"), ..entry(2, "a=y", "v=8 k=q") },
    ];
    for (query, want) in [
        ("count_over_time(ALL[1m])", "{a=x} 2; {a=y m=1} 1"),
        ("count_over_time(ALL | logfmt k, z [1m])", "{a=x k=p} 1; {a=x k=q} 1; {a=y k=q m=1} 1"),
        ("sum by (m) (count_over_time(ALL[1m]))", "{} 2; {m=1} 1"),
        ("sum without (a) (count_over_time(ALL[1m]))", "{} 2; {m=1} 1"),
        ("sum(count_over_time(ALL | m=1 [1m]))", "{} 1"),
        ("sum_over_time(ALL | logfmt v | unwrap v [1m])", "{a=x} 4; {a=y m=1} 8"),
        ("sum_over_time(ALL | unwrap m [1m])", "{a=y} 1"),
        ("sum(sum_over_time(ALL | logfmt | unwrap duration(t) [1m]))", "{} 61.5"),
        ("sum(sum_over_time(ALL | logfmt | unwrap duration_seconds(t) [1m]))", "{} 61.5"),
        ("sum(sum_over_time(ALL | logfmt | unwrap bytes(b) [1m]))", "{} 3024"),
        ("sum(sum_over_time(ALL | logfmt | unwrap v | v > 1 | a=`x` [1m]))", "{} 3"),
        ("avg_over_time(ALL | logfmt | unwrap v [1m]) by ()", "{} 4"),
        ("avg_over_time(ALL | logfmt | unwrap v [1m]) by (k)", "{k=p} 1; {k=q} 5.5"),
        ("avg_over_time(ALL | logfmt | unwrap v [1m]) by (v)", "{v=1} 1; {v=3} 3; {v=8} 8"),
        ("avg_over_time(ALL | logfmt | unwrap v [1m]) without (t, b, k)", "{a=x} 2; {a=y m=1} 8"),
        ("max by (v) (max_over_time(ALL | logfmt | unwrap v [1m]))", "{} 8"),
        ("last_over_time(ALL | logfmt | unwrap v [1m]) by ()", "{} 8"),
        ("first_over_time(ALL | logfmt | unwrap v [1m]) by (k)", "{k=p} 1; {k=q} 3"),
    ] {
        assert_eq!(answer(&query.replace("ALL", r#"{a=~".+"}"#), &grid(5, 5, 1), &entries), want, "{query}");
    }
}

#[test]
fn a_failed_line_fails_the_query_unless_it_is_dealt_with() {
    let entries = [entry(1, "a=x", r#"{"v":1,"w":"?"}"#), entry(2, "a=x", "plain")];
    for (query, want) in [
        ("count_over_time(X | json [1m])", "pipeline error: JSONParserErr"),
        ("sum by (a) (count_over_time(X | json [1m]))", "pipeline error: JSONParserErr"),
        ("sum(count_over_time(X | json [1m]))", "{} 2"),
        ("sum(count_over_time(X | json | __error__=`` [1m]))", "{} 1"),
        ("sum by (v) (count_over_time(X | json | drop __error__ [1m]))", "{} 1; {v=1} 1"),
        ("sum by (__error__) (count_over_time(X | json | __error__!=`` [1m]))", "{__error__=JSONParserErr} 1"),
        ("sum(count_over_time(X | json | w > 1 [1m]))", "pipeline error: LabelFilterErr"),
        ("sum(sum_over_time(X | json | unwrap w [1m]))", "pipeline error: SampleExtractionErr"),
        ("sum(sum_over_time(X | json | unwrap w | __error__=`` [1m])) or vector(7)", "{} 7"),
        ("sum(sum_over_time(X | json | unwrap v [1m]))", "{} 1"),
        ("sum(count_over_time(X | unpack | drop __error__ [1m]))", "{} 2"),
        ("sum(bytes_over_time(X | json | drop __error__ | line_format `<{{.v}}>` [1m]))", "{} 5"),
        ("count_over_time(X | json [1s] offset 4s)", "{a=x v=1 w=?} 1"),
    ] {
        let found = answer(&query.replace('X', r#"{a="x"}"#), &grid(5, 5, 1), &entries);
        assert_eq!(found.split(" for a line").next(), Some(want), "{query}");
    }
}

#[test]
fn an_extreme_value_leaves_with_its_window() {
    let entries = [entry(10, "a=x", "v=Inf"), entry(20, "a=x", "v=1e300"), entry(30, "a=x", "v=1")];
    let found = answer(r#"sum_over_time({a="x"} | logfmt | unwrap v [20s]) < 2"#, &grid(10, 40, 10), &entries);
    assert_eq!(found, "{a=x} 40:1");
}

#[test]
fn shortcuts_are_offered_when_lines_need_not_be_seen() {
    let shortcut = |needs_bytes| Some(Shortcut { needs_bytes });
    for (query, want, ignores_metadata) in [
        ("count_over_time(X[1m])", shortcut(false), false),
        ("sum(rate(X |= `a` |~ `b|c` [1m]))", shortcut(false), true),
        ("sum(bytes_rate(X |= `` |~ `.*` [1m]))", shortcut(true), true),
        ("sum(count_over_time(X | json | logfmt | drop __error__ [1m]))", shortcut(false), true),
        ("sum by (a) (count_over_time(X[1m]))", shortcut(false), true),
        ("sum by (a, level) (count_over_time(X | drop __error__[1m]))", shortcut(false), false),
        ("sum(count_over_time(X | level=`warn` [1m]))", shortcut(false), false),
        ("absent_over_time(X[1m])", shortcut(false), true),
        ("sum(rate(X != `a` [1m]))", None, true),
        ("sum(rate(X |~ `a.b` [1m]))", None, true),
        ("sum(bytes_rate(X | decolorize [1m]))", None, true),
        ("sum by (a) (rate(X | json [1m]))", None, true),
        ("sum(rate(X | unwrap v [1m]))", None, false),
    ] {
        let parsed = metric(&query.replace('X', r#"{a="x"}"#));
        let mut accumulator = parsed.ranges()[0].accumulator(&grid(0, 0, 1), AMPLE);
        accumulator.set_stream(&labels("a=x"));
        assert_eq!(
            (parsed.ranges()[0].shortcut(), accumulator.ignores_metadata()),
            (want, ignores_metadata),
            "{query}"
        );
    }
}

#[test]
fn buckets_end_where_any_window_opens_or_closes() {
    let (query, grid) = (metric(r#"rate({a="x"}[15s])"#), grid(20, 40, 10));
    let after = |start: i64, end: i64| TimeRange::new(Timestamp(start * SECOND + 1), Timestamp(end * SECOND + 1));
    assert_eq!(query.ranges()[0].span(&grid), after(5, 40));
    let mut accumulator = query.ranges()[0].accumulator(&grid, AMPLE);
    for (start, end, want) in
        [(5, 15, true), (5, 16, false), (15, 20, true), (19, 21, false), (4, 6, false), (30, 40, true)]
    {
        let range = after(start, end);
        assert_eq!(accumulator.moments_like(range.start).encloses(range), want, "({start}, {end}]");
    }
}

#[test]
fn grids_are_bounded() {
    for (start, end, step, valid) in [
        (0, 0, 1, true),
        (0, 11_000, 1, true),
        (0, 11_001, 1, false),
        (1, 0, 1, false),
        (0, 1, 0, false),
        (i64::MIN, i64::MAX, u64::MAX, true),
        (i64::MIN, i64::MAX, 1, false),
    ] {
        assert_eq!(
            Grid::new(Timestamp(start), Timestamp(end), Duration::from_nanos(step)).is_ok(),
            valid,
            "{start} {end} {step}"
        );
    }
}

#[test]
fn no_grid_or_window_overflows() {
    let times = [Timestamp::MIN, Timestamp(-1), Timestamp(0), Timestamp::MAX];
    let entries = times.map(|time| Entry { time, ..entry(0, "a=x", "v=1") });
    for window in ["[1ms]", "[292y] offset 292y", "[292y] offset -292y"] {
        let query = metric(&format!(r#"rate_counter({{a="x"}} | logfmt | unwrap v {window})"#));
        for (start, end) in times.into_iter().flat_map(|start| times.map(|end| (start, end))) {
            for step in [Duration::ZERO, Duration::from_nanos(1 << 62), Duration::MAX] {
                let grid = Grid { start, end, step };
                let span = query.ranges()[0].span(&grid);
                assert!(span.start <= span.end && evaluate(&query, &grid, &entries, AMPLE).is_ok(), "{query} {grid:?}");
            }
        }
    }
}

#[test]
fn budgets_fail_the_query_that_exceeds_them() {
    let entries: Vec<_> = (0..100).map(|n| entry(n, "a=x", &format!("n={n}"))).collect();
    let tight = Budget { max_series: 50, max_bytes: 100_000 };
    let growing = (0..30).fold(r#"label_replace(vector(1), "a", "x", "", "")"#.to_owned(), |inner, _| {
        format!(r#"label_replace({inner}, "a", "$0$0$0$0", "a", ".*")"#)
    });
    for (query, want) in [
        (r#"count_over_time({a="x"} | logfmt [1s])"#, Some("more than 50 series")),
        (r#"sum by (a) (count_over_time({a="x"} | logfmt [1h]))"#, None),
        (r#"count_over_time({a="x"} | logfmt | n < 40 [1s])"#, None),
        (r#"count_over_time({a="x"} | logfmt | n < 40 [1h])"#, Some("more than 100000 bytes")),
        (&growing, Some("more than 100000 bytes")),
        (&["vector(1)"; 10].join("+"), None),
        (&["vector(1)"; 200].join("+"), Some("more than 100000 bytes")),
    ] {
        match (evaluate(&metric(query), &grid(0, 1000, 1), &entries, tight), want) {
            (Ok(_), None) => {}
            (Err(error), Some(want)) if error.code == Code::Invalid && error.message.contains(want) => {}
            (found, _) => panic!("{query}: {:?}", found.map(|series| series.len())),
        }
    }
}

fn partial(query: &str, stream: &str, samples: i64, budget: Budget) -> logboom_model::Result<Partial> {
    let mut accumulator = metric(query).ranges()[0].accumulator(&grid(1, 1, 1), budget);
    accumulator.set_stream(&labels(stream));
    (1..=samples).try_for_each(|n| accumulator.add(Timestamp(n), b"", Metadata::default()))?;
    Ok(accumulator.finish())
}

#[test]
fn partials_stay_within_their_budget_and_their_query() {
    let (rate, median) = (r#"rate({v=~".+"}[1m])"#, r#"quantile_over_time(0.5, {v=~".+"} | unwrap v [1m])"#);
    let tight = Budget { max_series: 1, max_bytes: 1000 };
    let merged = |a: Partial, b| a.clone().merge(b, tight).map_err(|error| error.code);
    let share = |query, stream, samples| partial(query, stream, samples, tight).unwrap();
    assert!(partial(median, "v=1", 100, tight).is_err());
    assert_eq!(merged(share(rate, "v=1", 1000), share(rate, "v=1", 1000)), Ok(()));
    assert_eq!(merged(share(rate, "v=1", 1), share(rate, "v=2", 1)), Err(Code::Invalid));
    assert_eq!(merged(share(median, "v=1", 40), share(median, "v=1", 40)), Err(Code::Invalid));
    assert_eq!(merged(share(rate, "v=1", 1), share(median, "v=1", 1)), Err(Code::Damaged));
    let foreign = metric(rate).evaluate(&grid(1, 1, 1), vec![share(median, "v=1", 1)], AMPLE);
    assert_eq!(foreign.unwrap_err().code, Code::Damaged);
}
