//! `/api/v1/query` and `/store/query`.

use logboom_harness::{client, success, wait_for};
use serde_json::json;

use crate::http::{SECOND, an_hour_ago, ask, lines_of, numbered, plain, push_entries, push_lines};
use crate::http::{read_until, refused, rows, stored, text};
use crate::program::{serve, soon};

const JOB: &str = r#"{job="a"}"#;

#[tokio::test]
async fn cursors_page_exactly_through_equal_timestamps_on_both_tiers() {
    let (_cluster, node) = serve("ingester: {segmentAge: 1h}").await;
    let (time, mut lines) = (an_hour_ago(), numbered(0..300));
    for (index, third) in lines.chunks(100).enumerate() {
        push_entries(&node, json!({"job": "a"}), third.iter().map(|line| json!([time, line])).collect()).await;
        if index == 1 {
            node.admin("flush").await.unwrap();
        }
    }
    for direction in ["forward", "backward"] {
        let (mut cursor, mut paged) = (String::new(), Vec::new());
        for _page in 0..6 {
            let page =
                ask(&node, "/api/v1/query?limit=70", JOB).query(&[("direction", direction), ("cursor", &cursor)]);
            for row in rows(page).await {
                cursor = row["cursor"].as_str().unwrap().into();
                paged.push(row["line"].as_str().unwrap().to_owned());
            }
        }
        assert_eq!(paged, lines, "{direction}");
        lines.reverse();
    }
}

#[tokio::test]
async fn an_export_spans_more_equal_timestamps_than_fit_a_page() {
    let (_cluster, node) = serve("").await;
    let lines = numbered(0..70_000);
    push_lines(&node, "a", &lines).await;
    assert!(stored(&node, "a").await == lines);
    assert_eq!(lines_of(ask(&node, "/api/v1/query", JOB)).await, lines[..1000]);
}

#[tokio::test]
async fn without_bounds_it_covers_the_distant_past_and_the_near_future() {
    let (_cluster, node) = serve("").await;
    let time = an_hour_ago();
    push_entries(&node, json!({"job": "a"}), json!([[time + 3900 * SECOND, "future"], [1, "1970"], [time, "recent"]]))
        .await;
    for (bounds, want) in [
        ("", &["1970", "recent", "future"][..]),
        ("since=2h", &["recent", "future"]),
        (&format!("end={time}"), &["1970"]),
        (&format!("start={time}&end={}", time + 1), &["recent"]),
    ] {
        assert_eq!(lines_of(ask(&node, &format!("/api/v1/query?{bounds}"), JOB)).await, want, "{bounds}");
    }
}

#[tokio::test]
async fn a_line_that_is_not_utf_8_also_comes_as_base64() {
    let (_cluster, node) = serve("").await;
    success(plain(&node, "a", &b"ok\nbad \xff\n"[..])).await.unwrap();
    let rows = rows(ask(&node, "/api/v1/query", JOB)).await;
    assert_eq!(rows[0].as_object().unwrap().len(), 4);
    assert_eq!((&rows[1]["line"], &rows[1]["lineBase64"]), (&json!("bad \u{fffd}"), &json!("YmFkIP8=")));
}

#[tokio::test]
async fn an_export_that_is_cut_says_so_and_breaks_its_connection() {
    let (_cluster, node) = serve("").await;
    // Far more than sockets buffer, and more than one page.
    push_lines(&node, "a", &vec!["x"; 400_000]).await;
    let mut response = success(ask(&node, "/api/v1/query?limit=0", JOB)).await.unwrap();
    node.admin("shutdown").await.unwrap();
    let mut last = Vec::new();
    while let Ok(chunk) = soon(response.chunk()).await {
        last.drain(..last.len().saturating_sub(100));
        last.extend(chunk.expect("the answer passed as whole"));
    }
    assert!(last.ends_with(b"{\"error\":\"this node is shutting down\",\"status\":503}\n"), "{}", last.escape_ascii());
}

#[tokio::test]
async fn stalled_exports_are_limited_and_keep_no_short_answer_waiting() {
    let (_cluster, node) = serve("").await;
    // Escaping makes each of these bytes six, so the answer is far more than a socket buffers.
    push_lines(&node, "a", &vec!["\0".repeat(50_000); 100]).await;
    let export = || ask(&node, "/api/v1/query", JOB);
    let mut stalled = Vec::new();
    for _place in 0..64 {
        stalled.push(success(export()).await.unwrap());
    }
    refused(export(), 429, "64 long answers").await;
    assert_eq!(lines_of(export().query(&[("limit", "1")])).await.len(), 1);
    stalled.pop();
    wait_for("the place to be free", || success(export())).await.unwrap();
}

#[tokio::test]
async fn bad_exports_and_streams_are_refused_before_they_start() {
    let (_cluster, node) = serve("").await;
    for route in ["/api/v1/query", "/api/v1/stream"] {
        for (extra, query, want) in [
            ("", "{job=}", "parse error"),
            ("", "vector(1)", "metric query"),
            ("cursor=nonsense", JOB, "cursor"),
            ("since=-1", JOB, "parameter since"),
        ] {
            refused(ask(&node, &format!("{route}?{extra}"), query), 400, want).await;
        }
    }
    refused(node.get("/store/query?q=(&regex"), 400, "parameter q").await;
    refused(node.get("/store/query?from=then"), 400, "parameter from").await;
    refused(node.get("/store/stream?window=wide"), 400, "parameter window").await;
}

#[tokio::test]
async fn ok_logs_routes_search_all_streams_and_name_records_by_ulid() {
    let (_cluster, node) = serve("").await;
    let time = an_hour_ago();
    push_entries(&node, json!({"job": "a"}), json!([[time, "a.c"], [time, "two\nparts"]])).await;
    push_entries(&node, json!({"other": "b"}), json!([[time + SECOND, "abc"]])).await;
    let all = text(node.get("/store/query")).await;
    let (ids, lines): (Vec<_>, Vec<_>) = all.lines().map(|record| record.split_once(' ').unwrap()).unzip();
    assert_eq!(lines, ["a.c", r"two\nparts", "abc"]);
    assert!(ids.is_sorted_by(|a, b| a < b) && ids.iter().all(|id| id.len() == 26), "{ids:?}");

    for (params, want) in [
        ("q=a.c", &["a.c"][..]),
        ("q=a.c&regex", &["a.c", "abc"]),
        (&format!("from={}", ids[2]), &["abc"]),
        (&format!("q=c&from=2000-01-01T00:00:00Z&to={}", ids[0]), &["a.c"]),
    ] {
        let records = text(node.get(&format!("/store/query?{params}"))).await;
        assert_eq!(records.lines().map(|record| &record[27..]).collect::<Vec<_>>(), want, "{params}");
    }

    let statistics = success(client().unwrap().head(node.url("/store/query?q=nothing"))).await.unwrap();
    for (name, want) in [("max-data-set-size", "15"), ("error-count", "0"), ("q", "nothing"), ("regex", "false")] {
        assert_eq!(statistics.headers()[format!("x-oklog-{name}")], want, "{name}");
    }

    let mut stream = success(node.get("/store/stream?q=new&window=10ms")).await.unwrap();
    push_lines(&node, "a", &["old", "new"]).await;
    assert_eq!(read_until(&mut stream, "\n").await, text(node.get("/store/query?q=new")).await);
}
