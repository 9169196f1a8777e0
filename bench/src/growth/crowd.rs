//! Many clients at once: queries beside pushes, tiny pushes, and far more than a node can take.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::future::{try_join, try_join_all};
use logboom_harness::PATIENCE;
use reqwest::StatusCode;

use super::{Options, expect_lines, megabytes_per_second, millis_since};
use crate::compare::{Contender, Logboom, Question, ask_once, ingest, median_millis};
use crate::figures::{MB, median, quantile, rounded, table};
use crate::push::{self, Stream};
use crate::workload::{Author, SPAN, Workload, now};

const SINGLE_LINE_CONNECTIONS: u64 = 64;
const OVERLOAD_PUSHERS: usize = 256;
const OVERLOAD_READERS: usize = 32;
const RUN_TIME: Duration = Duration::from_secs(15);

/// While a second load is pushed at full speed, to the same tenant, the needle is looked for again and again.
pub async fn queries_during_ingest(options: &Options, first: &Workload) -> Result<String> {
    let (second, done) = (Workload::generate(2, options.megabytes)?, Cell::new(false));
    let mut server = Logboom::start(&options.logboom, true).await?;
    let alone = megabytes_per_second(first, ingest(&mut server, first).await?.0);
    let at_rest = median_millis(&server, Question::Needle, first).await?;
    let pushing = async { server.push_all(&second).await.inspect(|_| done.set(true)) };
    let asking = async {
        let mut millis = Vec::new();
        while !done.get() {
            millis.push(ask_once(&server, Question::Needle, first).await?);
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(millis)
    };
    let (took, millis) = try_join(pushing, asking).await?;
    let figures = [alone, megabytes_per_second(&second, took), at_rest, median(&millis), quantile(&millis, 1.0)];
    let header = ["Ingest alone, MB/s", "Beside queries", "Needle at rest, ms", "During ingest, median", "Slowest"];
    Ok(table(&header, [figures.map(rounded).into()]))
}

pub async fn single_lines(options: &Options) -> Result<String> {
    let server = Logboom::start(&options.logboom, true).await?;
    let (began, millis) = (Instant::now(), RefCell::new(Vec::new()));
    let connection = async |number: u64| {
        let mut author = Author::new(number);
        while began.elapsed() < RUN_TIME {
            let line = (now(), author.any_line(jiff::Timestamp::now()));
            let body = push::encode(vec![Stream::new(format!(r#"{{app="single", pod="{number}"}}"#), [line])])?;
            let sent = Instant::now();
            push::send(server.push(), &body).await?;
            millis.borrow_mut().push(millis_since(sent));
        }
        anyhow::Ok(())
    };
    try_join_all((0..SINGLE_LINE_CONNECTIONS).map(connection)).await?;
    let (millis, took, usage) = (millis.into_inner(), began.elapsed(), server.member().usage()?);
    expect_lines(server.member(), millis.len() as u64).await?;
    let pushes = millis.len() as f64;
    let cpu_micros = usage.cpu.as_secs_f64() * 1e6 / pushes;
    let peak = usage.peak_resident_bytes as f64 / MB;
    let figures = [pushes / took.as_secs_f64(), median(&millis), quantile(&millis, 0.99), cpu_micros, peak];
    let header = ["Single-line pushes a second", "Median, ms", "p99", "CPU for each, µs", "Peak memory, MB"];
    Ok(table(&header, [figures.map(rounded).into()]))
}

/// Pushers and readers that never pause. Each answer must be a success, or say to come back later.
pub async fn overload(options: &Options, workload: &Workload) -> Result<String> {
    let server = Logboom::start(&options.logboom, true).await?;
    let (member, began) = (server.member(), Instant::now());
    let [pushes, reads] = [(); 2].map(|()| [Cell::new(0u64), Cell::new(0)]);
    let tally = async |request: reqwest::RequestBuilder, [served, refused]: &[Cell<u64>; 2]| {
        let response = request.timeout(2 * PATIENCE).send().await?;
        let (status, body) = (response.status(), response.bytes().await?);
        let pushed_back = [StatusCode::TOO_MANY_REQUESTS, StatusCode::SERVICE_UNAVAILABLE].contains(&status);
        ensure!(status.is_success() || pushed_back, "{status}: {}", String::from_utf8_lossy(&body));
        if pushed_back { refused } else { served }.update(|count| count + 1);
        Ok(())
    };
    let pusher = async |first: usize| {
        for body in workload.bodies.iter().cycle().skip(first).take_while(|_| began.elapsed() < RUN_TIME) {
            tally(server.push().header("Idempotency-Key", fastrand::u64(..)).body(body.clone()), &pushes).await?;
        }
        anyhow::Ok(())
    };
    let reader = async |number: usize| {
        let query = [
            r#"{app=~".+"} | json"#,
            r#"sum by (pod, path) (count_over_time({app="checkout"} | json | path=~".*s" [1m]))"#,
        ];
        let span = [("start", workload.start), ("end", workload.start + SPAN), ("limit", 5000), ("step", 600)];
        while began.elapsed() < RUN_TIME {
            tally(member.get("/loki/api/v1/query_range").query(&[("query", query[number % 2])]).query(&span), &reads)
                .await?;
        }
        anyhow::Ok(())
    };
    try_join(try_join_all((0..OVERLOAD_PUSHERS).map(pusher)), try_join_all((0..OVERLOAD_READERS).map(reader))).await?;
    let peak = member.usage()?.peak_resident_bytes as f64 / MB;
    // Every generated body has as many lines.
    expect_lines(member, pushes[0].get() * workload.truth.lines / workload.bodies.len() as u64).await?;
    let counts = pushes.iter().chain(&reads).map(|count| count.get().to_string());
    let header =
        ["Overload: pushes of 1 MB taken", "Pushed back", "Queries answered", "Pushed back", "Peak memory, MB"];
    Ok(table(&header, [counts.chain([rounded(peak)]).collect()]))
}
