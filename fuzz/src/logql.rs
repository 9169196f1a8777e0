//! A query, a zero byte, and a line to run it on. The canonical text reads back, and the prefilter hides no match.

use logboom_logql::{LogQuery, Partial, Query, RangeQuery, parse, parse_trusted};

use crate::samples::{self, BUDGET, LINES, NOW};

const QUERIES: &[&str] = &[
    r#"{app="cart", pod!~"a|b"} |= "status" or "GET" != "x" |~ `(?i)err(or)?|mi+ss` !~ "\\d{5}""#,
    r#"{app=~".+"} | json | status >= 500 and (took > 1s or level = "error") | drop tags, level="info""#,
    r#"{app="cart"} | json ip="peer.ip", first="tags[0]" | ip = ip("10.0.0.0/8") | keep ip"#,
    r#"{app="cart"} | logfmt --strict | size > 1KB | label_format state=status, text="{{ .msg | upper }}""#,
    r#"{app="cart"} | decolorize | pattern "<verb> <path> <_>" | line_format "{{ if .verb }}{{ trunc 2 .path }}{{ end }}""#,
    r#"{app="cart"} |> "<_>miss<_>" | regexp `status.(?P<code>\d+)` | unpack"#,
    r#"sum by (app) (rate({app="cart"} |= "e" [1m] offset 5s)) / on (app) group_left sum by (app) (bytes_over_time({app="cart"}[2m]))"#,
    r#"topk(2, quantile_over_time(0.9, {app="cart"} | logfmt | unwrap duration(took) | __error__="" [5m]) by (level)) > bool 1"#,
    r#"label_replace(absent_over_time({app="cart"}[1m]), "a", "$1", "app", "(.*)") or vector(2) * 2 ^ -1"#,
];

pub fn seeds() -> Vec<Vec<u8>> {
    QUERIES.iter().flat_map(|query| LINES.map(|line| [query.as_bytes(), line].join(&0))).collect()
}

pub fn check(bytes: &[u8]) -> Option<()> {
    let mut parts = bytes.splitn(2, |&byte| byte == 0);
    let query = parse(str::from_utf8(parts.next()?).ok()?).ok()?;
    let line = parts.next().unwrap_or_default();
    let canonical = query.to_string();
    assert_eq!(parse_trusted(&canonical).map(|again| again.to_string()), Ok(canonical));
    match query {
        Query::Log(query) => run(&query, line),
        // A query may fail as it runs. It only may not panic.
        Query::Metric(query) => {
            let partials: Option<_> = query.ranges().iter().map(|range| accumulate(range, line)).collect();
            drop(partials.map(|partials| query.evaluate(&samples::grid(), partials, BUDGET)));
        }
    }
    Some(())
}

fn run(query: &LogQuery, line: &[u8]) {
    let mut runner = query.runner();
    runner.set_stream(&samples::labels("cart"));
    let passes = runner.process(NOW, line, samples::metadata().as_metadata()).is_some();
    let in_line = |literal: &Vec<u8>| line.windows(literal.len()).any(|window| window == literal);
    let prefiltered = query.prefilter().clauses().iter().all(|clause| clause.iter().any(in_line));
    assert!(prefiltered || !passes, "the prefilter hides a match");
    assert!(prefiltered == passes || !query.prefilter().is_exact(), "the prefilter is not exact");
}

/// The partial of the sample entries and of `line`.
pub(crate) fn accumulate(range: &RangeQuery, line: &[u8]) -> Option<Partial> {
    let (mut accumulator, metadata) = (range.accumulator(&samples::grid(), BUDGET), samples::metadata());
    accumulator.set_stream(&samples::labels("cart"));
    accumulator.add(NOW, line, metadata.as_metadata()).ok()?;
    samples::entries()
        .try_for_each(|(timestamp, line)| accumulator.add(timestamp, line, metadata.as_metadata()))
        .ok()?;
    Some(accumulator.finish())
}
