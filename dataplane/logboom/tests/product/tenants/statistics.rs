//! The statistics of one tenant and of all.

use anyhow::ensure;
use logboom_harness::{Shape, success, wait_for};
use logboom_model::statistics::TenantStatistics;

use super::cluster::start;
use super::{held, push, statistics, statistics_in, status};
use crate::access::{guarded, secret};
use crate::http::{ask, refused};

fn top(statistics: &TenantStatistics, label: &str) -> Vec<String> {
    statistics.top_streams.iter().map(|stream| stream.labels[label].clone()).collect()
}

#[tokio::test]
async fn figures_add_up_over_the_members_and_count_no_copy() {
    let cluster = start(Shape::THREE_AND_THREE, "limits: {maxLineSize: 1000}, tenants: {idle: {maxLabels: 5}}").await;
    let (nodes, large) = (cluster.members(), "x".repeat(990));
    for node in &nodes {
        let request = push(node, "a", &[("app=large", &large), ("app=small", "ten bytes!"), ("app=unread", "")]);
        for _try in 0..2 {
            assert_eq!(status(request.try_clone().unwrap()).await, 204);
        }
        refused(push(node, "a", &[("app=large", &large.repeat(2))]), 400, "maxLineSize").await;
    }
    let figures = statistics(&nodes[1], "a").await;
    // The minute slides, so the oldest pushes may have begun to fade.
    assert!((50.0..=100.01).contains(&figures.bytes_per_second), "{figures:?}");
    assert!((0.15..=0.301).contains(&figures.lines_per_second), "{figures:?}");
    assert_eq!(top(&figures, "app"), ["large", "small", "unread"]);
    assert_eq!(
        serde_json::json!(figures.discards["line_too_long"]).to_string(),
        r#"{"bytes":11880,"lines":6,"pushes":6}"#
    );
    assert_eq!(Vec::from_iter(figures.queried_streams.into_values()), [0; 3]);

    assert_eq!(status(push(&nodes[0], "b", &[("app=x", "line")])).await, 204);
    for node in &nodes {
        let request = ask(node, "/loki/api/v1/query", r#"sum(count_over_time({app!="unread", app=~".+"}[1h]))"#);
        success(request.header("x-scope-orgid", "a")).await.unwrap();
        nodes[0].admin("flush").await.unwrap();
    }
    assert_eq!(held(&nodes[3], "b").await.len(), 1);
    let settled = wait_for("one copy's bytes, and all streams", || async {
        let all = statistics_in(nodes[4].get("/admin/v1/tenants")).await;
        let stored: u64 = all.tenants.iter().filter_map(|tenant| tenant.stored_bytes).sum();
        ensure!(stored == nodes[3].report().await?.held_bytes && all.tenants[0].active_streams == 3, "{all:?}");
        Ok(all)
    });
    let all = settled.await.unwrap();
    let summary = |it: &TenantStatistics| {
        (
            it.tenant.clone(),
            it.queried_streams["5m"],
            it.queried_streams["1d"],
            it.stored_bytes > Some(0),
            it.limits.max_labels,
        )
    };
    let want = [("a".into(), 2, 2, true, 64), ("b".into(), 1, 1, true, 64), ("idle".into(), 0, 0, false, 5)];
    assert_eq!((all.tenants.iter().map(summary).collect::<Vec<_>>(), all.missing), (want.to_vec(), Vec::new()));

    cluster.member("store-0").kill();
    let without = statistics_in(nodes[4].get("/admin/v1/tenants")).await;
    assert!(without.missing.len() == 1 && without.missing[0].starts_with("store-0 ("), "{without:?}");
    assert!(without.tenants[0].stored_bytes > Some(0));
}

#[tokio::test]
async fn a_reader_of_one_namespace_learns_nothing_of_the_others() {
    let (_cluster, node, _tokens) = guarded("").await;
    let ask =
        async |token| statistics_in(node.get("/api/v1/statistics").bearer_auth(secret(token))).await.tenants.remove(0);
    assert_eq!(ask("shop").await.active_streams, 0);
    let entries = [
        ("namespace=shop on=1", "ERROR"),
        ("namespace=shop on=1", "!"),
        ("namespace=shop on=2", "..."),
        ("namespace=bank on=3", "secret!"),
    ];
    assert_eq!(status(push(&node, "default", &entries).bearer_auth(secret("root"))).await, 204);
    assert_eq!(top(&ask("root").await, "on"), ["3", "1", "2"]);
    let own = ask("shop").await;
    assert_eq!((top(&own, "on"), own.active_streams, own.stored_bytes), (vec!["1".into(), "2".into()], 2, None));
    assert_eq!([own.bytes_per_second, own.lines_per_second].map(|rate| (rate * 60.0).round()), [9.0, 3.0]);
    refused(node.get("/admin/v1/tenants").bearer_auth(secret("shop")), 403, "").await;
}
