//! Object storage on a real S3 server.

mod server;

use std::sync::Arc;

use anyhow::ensure;
use logboom_harness::{Cluster, Member, PATIENCE, Shape, folder_size, success, wait_for, wait_within};
use logboom_model::status::BucketReport;
use logboom_model::topology::Role;
use serde_json::json;

use crate::deletion::{delete, until_processed};
use crate::http::{SECOND, an_hour_ago, answer, ask, lines_of, plain, push_entries, push_lines, refused, stored, text};
use crate::program::{BINARY, serve, settings};
use server::Seaweed;

const DAY: i64 = 86_400 * SECOND;

fn yaml(seaweed: &Seaweed, more: &str) -> String {
    let others = "store: {repairInterval: 1s}, deletion: {cancelPeriod: 0s}";
    format!("{{objectStorage: {{{}, {more}}}, {others}}}", seaweed.settings())
}

pub async fn until_report(node: &Member, what: &str, holds: impl Fn(&BucketReport) -> bool) {
    let reported = wait_for(what, || async {
        let reports: Vec<_> =
            node.status().await?.members.into_iter().filter_map(|member| member.report?.bucket).collect();
        ensure!(!reports.is_empty() && reports.iter().all(&holds), "{reports:?}");
        Ok(())
    });
    reported.await.unwrap();
}

pub async fn until_restored(node: &Member) {
    until_report(node, "the restore", |bucket| !bucket.restoring).await;
}

/// Waits until the stores have stubs, and no segment.
async fn until_only_in_the_bucket(stores: &[Arc<Member>]) {
    let moved = wait_within(5 * PATIENCE, "the local copies to go", || async {
        let count =
            |store: &Member, kind| glob::glob(&format!("{}/**/*.{kind}", store.data_dir().display())).unwrap().count();
        let counts: Vec<_> = stores.iter().map(|store| (count(store, "seg"), count(store, "stub"))).collect();
        ensure!(counts.iter().all(|(segments, stubs)| *segments == 0 && *stubs > 0), "{counts:?}");
        Ok(())
    });
    moved.await.unwrap();
}

async fn metric(node: &Member, name: &str) -> u64 {
    let metrics = text(node.get("/metrics")).await;
    metrics.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).unwrap_or(0)
}

/// Lines whose ids do not compress.
fn requests(random: &mut fastrand::Rng, count: usize) -> Vec<String> {
    let line = |_| {
        let (trace, span, status) = (random.u128(..), random.u128(..), [200, 200, 404, 500][random.usize(..4)]);
        format!("level=info trace={trace:032x} span={span:032x} status={status} took={}ms msg=served", random.u16(..))
    };
    (0..count).map(line).collect()
}

#[tokio::test]
#[ignore = "needs SeaweedFS; run dataplane/bucket/test-with-seaweedfs"]
async fn a_cluster_ships_over_a_thousand_objects_once_and_a_new_one_serves_deletes_and_expires_them() {
    const DAYS: i64 = 520;
    let (seaweed, then) = (Seaweed::start().await, an_hour_ago());
    let yaml = yaml(&seaweed, "shipAfter: 0s, localRetention: 0s");
    let cluster = Cluster::start(BINARY, Shape { ingesters: 3, stores: 3, copies: 3 }, &settings(&yaml)).await.unwrap();
    let (node, lines) = (cluster.member("ingester-0"), (0..DAYS).map(|day| format!("day {day}")).collect::<Vec<_>>());
    let entries: Vec<_> = (0..).zip(&lines).map(|(day, line)| json!([then - (DAYS - day) * DAY, line])).collect();
    for entries in entries.chunks(130) {
        push_entries(&node, json!({"job": "old"}), entries.into()).await;
        node.admin("flush").await.unwrap();
    }
    let stores = cluster.tier(Role::Store);
    until_only_in_the_bucket(&stores).await;
    assert_eq!(stored(&node, "old").await, lines);
    let (objects, mut written) = (seaweed.objects().await.unwrap(), 0);
    for store in &stores {
        written += metric(store, "logboom_bucket_written_bytes_total").await;
    }
    assert_eq!(objects.len() as i64, 2 * DAYS);
    let others = written - objects.iter().map(|(_, size)| size).sum::<u64>();
    assert!(others < 200, "{others} bytes are more than each store's record of retention");
    drop(cluster);

    let (cluster, node) = serve(&yaml).await;
    until_restored(&node).await;
    assert_eq!(stored(&node, "old").await, lines);
    delete(&node, r#"{job="old"} |= "day 519""#).await;
    until_processed(&node).await;
    cluster.set_settings(&settings(&yaml.replacen('{', "{retention: {period: 10d}, ", 1))).unwrap();
    let expired = wait_within(5 * PATIENCE, "retention", || async {
        let segments = seaweed.objects().await?.into_iter().filter(|(name, _)| name.ends_with(".seg")).count();
        ensure!(segments == 9, "{segments} segments are left");
        Ok(())
    });
    expired.await.unwrap();
    assert_eq!(stored(&node, "old").await, lines[511..519]);
}

#[tokio::test]
#[ignore = "needs SeaweedFS; run dataplane/bucket/test-with-seaweedfs"]
async fn a_kill_during_an_upload_loses_nothing_and_a_needle_search_reads_filters() {
    let (seaweed, mut random) = (Seaweed::start().await, fastrand::Rng::with_seed(1));
    let (cluster, node) = serve(&yaml(&seaweed, "shipAfter: 1h")).await;
    let mut needle = String::new();
    for _ in 0..8 {
        let lines = requests(&mut random, 40_000);
        needle = lines[7][17..49].to_owned();
        push_lines(&node, "web", &lines).await;
    }
    node.admin("flush").await.unwrap();
    let local = folder_size(&node.data_dir().join("store")).unwrap();
    assert!(local > 10 << 20, "{local} bytes would be one request");

    // Within the second part.
    seaweed.stall_after(9 << 20);
    cluster.set_settings(&settings(&yaml(&seaweed, "shipAfter: 0s, localRetention: 0s"))).unwrap();
    wait_for("the upload", || async { seaweed.is_stalled().then_some(()).ok_or(anyhow::anyhow!("it flows")) })
        .await
        .unwrap();
    node.kill();
    seaweed.stall_after(i64::MAX);
    assert_eq!(seaweed.objects().await.unwrap(), []);
    node.restart().await.unwrap();
    until_only_in_the_bucket(std::slice::from_ref(&node)).await;
    let objects = seaweed.objects().await.unwrap();
    let size: u64 = objects.iter().map(|(_, size)| size).sum();
    assert_eq!(objects.len(), 2, "{objects:?}");

    println!("\n320,000 lines in one object of {size} bytes\n{:>8} {:>9}  query", "requests", "bytes");
    let count = |filter: &str| format!(r#"sum(count_over_time({{job="web"}}{filter}[1d]))"#);
    let mut total = metric(&node, "logboom_bucket_read_bytes_total").await;
    for (query, want, share) in [
        (count(&format!(r#" |= "{:032x}""#, random.u128(..))), None, 0.02),
        (count(&format!(r#" |= "{needle}""#)), Some("1"), 0.05),
        (count(&format!(r#" |= "{needle}""#)), Some("1"), 0.0),
        (count(""), Some("320000"), 0.02),
        (count(r#" |~ "[0-9a-f]{32} status""#), Some("320000"), 1.5),
    ] {
        let result = answer(ask(&node, "/loki/api/v1/query", &query)).await;
        let [requests, bytes] =
            ["bucketRequests", "bucketBytes"].map(|key| result["data"]["stats"]["scan"][key].as_u64().unwrap());
        total += bytes;
        println!("{requests:>8} {bytes:>9}  {query}");
        assert_eq!(result["data"]["result"][0]["value"][1].as_str(), want, "{query}");
        assert!(bytes as f64 <= size as f64 * share, "{query} read {bytes} of {size} bytes");
    }
    assert_eq!(metric(&node, "logboom_bucket_read_bytes_total").await, total);
}

#[tokio::test]
#[ignore = "needs SeaweedFS; run dataplane/bucket/test-with-seaweedfs"]
async fn with_the_bucket_silent_or_refusing_only_the_queries_that_need_it_fail_and_the_status_says_why() {
    let seaweed = Seaweed::start().await;
    let (_cluster, node) = serve(&yaml(&seaweed, "shipAfter: 0s, localRetention: 1d, timeout: 5s, cacheSize: 0")).await;
    push_entries(&node, json!({"job": "web"}), json!([[an_hour_ago() - 3 * DAY, "old"]])).await;
    node.admin("flush").await.unwrap();
    until_only_in_the_bucket(std::slice::from_ref(&node)).await;
    let everything = || ask(&node, "/api/v1/query", r#"{job="web"}"#);

    seaweed.stall_after(0);
    let local = async {
        success(plain(&node, "web", "new")).await.unwrap();
        node.admin("flush").await.unwrap();
        assert_eq!(lines_of(everything().query(&[("since", "1h")])).await, ["new"]);
    };
    tokio::join!(refused(everything(), 503, "the bucket s3://logs/a/prefix: no answer within 5s"), local);
    until_report(&node, "the status", |bucket| bucket.error.as_ref().is_some_and(|it| it.contains("no answer"))).await;
    assert!(text(everything().query(&[("partial", "true")])).await.contains(r#""line":"new""#));

    seaweed.set_secret("wrong");
    let probes = || metric(&node, r#"logboom_retries_total{operation="reach the bucket"}"#);
    let before = probes().await;
    let reread = wait_for("the files to be read again", || async {
        ensure!(probes().await > before, "no probe has failed since");
        Ok(())
    });
    reread.await.unwrap();
    seaweed.stall_after(i64::MAX);
    until_report(&node, "the refusal", |bucket| bucket.error.as_ref().is_some_and(|it| it.contains("403"))).await;
    seaweed.set_secret("static");
    until_report(&node, "the recovery", |bucket| bucket.error.is_none() && bucket.unshipped_bytes == 0).await;
    assert_eq!(stored(&node, "web").await, ["old", "new"]);
    assert!(!node.log().contains("static") && !node.log().contains("wrong"), "a secret is in the log");
}
