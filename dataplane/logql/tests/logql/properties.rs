//! What must hold for every query and every line.

use fastrand::Rng;
use logboom_logql::{LogQuery, Output, Partial, Query, parse};
use logboom_model::codec::Wire;
use logboom_model::{Labels, Metadata, Timestamp};

use crate::generate::{self, for_seeds, pick, several};
use crate::harness::{AMPLE, Entry, entry, evaluate, grid, metadata, metric};

fn log_query(pipeline: &str) -> LogQuery {
    LogQuery::parse(&format!("{{app=~`.+`}} {pipeline}")).unwrap_or_else(|error| panic!("{pipeline}: {error}"))
}

fn outputs(query: &LogQuery, entries: &[Entry]) -> Vec<Option<Output>> {
    let mut runner = query.runner();
    let mut stream = Labels::default();
    let process = |entry: &Entry| {
        if stream != entry.stream {
            stream = entry.stream.clone();
            runner.set_stream(&stream);
        }
        runner.process(entry.time, &entry.line, metadata(&entry.metadata).as_metadata())
    };
    entries.iter().map(process).collect()
}

fn entries(rng: &mut Rng) -> Vec<Entry> {
    (0..30).map(|_| generate::entry(rng)).collect()
}

/// Checks the prefilter's promises, and gives the number of lines that passed although it has clauses.
fn check_prefilter(query: &LogQuery, entries: &[Entry]) -> usize {
    let clauses = query.prefilter().clauses();
    assert!(clauses.iter().all(|it| (1..=16).contains(&it.len()) && it.iter().all(|text| !text.is_empty())), "{query}");
    let outputs = outputs(query, entries);
    for (entry, output) in entries.iter().zip(&outputs) {
        let contains = |text: &Vec<u8>| entry.line.windows(text.len()).any(|window| window == text);
        let satisfied = clauses.iter().all(|clause| clause.iter().any(contains));
        assert!(satisfied || output.is_none(), "{query} loses {entry:?}");
        if query.prefilter().is_exact() && satisfied {
            assert_eq!(output.as_ref().map(|it| (&it.line, it.parsed.len())), Some((&entry.line, 0)), "{query}");
        }
    }
    if clauses.is_empty() { 0 } else { outputs.iter().flatten().count() }
}

#[test]
fn a_prefilter_never_rejects_what_a_regex_accepts() {
    let mut proven = 0;
    for_seeds(800, |rng| {
        let alternative = if rng.u8(..5) == 0 { format!("or `{}`", generate::regex(rng, 1)) } else { String::new() };
        let depth = rng.u32(1..4);
        let query = log_query(&format!("|~ `{}` {alternative}", generate::regex(rng, depth)));
        let lines: Vec<_> = (0..40).map(|_| Entry { line: generate::letters(rng), ..entry(0, "app=a", "") }).collect();
        proven += check_prefilter(&query, &lines);
    });
    assert!(proven > 1000, "only {proven} lines put a prefilter to the test");
}

#[test]
fn planning_and_reuse_do_not_change_what_becomes_of_a_line() {
    for_seeds(600, |rng| {
        let (pipeline, entries) = (several(rng, 5, generate::stage), entries(rng));
        let query = log_query(&pipeline);
        check_prefilter(&query, &entries);
        // Nothing is moved or skipped after a stage that rewrites the line.
        let plain = log_query(&format!("| line_format `{{{{__line__}}}}` {pipeline}"));
        let one_by_one: Vec<_> = entries.chunks(1).flat_map(|entry| outputs(&plain, entry)).collect();
        assert_eq!(outputs(&query, &entries), one_by_one, "{query}");
        for Output { stream, metadata, parsed, .. } in one_by_one.into_iter().flatten() {
            let all: Labels = stream.iter().chain(metadata.iter()).chain(parsed.iter()).collect();
            assert_eq!(all.len(), stream.len() + metadata.len() + parsed.len(), "{query} repeats a name");
        }
    });
}

/// Everything that a query gives for some entries. NaN equals itself in a text.
fn behaviour(query: &Query, entries: &[Entry]) -> String {
    match query {
        Query::Log(query) => format!("{:?}", outputs(query, entries)),
        Query::Metric(query) => format!("{:?}", evaluate(query, &grid(0, 40, 20), entries, AMPLE)),
    }
}

fn check_canonical_text(query: &Query, entries: &[Entry]) {
    let again = parse(&query.to_string()).unwrap_or_else(|error| panic!("{query}: {error}"));
    assert_eq!(again.to_string(), query.to_string());
    assert_eq!(behaviour(&again, entries), behaviour(query, entries), "{query}");
}

fn query_text(rng: &mut Rng) -> String {
    let depth = rng.u32(..3);
    if rng.bool() {
        generate::metric_query(rng, depth)
    } else {
        "{a=`b`}".to_owned() + &several(rng, 5, generate::stage)
    }
}

#[test]
fn canonical_text_parses_back_to_the_same_query() {
    for_seeds(300, |rng| {
        let text = query_text(rng);
        check_canonical_text(&parse(&text).unwrap_or_else(|error| panic!("{text}: {error}")), &entries(rng));
    });
}

#[test]
fn a_range_query_is_its_instants_side_by_side() {
    for_seeds(150, |rng| {
        let (query, entries) = (metric(&generate::metric_query(rng, 2)), entries(rng));
        let points = |start, end| {
            let result = evaluate(&query, &grid(start, end, 10), &entries, AMPLE).ok()?;
            let flat = result.iter().flat_map(|it| it.points.iter().map(|point| format!("{point:?} {}", it.labels)));
            Some(flat.collect::<std::collections::BTreeSet<_>>())
        };
        let instants: Option<Vec<_>> = (0..=4).map(|step| points(step * 10, step * 10)).collect();
        assert_eq!(points(0, 40), instants.map(|all| all.into_iter().flatten().collect()), "{query}");
    });
}

/// Deletes, repeats and inserts a few pieces.
fn mutate(rng: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    const PIECES: &str =
        "( ) { } [ ] {{ }} \" ` ' \\ \\u \\x | - . , : = ! ~ # $ % é \0 \x1b 0 99999999999999999999 or by <";
    let pieces: Vec<_> = PIECES.split(' ').collect();
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.usize(1..3) {
        let start = rng.usize(..=bytes.len());
        let end = (start + rng.usize(..4)).min(bytes.len());
        let piece = match rng.u8(..4) {
            0 => Vec::new(),
            1 => bytes[start..end].repeat(2),
            2 => vec![rng.u8(..)],
            _ => pick(rng, &pieces).into(),
        };
        bytes.splice(start..end, piece);
    }
    bytes
}

#[test]
fn damaged_queries_and_lines_never_panic() {
    const DENSE: &[&str] = &[
        r#"|~ `(?i)[^\d\pL[:alpha:]a-\x{1F600}]{1,2}\Qa\E\012\b` |= ip("::1/64") or "\u00e9\377""#,
        r#"| json a=`b[0]["c"].d` | logfmt --strict | pattern `<a> <_>é<b>` | unpack | decolorize | v > 1.5h2ms"#,
        r#"| line_format `{{- range $i, $v := fromJson __line__}}{{printf "%-5.2f %#x %q" 1.5 -3 $v}}{{else}}é{{end -}}`"#,
        r#"| line_format `{{substr 1 9 __line__ | trunc -3 | alignRight 5 | title}}{{slice .app 0 1}}{{round 1.5 2}}`"#,
        r#"| label_format a=`{{toDate "Jan _2 002 3PM 15:04:05.000 Z07:00" "Feb  1 032 1PM 13:01:02.5 +01:30" | date ",999-07"}}`"#,
    ];
    let mut survivors = 0;
    for_seeds(2500, |rng| {
        let text = if rng.bool() { query_text(rng) } else { format!("{{a=`b`}} {}", pick(rng, DENSE)) };
        if let Ok(query) = parse(&String::from_utf8_lossy(&mutate(rng, text.as_bytes()))) {
            let damaged = |entry: Entry| Entry { line: mutate(rng, &entry.line), ..entry };
            let entries: Vec<_> = entries(&mut Rng::with_seed(survivors)).into_iter().take(8).map(damaged).collect();
            check_canonical_text(&query, &entries);
            survivors += 1;
        }
    });
    assert!(survivors > 200, "only {survivors} damaged queries parsed");
}

#[test]
fn damaged_partials_never_panic() {
    let calls = ["sum_over_time(", "stddev_over_time(", "last_over_time(", "rate_counter(", "quantile_over_time(0.3,"];
    let (mut refused, mut accepted) = (0, 0);
    for_seeds(2000, |rng| {
        let query = metric(&format!("{}{{a=`b`}} | logfmt | unwrap v [15s])", pick(rng, &calls)));
        let grid = grid(0, 40, 10);
        let mut accumulator = query.ranges()[0].accumulator(&grid, AMPLE);
        for n in 0..4 {
            let (time, line) = (Timestamp(rng.i64(0..40_000_000_000)), format!("k={} v={n}", n % 2));
            accumulator.add(time, line.as_bytes(), Metadata::default()).unwrap();
        }
        let mut partial = accumulator.finish();
        let outcome = Partial::from_wire(&mutate(rng, &partial.to_wire()))
            .map_err(logboom_model::Error::from)
            .and_then(|damaged| partial.merge(damaged, AMPLE))
            .and_then(|()| query.evaluate(&grid, vec![partial], AMPLE));
        *(if outcome.is_ok() { &mut accepted } else { &mut refused }) += 1;
    });
    assert!(refused > 100 && accepted > 100, "{refused} refused, {accepted} accepted");
}
