//! A tenant's limits on queries.

use logboom_harness::{Cluster, Member, Shape, success};
use reqwest::RequestBuilder;

use super::{ALL, change, plainly, push, status, until_status};
use crate::http::{ask, refused};
use crate::program::{BINARY, serve, settings};

fn ask_as(node: &Member, tenant: &str, path: &str, query: &str) -> RequestBuilder {
    ask(node, path, query).header("x-scope-orgid", tenant)
}

#[tokio::test]
async fn a_query_over_too_much_time_or_with_too_long_a_regex_is_refused_on_every_route() {
    let (cluster, node) =
        serve(&plainly("tenants: {a: {maxQueryRange: 2h, maxRegexSize: 8, contact: Ask ops.}}")).await;
    let range = "and one may span 2h (tenants.a.maxQueryRange). Ask ops.";
    let regex = "a regex has 9 bytes, and one may have 8 (tenants.a.maxRegexSize). Ask ops.";
    let cases = [
        ("/loki/api/v1/query_range?since=3h", ALL, range),
        ("/loki/api/v1/query", r#"count_over_time({app="x"}[3h])"#, range),
        ("/loki/api/v1/labels?since=3h", ALL, range),
        ("/api/v1/query?start=0", ALL, range),
        ("/api/v1/stream?since=3h", ALL, range),
        ("/loki/api/v1/query_range", r#"{app="x"} |~ "a.b.c.d.e""#, regex),
        ("/loki/api/v1/query", r#"rate({app="x"} | regexp "(?P<a>.*)" [1m])"#, regex),
        ("/loki/api/v1/labels?since=1h", r#"{app=~"a.b.c.d.e"}"#, regex),
        ("/api/v1/stream", r#"{app=~"a.b.c.d.e"}"#, regex),
    ];
    for (path, query, want) in cases {
        refused(ask_as(&node, "a", path, query), 400, want).await;
        success(ask_as(&node, "b", path, query)).await.unwrap();
    }
    for (path, query) in [
        ("/loki/api/v1/query_range?since=2h", r#"{app=~"one|two|three"} |~ "a.b.c.d." |= "a long literal""#),
        ("/api/v1/query?start=0", r#"{__checkpoint__="an agent's"}"#),
    ] {
        success(ask_as(&node, "a", path, query)).await.unwrap();
    }
    change(&cluster, "a", "").await;
    for (path, query, _) in cases {
        success(ask_as(&node, "a", path, query)).await.unwrap();
    }
}

/// A query that needs a store which is gone waits a second for it, and so holds its place.
#[tokio::test]
async fn a_tenant_with_a_full_queue_is_refused_and_another_is_served() {
    let limits = "limits: {maxQueries: 2}, tenants: {a: {maxQueriesPerTenant: 1, maxQueuedQueries: 8, maxOpenStreamsPerTenant: 0}}";
    let shape = Shape { ingesters: 1, stores: 1, copies: 1 };
    let cluster = Cluster::start(BINARY, shape, &settings(&plainly(limits))).await.unwrap();
    let node = cluster.member("ingester-0");
    assert_eq!(status(push(&node, "b", &[("app=x", "line")])).await, 204);
    refused(ask_as(&node, "a", "/api/v1/stream", ALL), 429, "(tenants.a.maxOpenStreamsPerTenant)").await;
    cluster.member("store-0").kill();
    let query = |tenant| ask_as(&node, tenant, "/loki/api/v1/query_range", ALL);
    until_status(503, || query("a")).await;

    let mut flood: tokio::task::JoinSet<_> = (0..30).map(|_| query("a").send()).collect();
    let first = flood.join_next().await.unwrap().unwrap().unwrap();
    assert_eq!(first.status(), 429);
    let want = "1 of them of tenant a (tenants.a.maxQueriesPerTenant), and 8 of the tenant's are waiting";
    assert!(first.text().await.unwrap().contains(want));
    success(query("b").query(&[("partial", "true")])).await.unwrap();
    while flood.try_join_next().is_some() {}
    assert!(!flood.is_empty(), "the other tenant was served only after the whole queue");
}
