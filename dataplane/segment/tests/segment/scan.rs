//! Every way of keeping records, and every fast path, gives the answer of a plain loop over them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use logboom_logql::{Budget, Grid, LogQuery, Query, Selector, parse};
use logboom_model::{
    BatchBuilder, Coverage, Day, Direction, Labels, Metadata, MetadataBuf, Position, Stamp, TenantId, TimeRange,
    Timestamp,
};
use logboom_segment::Erasure;
use logboom_segment::scan::{self, Batches, Paging, Piece, Scan};

use crate::corpus::{Corpus, Record, SECOND, WORDS, merged, open, scan, segment_bytes, whole};

const BUDGET: Budget = Budget { max_series: 1000, max_bytes: 1 << 20 };
const SELECTORS: [&str; 4] = [r#"{app=~".+"}"#, r#"{app="a"}"#, r#"{app=~"a|b", zone=""}"#, r#"{zone="x", app!="c"}"#];
const STAGES: [&str; 11] = [
    "",
    "",
    r#"|= "ab""#,
    r#"|= "b\na""#,
    r#"|= "timed out while read""#,
    r#"|= "4bf92f3577b34da6a3ce929d0e0e4736" or "error""#,
    r#"|= "error" != "upstream""#,
    r#"|= "a" |= "error""#,
    r#"|~ "upstream .* reading.""#,
    r#"!~ "^a""#,
    r#"| level="warn""#,
];

type Layout = Box<dyn Fn() -> Vec<Piece>>;

/// The same records as batches, as one segment, as overlapping segments under masks, and as their merger.
fn layouts(corpus: &Corpus) -> Vec<(&'static str, Layout)> {
    let (batches, third) = (corpus.batches.clone(), corpus.batches.len() / 3);
    let [one, early, late] =
        [&batches[..], &batches[..2 * third], &batches[third..]].map(|some| open(&segment_bytes(some)).unwrap());
    let both = merged(&[early.clone(), late.clone()]);
    assert_eq!(both.summary().coverage, one.summary().coverage);
    both.verify().unwrap();
    let logged = move || {
        let piece =
            |(stamp, batch): (_, logboom_model::Batch)| Piece::of_batch(stamp, batch.time(), vec![], || Ok(batch));
        batches.clone().into_iter().map(piece).collect()
    };
    let masked = move || {
        let rest = late.summary().coverage.minus(&early.summary().coverage);
        whole(&early).into_iter().chain(Piece::of_segment(&late, &rest, false, &Arc::default())).collect()
    };
    vec![
        ("logged", Box::new(logged)),
        ("one", Box::new(move || whole(&one))),
        ("masked", Box::new(masked)),
        ("merged", Box::new(move || whole(&both))),
    ]
}

fn any_query(random: &mut fastrand::Rng) -> String {
    format!("{} {}", SELECTORS[random.usize(..SELECTORS.len())], STAGES[random.usize(..STAGES.len())])
}

fn any_range(random: &mut fastrand::Rng) -> TimeRange {
    let start = random.i64(-20..80);
    TimeRange::new(Timestamp(start * SECOND), Timestamp((start + random.i64(1..150)) * SECOND))
}

fn plain<'a>(corpus: &'a Corpus, query: &LogQuery, range: TimeRange) -> Vec<&'a Record> {
    let mut runner = query.runner();
    let passes = |record: &&Record| {
        runner.set_stream(&record.labels);
        range.contains(record.position.timestamp)
            && query.selector().matches(&record.labels)
            && runner.process(record.position.timestamp, &record.line, record.metadata.as_metadata()).is_some()
    };
    corpus.records.iter().filter(passes).collect()
}

/// Small corpora, and one whose segments have many blocks and parts large enough to be copied by a merge.
fn corpora() -> impl Iterator<Item = (fastrand::Rng, Corpus, usize)> {
    (0..6).map(|seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let (corpus, queries) = if seed == 0 {
            (Corpus::random(&mut random, 15, 70_000), 4)
        } else {
            (Corpus::random(&mut random, 20, 0), 25)
        };
        (random, corpus, queries)
    })
}

#[tokio::test(start_paused = true)]
async fn pages_of_any_size_add_up_to_the_plain_answer() {
    for (mut random, corpus, queries) in corpora() {
        let layouts = layouts(&corpus);
        for _ in 0..queries {
            let (query, range) = (LogQuery::parse(&any_query(&mut random)).unwrap(), any_range(&mut random));
            let direction = [Direction::Forward, Direction::Backward][random.usize(..2)];
            let (limit, max_bytes) =
                (random.usize(10..200), if queries > 4 { random.usize(2000..20_000) } else { 4 << 20 });
            let mut want: Vec<_> =
                plain(&corpus, &query, range).iter().map(|record| (record.position, record.line.clone())).collect();
            want.sort_by(|a, b| direction.order(&a.0, &b.0));
            for (name, pieces) in &layouts {
                let (mut got, mut more) = (Vec::<(Position, _)>::new(), true);
                while more {
                    let paging = Paging { direction, after: got.last().map(|row| row.0), limit, max_bytes };
                    let (page, _) = scan::logs(scan(pieces(), range), &query, paging).await.unwrap();
                    assert!(
                        page.rows.len() <= limit
                            && page.rows.iter().map(|row| row.memory_bytes()).sum::<usize>() <= max_bytes
                    );
                    more = page.more;
                    got.extend(page.rows.into_iter().map(|row| (row.position, row.line)));
                }
                assert!(got == want, "{name}: {query} {direction:?} gave {} rows, not {}", got.len(), want.len());
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn counts_agree_with_feeding_every_record_to_the_accumulator() {
    for (mut random, corpus, queries) in corpora() {
        let layouts = layouts(&corpus);
        for _ in 0..queries {
            let grouping = ["sum", "sum by (app)", "sum by (level)", ""][random.usize(..4)];
            let function = ["count_over_time", "rate", "bytes_over_time"][random.usize(..3)];
            let text = format!("{grouping}({function}({} [{}s]))", any_query(&mut random), [7, 500][random.usize(..2)]);
            let Query::Metric(query) = parse(&text).unwrap() else { panic!("{text}") };
            let start = Timestamp(random.i64(0..130) * SECOND);
            let grid =
                Grid::new(start, start + Duration::from_secs(random.u64(..2) * 60), Duration::from_secs(10)).unwrap();
            let leaf = &query.ranges()[0];
            let mut accumulator = leaf.accumulator(&grid, BUDGET);
            for record in plain(&corpus, leaf.log(), leaf.span(&grid)) {
                accumulator.set_stream(&record.labels);
                accumulator.add(record.position.timestamp, &record.line, record.metadata.as_metadata()).unwrap();
            }
            let want = query.evaluate(&grid, vec![accumulator.finish()], BUDGET).unwrap();
            for (name, pieces) in &layouts {
                let (partial, _) = scan::metric(scan(pieces(), leaf.span(&grid)), leaf, &grid, BUDGET).await.unwrap();
                assert_eq!(query.evaluate(&grid, vec![partial], BUDGET).unwrap(), want, "{name}: {text}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_listed_exactly_if_it_has_a_line_in_the_range() {
    for (mut random, corpus, queries) in corpora() {
        let layouts = layouts(&corpus);
        for _ in 0..queries {
            let (text, start) = (SELECTORS[random.usize(..SELECTORS.len())], Timestamp(random.i64(0..100) * SECOND));
            let range = TimeRange::new(start, start.next());
            let want: BTreeSet<_> = plain(&corpus, &LogQuery::parse(text).unwrap(), range)
                .iter()
                .map(|record| record.labels.clone())
                .collect();
            for (name, pieces) in &layouts {
                let (got, _) =
                    scan::series(scan(pieces(), range), vec![Selector::parse(text).unwrap()], BUDGET).await.unwrap();
                assert_eq!(got, Vec::from_iter(want.clone()), "{name}: {text}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_checkpoint_shows_only_to_a_selector_that_names_it() {
    let mut builder = BatchBuilder::default();
    builder.push(&Labels::from_iter([(logboom_model::CHECKPOINT_LABEL, "x")]), Timestamp(1), b"", Metadata::default());
    let logged = (Stamp::default(), builder.finish(TenantId::default()).unwrap());
    let segment = open(&segment_bytes(std::slice::from_ref(&logged))).unwrap();
    for (selector, want) in [("{}", 0), (r#"{app!="a"}"#, 0), (r#"{__checkpoint__="x"}"#, 1)] {
        let (stamp, batch) = logged.clone();
        for pieces in [whole(&segment), vec![Piece::of_batch(stamp, batch.time(), vec![], || Ok(batch))]] {
            let (listed, _) =
                scan::series(scan(pieces, TimeRange::ALL), vec![Selector::parse(selector).unwrap()], BUDGET)
                    .await
                    .unwrap();
            assert_eq!(listed.len(), want, "{selector}");
        }
    }
}

fn first(limit: usize) -> Paging {
    Paging { direction: Direction::Forward, after: None, limit, max_bytes: usize::MAX }
}

#[tokio::test(start_paused = true)]
async fn a_restriction_to_some_batches_holds_in_every_layout() {
    let corpus = Corpus::random(&mut fastrand::Rng::with_seed(9), 20, 0);
    let some: Coverage = corpus.batches.iter().step_by(3).map(|(stamp, _)| stamp.id).collect();
    let query = LogQuery::parse(SELECTORS[0]).unwrap();
    let [among, behind]: [fn(i64) -> bool; 2] = [|at| at % 3 == 0 && at >= 7, |at| at % 3 == 0 || at < 7];
    for (batches, wanted) in
        [(Batches::Among(some.clone(), Timestamp(7)), among), (Batches::Behind(some, Timestamp(7)), behind)]
    {
        let want: Vec<_> =
            corpus.records.iter().map(|record| record.position).filter(|at| wanted(at.stamp.arrived.0)).collect();
        for (name, pieces) in layouts(&corpus) {
            let restricted = Scan { batches: batches.clone(), ..scan(pieces(), TimeRange::ALL) };
            let (page, _) = scan::logs(restricted, &query, first(usize::MAX)).await.unwrap();
            assert_eq!(page.rows.iter().map(|row| row.position).collect::<Vec<_>>(), want, "{name}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_needle_a_limit_and_a_count_leave_most_blocks_unread() {
    let (mut builder, labels) = (BatchBuilder::default(), Labels::from_iter([("app", "a")]));
    for at in 0..200 {
        let line = [if at == 150 { WORDS[8] } else { WORDS[7] }, &[b'.'; 50_000]].concat();
        builder.push(&labels, Timestamp(at + 1), &line, Metadata::default());
    }
    let segment = open(&segment_bytes(&[(Stamp::default(), builder.finish(TenantId::default()).unwrap())])).unwrap();
    let logs = async |query: &str, limit| {
        scan::logs(scan(whole(&segment), TimeRange::ALL), &LogQuery::parse(query).unwrap(), first(limit)).await.unwrap()
    };

    let (page, stats) = logs(r#"{app="a"} |= "4bf92f3577b34da6a3ce929d0e0e4736""#, 10).await;
    assert_eq!((page.rows.len(), stats.blocks_read, stats.blocks_skipped), (1, 1, 18));
    assert_eq!(logs(r#"{app="a"}"#, 3).await.1.blocks_read, 1);

    let Query::Metric(count) = parse(r#"sum(count_over_time({app="a"}[1h]))"#).unwrap() else { panic!() };
    let (leaf, grid) = (&count.ranges()[0], Grid::instant(Timestamp(SECOND)));
    let (partial, stats) = scan::metric(scan(whole(&segment), leaf.span(&grid)), leaf, &grid, BUDGET).await.unwrap();
    assert_eq!((count.evaluate(&grid, vec![partial], BUDGET).unwrap()[0].points[0].1, stats.blocks_read), (200.0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_spans_midnight_is_split_by_day_and_each_day_can_be_read_from_either_tier() {
    let mut builder = BatchBuilder::default();
    for day in [1, 0, 1] {
        builder.push(&Labels::from_iter([("app", "a")]), Day(day).range().start, b"line", Metadata::default());
    }
    let logged = (Stamp::default(), builder.finish(TenantId::default()).unwrap());
    let built = logboom_segment::build(&TenantId::default(), 0, [logged.clone(), logged.clone()]).unwrap();
    assert_eq!(built.iter().map(|segment| segment.partition.day).collect::<Vec<_>>(), [Day(0), Day(1)]);

    let mut pieces = whole(&open(&built[1].bytes).unwrap());
    pieces.push(Piece::of_batch(logged.0, logged.1.time(), vec![Day(1)], || Ok(logged.1)));
    let (page, _) =
        scan::logs(scan(pieces, TimeRange::ALL), &LogQuery::parse(SELECTORS[0]).unwrap(), first(9)).await.unwrap();
    assert_eq!(page.rows.iter().map(|row| row.position.index).collect::<Vec<_>>(), [1, 0, 2]);
}

#[tokio::test(start_paused = true)]
async fn erased_records_are_in_no_answer_and_a_merge_drops_exactly_them() {
    let all = LogQuery::parse(SELECTORS[0]).unwrap();
    let Query::Metric(count) = parse(r#"sum(count_over_time({app=~".+"}[1h]))"#).unwrap() else { panic!() };
    let (leaf, grid) = (&count.ranges()[0], Grid::instant(Timestamp(200 * SECOND)));
    for (mut random, corpus, queries) in corpora() {
        let (layouts, one) = (layouts(&corpus), open(&segment_bytes(&corpus.batches)).unwrap());
        for _ in 0..queries / 2 {
            let erasure = Erasure {
                query: LogQuery::parse(&any_query(&mut random)).unwrap(),
                except: random.bool().then(|| Selector::parse(SELECTORS[3]).unwrap()).into_iter().collect(),
                range: if random.bool() { any_range(&mut random) } else { TimeRange::ALL },
                arrived_before: Timestamp(random.i64(0..40)),
            };
            let taken = plain(&corpus, &erasure.query, erasure.range)
                .into_iter()
                .filter(|record| !erasure.except.iter().any(|it| it.matches(&record.labels)))
                .map(|record| record.position);
            let taken: BTreeSet<_> = taken.filter(|at| at.stamp.arrived < erasure.arrived_before).collect();
            let left: Vec<_> = corpus.records.iter().filter(|record| !taken.contains(&record.position)).collect();
            let (erasures, mut rewritten) = ([erasure], Vec::new());
            logboom_segment::merge(std::slice::from_ref(&one), &erasures, &mut rewritten).unwrap();
            let rewritten = open(&rewritten).unwrap();
            assert_eq!(rewritten.summary().coverage, one.summary().coverage);
            assert_eq!((one.has_any(&erasures), rewritten.has_any(&erasures)), (Ok(!taken.is_empty()), Ok(false)));

            let dropped: Layout = Box::new(move || whole(&rewritten));
            let masked = layouts.iter().map(|(name, pieces)| (*name, pieces, &erasures[..]));
            for (name, pieces, erasures) in masked.chain([("rewritten", &dropped, &[][..])]) {
                let scan = || Scan { erasures: erasures.to_vec(), ..scan(pieces(), TimeRange::ALL) };
                let (page, _) = scan::logs(scan(), &all, first(usize::MAX)).await.unwrap();
                assert!(page.rows.iter().map(|row| row.position).eq(left.iter().map(|it| it.position)), "{name}");
                let (partial, _) = scan::metric(scan(), leaf, &grid, BUDGET).await.unwrap();
                let counted = count.evaluate(&grid, vec![partial], BUDGET).unwrap();
                assert_eq!(counted.first().map_or(0.0, |series| series.points[0].1), left.len() as f64, "{name}");
                let (streams, _) = scan::series(scan(), vec![all.selector().clone()], BUDGET).await.unwrap();
                assert_eq!(BTreeSet::from_iter(streams), left.iter().map(|it| it.labels.clone()).collect(), "{name}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn counting_by_the_minute_puts_a_line_on_the_minute_in_the_window_that_ends_there() {
    let mut random = fastrand::Rng::with_seed(4);
    let (mut builder, mut sent) = (BatchBuilder::default(), Vec::new());
    for _ in 0..600 {
        let time = Timestamp(Day(1).range().start.0 + random.i64(1..12) * 30 * SECOND + random.i64(-1..=1));
        let (labels, line) = (Labels::from_iter([("app", ["a", "b"][random.usize(..2)])]), WORDS[random.usize(..9)]);
        let mut metadata = MetadataBuf::default();
        metadata.set("level", ["info", "warn"][random.usize(..2)]);
        builder.push(&labels, time, line, metadata.as_metadata());
        sent.push((labels, time, line, metadata));
    }
    let segment = open(&segment_bytes(&[(Stamp::default(), builder.finish(TenantId::default()).unwrap())])).unwrap();
    for form in ["sum by (app) (bytes_rate(X [R]))", "count_over_time(X [R])", "sum(rate(X |= `error` [R]))"] {
        for (range, offset, step) in [("1m", 0, 60), ("2m", 120, 120), ("1m", 30, 60), ("90s", 0, 60), ("1m", 60, 180)]
        {
            let text = form.replace('X', SELECTORS[0]).replace('R', range);
            let Query::Metric(query) = parse(&text).unwrap() else { panic!("{text}") };
            let start = Day(1).range().start + Duration::from_secs(offset);
            let grid = Grid::new(start, start + Duration::from_secs(300), Duration::from_secs(step)).unwrap();
            let (leaf, mut plain) = (&query.ranges()[0], query.ranges()[0].accumulator(&grid, BUDGET));
            for (labels, time, line, metadata) in &sent {
                plain.set_stream(labels);
                plain.add(*time, line, metadata.as_metadata()).unwrap();
            }
            let (got, _) = scan::metric(scan(whole(&segment), leaf.span(&grid)), leaf, &grid, BUDGET).await.unwrap();
            let [got, want] =
                [got, plain.finish()].map(|partial| query.evaluate(&grid, vec![partial], BUDGET).unwrap());
            assert_eq!(got, want, "{text} from {offset} by {step}");
        }
    }
}
