//! Queries that are large, dear or abandoned harm nothing but themselves.

use std::time::Duration;

use logboom_harness::{Cluster, Shape, wait_for, wait_within};

use crate::http::{answer, ask, numbered, push_lines, refused};
use crate::program::{BINARY, serve, settings};

const INSTANT: &str = "/loki/api/v1/query";

#[tokio::test]
async fn a_query_beyond_a_limit_is_refused_and_the_next_is_answered() {
    let (_cluster, node) = serve("limits: {maxSeries: 50}").await;
    push_lines(&node, "a", &numbered(0..100)).await;
    let post = |query: String| {
        node.post(INSTANT).header("content-type", "application/x-www-form-urlencoded").body(format!("query={query}"))
    };
    for (query, want) in [
        (format!("{{job=`{}`}}", "a".repeat(128 << 10)), "the limit is 131072"),
        (format!("{}vector(1)", "sum(".repeat(100)), "more than 64 levels"),
        (r"rate({job=`a`} |~ `((\pL{100}){100}){100}` [1m])".into(), "parse error at line 1, col 19"),
        ("rate({job=`a`} | pattern `line <n>` [1m])".into(), "more than 50 series"),
    ] {
        refused(post(query), 400, want).await;
        let count = answer(post("sum(count_over_time({job=`a`}[1h]))".into())).await;
        assert_eq!(count["data"]["result"][0]["value"][1], "100");
    }
}

#[tokio::test]
async fn the_work_of_a_query_ends_when_its_client_leaves() {
    let (_cluster, node) = serve("limits: {maxQueries: 1, queryTimeout: 1h}").await;
    push_lines(&node, "a", &numbered(0..500)).await;
    // Minutes of work without optimisation, in scans of a few seconds.
    let dear = "sum(count_over_time({job=`a`} | line_format `{{range 20000}}{{end}}` [1h]))";
    let cpu = || node.usage().unwrap().cpu;
    let idle = cpu();
    let busy = wait_for("the query to run", || async {
        anyhow::ensure!(cpu() > idle + Duration::from_millis(100), "it is idle");
        Ok(())
    });
    tokio::select! {
        outcome = ask(&node, INSTANT, &[dear; 64].join("+")).send() => panic!("it ended: {outcome:?}"),
        outcome = busy => outcome.unwrap(),
    }
    let quiet = wait_within(Duration::from_secs(30), "the work to end", || async {
        let before = cpu();
        answer(ask(&node, INSTANT, "vector(1)")).await;
        tokio::time::sleep(Duration::from_millis(500)).await;
        anyhow::ensure!(cpu() < before + Duration::from_millis(40), "it is busy");
        Ok(())
    });
    quiet.await.unwrap();
}

#[tokio::test]
async fn filtered_lines_of_a_megabyte_travel_between_members() {
    let shape = Shape { ingesters: 1, stores: 1, copies: 1 };
    let cluster = Cluster::start(BINARY, shape, &settings("")).await.unwrap();
    let ingester = cluster.member("ingester-0");
    let lines: Vec<_> = numbered(0..10).into_iter().map(|line| line + &" ".repeat(1 << 20)).collect();
    push_lines(&ingester, "a", &lines).await;
    ingester.admin("flush").await.unwrap();
    let found = answer(ask(&ingester, "/loki/api/v1/query_range?direction=forward", "{job=`a`} |= `line`")).await;
    let entries = found["data"]["result"][0]["values"].as_array().unwrap();
    assert!(entries.iter().map(|entry| entry[1].as_str().unwrap()).eq(&lines));
}
