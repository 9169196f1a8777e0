//! Loki's read routes, as Grafana and `logcli` call them.

use logboom_harness::Member;
use serde_json::{Value, json};

use crate::http::{SECOND, an_hour_ago, answer, ask, numbered, push_entries, push_lines, refused, text};
use crate::program::serve;

const RANGE: &str = "/loki/api/v1/query_range";

/// Stores four entries in two streams, and returns the minute before the first.
async fn fill(node: &Member) -> i64 {
    let time = an_hour_ago();
    let at = |seconds| time + seconds * SECOND;
    let mail = json!([[at(10), "queued"], [at(20), "sent to=3", {"batch": "k81"}], [at(70), "idle"]]);
    push_entries(node, json!({"job": "mailer", "zone": "b"}), mail).await;
    push_entries(node, json!({"job": "shop"}), json!([[at(15), "paid"]])).await;
    time
}

/// The answers to many requests, which must not change when the data moves.
async fn check_answers(node: &Member, time: i64) {
    let at = |seconds: i64| (time + seconds * SECOND).to_string();
    let seconds = time / SECOND;
    let range = |extra: &str, query| ask(node, &format!("{RANGE}?{extra}&start={time}"), query);
    let lines = |answer: Value| {
        let streams = answer["data"]["result"].as_array().unwrap().iter();
        let entries = streams.flat_map(|stream| stream["values"].as_array().unwrap());
        entries.map(|entry| entry[1].as_str().unwrap()).collect::<Vec<_>>().join("|")
    };
    for (extra, query, want) in [
        ("", r#"{job=~".+"} | drop batch"#, "idle|sent to=3|queued|paid"),
        ("direction=FORWARD&limit=2", r#"{job=~".+"}"#, "queued|paid"),
        ("limit=1&step=2000ms", r#"{job=~".+"}"#, "idle"),
        (&format!("end={}", at(20)), r#"{job="mailer"}"#, "queued"),
        ("direction=forward&interval=30s", r#"{job=~".+"}"#, "queued|idle"),
        ("", r#"{job=~".+"} |~ "d$" != "queue""#, "paid"),
        ("", r#"{job="nobody"}"#, ""),
    ] {
        assert_eq!(lines(answer(range(extra, query)).await), want, "{extra} {query}");
    }

    let counts = range(&format!("end={}&step=60", at(61)), r#"sum by (job) (count_over_time({job=~".+"}[1m]))"#);
    let matrix = json!([
        {"metric": {"job": "mailer"}, "values": [[seconds + 60, "2"], [seconds + 120, "1"]]},
        {"metric": {"job": "shop"}, "values": [[seconds + 60, "1"]]},
    ]);
    assert_eq!(answer(counts).await["data"]["result"], matrix);
    let rate = ask(node, &format!("/loki/api/v1/query?time={}", seconds + 20), r#"sum(rate({job=~".+"}[20s]))"#);
    assert_eq!(answer(rate).await["data"]["result"], json!([{"metric": {}, "value": [seconds + 20, "0.15"]}]));

    let mailer = json!({"job": "mailer", "service_name": "mailer", "zone": "b"});
    let shop = json!({"job": "shop", "service_name": "shop"});
    for (path, want) in [
        ("labels", json!(["job", "service_name", "zone"])),
        (r#"label?query={job="shop"}"#, json!(["job", "service_name"])),
        ("labels?since=1m", json!([])),
        ("label/job/values", json!(["mailer", "shop"])),
        (&format!("label/job/values?start={}", at(60)), json!(["mailer"])),
        ("label/batch/values", json!([])),
        ("series?since=2h", json!([mailer, shop])),
        ("series?since=2h&match[]={}", json!([mailer, shop])),
        (r#"series?since=2h&match={job="shop"}"#, json!([shop])),
        (r#"series?since=2h&match[]={zone="b"}&match[]={job=~".%2B"}"#, json!([mailer, shop])),
    ] {
        let listed = answer(node.get(&format!("/loki/api/v1/{path}"))).await;
        assert_eq!(listed, json!({"status": "success", "data": want}), "{path}");
    }
}

#[tokio::test]
async fn answers_are_the_same_before_and_after_a_kill_a_flush_and_a_restart() {
    let (_cluster, node) = serve("ingester: {segmentAge: 1h}").await;
    let time = fill(&node).await;
    check_answers(&node, time).await;
    node.restart().await.unwrap();
    check_answers(&node, time).await;
    node.admin("flush").await.unwrap();
    check_answers(&node, time).await;
    node.restart().await.unwrap();
    check_answers(&node, time).await;
}

#[tokio::test]
async fn keys_come_in_the_order_that_grafana_reads_them() {
    let (_cluster, node) = serve("discovery: {serviceName: false, level: false}").await;
    let time = fill(&node).await;
    let (sent, idle) = (time + 20 * SECOND, time + 70 * SECOND);
    let logs = || ask(&node, &format!("{RANGE}?since=2h&limit=2"), r#"{job="mailer"} | logfmt"#);
    let categorized = logs().header("x-loki-response-encoding-flags", "other, categorize-labels");
    let health = ask(&node, "/loki/api/v1/query?direction=backward&time=4000000000", "vector(1)+vector(1)");
    let merged = [
        format!(
            r#"{{"stream":{{"batch":"k81","job":"mailer","to":"3","zone":"b"}},"values":[["{sent}","sent to=3"]]}}"#
        ),
        format!(r#"{{"stream":{{"job":"mailer","zone":"b"}},"values":[["{idle}","idle"]]}}"#),
    ];
    let categories = r#"{"structuredMetadata":{"batch":"k81"},"parsed":{"to":"3"}}"#;
    let values = format!(r#"[["{idle}","idle",{{}}],["{sent}","sent to=3",{categories}]]"#);
    let flagged = r#""streams","encodingFlags":["categorize-labels"],"result":[{"stream":{"job":"mailer","zone":"b"}"#;
    for (request, want) in [
        (logs(), format!(r#""streams","result":[{}]"#, merged.join(","))),
        (categorized, format!(r#"{flagged},"values":{values}}}]"#)),
        (health, r#""vector","result":[{"metric":{},"value":[4000000000,"2"]}]"#.into()),
        (ask(&node, "/loki/api/v1/query?time=7.5", "1+2"), r#""scalar","result":[7.5,"3"]"#.into()),
    ] {
        let text = text(request).await;
        let (head, _) = text.split_once(r#","stats":{"summary":{"#).unwrap();
        assert_eq!(head, format!(r#"{{"status":"success","data":{{"resultType":{want}"#));
    }
    let summary = &answer(logs()).await["data"]["stats"]["summary"];
    assert!(
        summary["totalLinesProcessed"].as_u64() >= Some(2) && summary["bytesProcessedPerSecond"].is_u64(),
        "{summary}"
    );
}

#[tokio::test]
async fn a_form_works_like_a_url_and_only_memory_caps_the_limit() {
    let (_cluster, node) = serve("limits: {maxQueryMemory: 1Mi}").await;
    push_lines(&node, "a", &numbered(0..20_000)).await;
    let form = |limit| {
        let post = node.post(RANGE).header("content-type", "application/x-www-form-urlencoded");
        post.body(format!("query=%7Bjob%3D%22a%22%7D&limit={limit}"))
    };
    for (limit, want) in [("", 100), ("5001", 5001)] {
        assert_eq!(answer(form(limit)).await["data"]["result"][0]["values"].as_array().unwrap().len(), want);
    }
    refused(form("20000"), 400, "limits.maxQueryMemory").await;
}

#[tokio::test]
async fn bad_reads_get_400_with_the_cause() {
    let (_cluster, node) = serve("").await;
    let (logs, counts) = (r#"{job="a"}"#, r#"count_over_time({job="a"}[1m])"#);
    for (path, query, want) in [
        ("query_range", "", "parameter query is missing"),
        ("query_range", r#"{job="a"} |= "#, "parse error at line 1, col "),
        ("query_range", &"(".repeat(10_000), "parse error"),
        ("query_range?start=yesterday", logs, r#"parameter start: "yesterday""#),
        ("query_range?start=2&end=1", logs, "before its start"),
        ("query_range?limit=0", logs, "parameter limit"),
        ("query_range?direction=up", logs, "parameter direction"),
        ("query_range?partial=maybe", logs, "parameter partial"),
        ("query_range?step=0", counts, "parameter step"),
        ("query_range?step=1.5s", counts, "parameter step"),
        ("query_range?step=1ms", counts, "11000"),
        ("query_range?start=-99999999999999999999&end=99999999999999999999&step=1", counts, "11000"),
        ("query", logs, "query_range"),
        ("labels", "job", "parse error"),
        ("series?match[]={job", "", "parse error"),
        ("tail", counts, "metric query"),
        ("tail?delay_for=6", logs, "delay_for"),
        ("tail", logs, "WebSocket"),
    ] {
        refused(ask(&node, &format!("/loki/api/v1/{path}"), query), 400, want).await;
    }
}
