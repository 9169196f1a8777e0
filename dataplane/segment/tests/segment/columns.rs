//! The columnar layout gives back every byte, and its searches and projections agree with a plain loop, on lines
//! that are made to trip them.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use logboom_logql::{Budget, Grid, LogQuery, Query, parse};
use logboom_model::{Direction, TimeRange, Timestamp};
use logboom_segment::Segment;
use logboom_segment::scan::{self, Paging};

use crate::corpus::{Corpus, SECOND, open, scan, segment_bytes, whole};

const BUDGET: Budget = Budget { max_series: 100_000, max_bytes: 1 << 26 };

/// In these, `#` becomes a digit and `%` a hexadecimal one.
const KEYS: &[&[u8]] = &[
    b"status",
    b"status",
    b"code",
    b"a",
    b"a.code",
    b"level",
    b"app",
    b"",
    b" code",
    b"k8s",
    b"st\\u0061tus",
    b"\xff",
];
const VALUES: &[&[u8]] = &[
    b"#00",
    b"#00",
    b"00#",
    b"1.#0",
    b"-#",
    b"#e#",
    b"true",
    b"null",
    b"\"\"",
    b"\"#00\"",
    b"\"warn\"",
    b"\"took #ms, of ##\"",
    b"\"a\\\",\\\"code\\\":#\"",
    b"\"\\u003#\"",
    b"\"x code=# y\"",
    b"\"\xff\xfe#\"",
    b"\"%%%%%%%%\"",
    b"\"dead%%%%-%%%%-beef\"",
    b"[#,{\"code\":#},\"]\"]",
    b"{}",
    b"{\"code\":#00}",
    b"{\"\":#, \"b\":{\"status\":#}}",
    b"#####################",
    b"oops",
    b"",
    b"\"unclosed",
];
const WORDS: &[&[u8]] = &[
    b" ",
    b" ",
    b" ",
    b"retrying upstream",
    b"up",
    b"upstream=#",
    b"code=#00",
    b"[w-#]",
    b"\"GET /#\"",
    b"\"",
    b"[",
    b"]",
    b",",
    b"10.#.##.#",
    b"2026-12-## 0#:00:0#.###",
    b"0x%%%%%%%%",
    b"face",
    b"0",
    b"1",
    b"\n",
    b"\x00",
    b"\\",
];

const STAGES: &[&str] = &[
    "| json | status >= 500",
    "| json | code < 5 | __error__=``",
    "| json | a_code=~`[1-5].*` or level=`warn`",
    "| json | status!=`` | drop status",
    "| json | app_extracted!=``",
    "| level=`warn` | json | level_extracted!=`warn` | __error__=``",
    "| json | __error__!=``",
    "|= `00` | json | k8s=``",
    "| json | code=`` | line_format `{{.a}}` |= `0`",
    "| logfmt | status >= 500",
    "| logfmt --strict | code=~`.+` | __error__=``",
    "| logfmt --keep-empty | a_code=``",
    "| json | logfmt | code > 3",
];

fn pick<'a, T>(random: &mut Rng, choices: &'a [T]) -> &'a T {
    &choices[random.usize(..choices.len())]
}

fn template(random: &mut Rng) -> Vec<u8> {
    let kind = random.u8(..3);
    let mut pairs = |before: &[u8], between: &[u8]| -> Vec<Vec<u8>> {
        (0..random.u8(1..5)).map(|_| [before, *pick(random, KEYS), between, *pick(random, VALUES)].concat()).collect()
    };
    match kind {
        0 => [b"{", &pairs(b"\"", b"\":").join(*pick(random, &[&b","[..], b", "]))[..], b"}"].concat(),
        1 => pairs(b"", b"=").join(&b' '),
        _ => (0..random.u8(..8)).flat_map(|_| *pick(random, WORDS)).copied().collect(),
    }
}

fn fill(template: &[u8], random: &mut Rng) -> Vec<u8> {
    let byte = |byte: &u8| match byte {
        b'#' => random.digit(10) as u8,
        b'%' => random.digit(16) as u8,
        _ => *byte,
    };
    template.iter().map(byte).collect()
}

/// Lines of a few forms each, so that columns pay.
fn corpora(count: u64) -> impl Iterator<Item = (Rng, Corpus, Arc<Segment>)> {
    (0..count).map(|seed| {
        let mut random = Rng::with_seed(seed);
        let mut templates: Vec<_> = (0..random.usize(1..25)).map(|_| template(&mut random)).collect();
        if seed % 16 == 1 {
            let members: Vec<_> = (0..200).map(|key| format!(r#""k{key}":#"#)).collect();
            templates.extend([format!(r#"{{{},"status":#00}}"#, members.join(",")).into(), "# ".repeat(40).into()]);
        }
        let corpus = Corpus::of_lines(&mut random, 15, |random| fill(pick::<Vec<u8>>(random, &templates), random));
        let segment = open(&segment_bytes(&corpus.batches)).unwrap();
        (random, corpus, segment)
    })
}

async fn check_rows(text: &str, corpus: &Corpus, segment: &Arc<Segment>) -> usize {
    let query = LogQuery::parse(text).unwrap();
    let mut runner = query.runner();
    let want = corpus.records.iter().filter_map(|record| {
        runner.set_stream(&record.labels);
        let output = runner.process(record.position.timestamp, &record.line, record.metadata.as_metadata())?;
        Some((record.position, output.line, output.metadata, output.parsed))
    });
    let paging = Paging { direction: Direction::Forward, after: None, limit: usize::MAX, max_bytes: usize::MAX };
    let (page, _) = scan::logs(scan(whole(segment), TimeRange::ALL), &query, paging).await.unwrap();
    let got: Vec<_> = page.rows.into_iter().map(|row| (row.position, row.line, row.metadata, row.parsed)).collect();
    assert!(got.iter().cloned().eq(want), "{text} gave {} rows", got.len());
    got.len()
}

async fn check_series(text: &str, grid: &Grid, corpus: &Corpus, segment: &Arc<Segment>) {
    let Query::Metric(query) = parse(text).unwrap() else { panic!("{text}") };
    let leaf = &query.ranges()[0];
    let mut accumulator = leaf.accumulator(grid, BUDGET);
    let added = corpus.records.iter().try_for_each(|record| {
        accumulator.set_stream(&record.labels);
        accumulator.add(record.position.timestamp, &record.line, record.metadata.as_metadata())
    });
    let got = scan::metric(scan(whole(segment), leaf.span(grid)), leaf, grid, BUDGET).await.map(|(partial, _)| partial);
    let [got, want] = [got, added.map(|()| accumulator.finish())]
        .map(|partial| partial.and_then(|partial| query.evaluate(grid, vec![partial], BUDGET)).map_err(|it| it.code));
    assert_eq!(got, want, "{text}");
}

#[tokio::test(start_paused = true)]
async fn any_piece_of_any_line_is_found_wherever_it_is() {
    let (mut found, mut columnar) = (0, 0);
    for (mut random, corpus, segment) in corpora(48) {
        assert_eq!(check_rows(r#"{app=~".+"}"#, &corpus, &segment).await, corpus.records.len());
        columnar += segment.layouts(0).unwrap().columnar;
        for _ in 0..25 {
            let mut needle = || {
                let line = &pick(&mut random, &corpus.records).line;
                let start = random.usize(..=line.len());
                let piece = &line[start..line.len().min(start + random.usize(1..30))];
                format!("\"{}\"", piece.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>())
            };
            let (first, second) = (needle(), needle());
            let filters = [format!("|= {first}"), format!("|= {first} or {second}"), format!("|= {first} |= {second}")];
            let query = format!(r#"{{app=~".+"}} {}"#, pick(&mut random, &filters));
            found += check_rows(&query, &corpus, &segment).await;
            // Unlike a log query, a count does not look at the lines that the search gives it.
            let count = format!("sum({}({query}[1h]))", pick(&mut random, &["count_over_time", "bytes_over_time"]));
            check_series(&count, &Grid::instant(Timestamp(100 * SECOND)), &corpus, &segment).await;
        }
    }
    assert!(found > 10_000 && columnar > 40, "{found} rows were found, in {columnar} columnar blocks");
}

#[tokio::test(start_paused = true)]
async fn reading_only_some_fields_changes_no_answer() {
    for (mut random, corpus, segment) in corpora(48) {
        for stages in STAGES {
            let query = format!(r#"{{app=~".+"}} {stages}"#);
            check_rows(&query, &corpus, &segment).await;
            let forms = [
                "sum(count_over_time(X [R]))",
                "sum by (app, code, level) (count_over_time(X | __error__=`` [R]))",
                "sum by (b_status, a) (rate(X | drop __error__ [R]))",
                "max_over_time(X | unwrap code | __error__=`` [R]) by (zone)",
                "last_over_time(X | unwrap status | __error__=`` [R]) by (level)",
            ];
            let text =
                pick(&mut random, &forms).replace('R', pick::<&str>(&mut random, &["7s", "1h"])).replace('X', &query);
            let start = Timestamp(random.i64(0..130) * SECOND);
            let grid = Grid::new(start, start + Duration::from_secs(random.u64(..2) * 60), Duration::from_secs(10));
            check_series(&text, &grid.unwrap(), &corpus, &segment).await;
        }
    }
}
