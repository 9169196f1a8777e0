//! Pushes in every encoding, and all the ways to get one wrong.

use std::io::Read;

use flate2::Compression;
use flate2::bufread::{DeflateEncoder, GzEncoder};
use logboom_harness::{success, wait_for};
use logboom_model::codec::Put;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::http::{SECOND, an_hour_ago, ask, lines_of, loki_json, plain, push_lines, refused, rows, stored};
use crate::program::{serve, soon};

pub fn encoded(encoding: &str, plain: &[u8]) -> Vec<u8> {
    let mut body = Vec::new();
    match encoding {
        "gzip" => GzEncoder::new(plain, Compression::fast()).read_to_end(&mut body).unwrap(),
        "deflate" => DeflateEncoder::new(plain, Compression::fast()).read_to_end(&mut body).unwrap(),
        _ => return plain.to_vec(),
    };
    body
}

/// A snappy protobuf push of one entry, whose metadata is `trace.id="7"`.
fn protobuf(labels: &str, seconds: i64, line: &[u8]) -> Vec<u8> {
    let message = |fields: &[(u8, &[u8])]| {
        let mut out = Vec::new();
        for (number, bytes) in fields {
            out.push(number << 3 | 2);
            out.put_prefixed(bytes);
        }
        out
    };
    let mut time = vec![1 << 3];
    time.put_varint(seconds as u64);
    let entry = message(&[(1, &time), (2, line), (3, &message(&[(1, b"trace.id"), (2, b"7")]))]);
    let request = message(&[(1, &message(&[(1, labels.as_bytes()), (2, &entry)]))]);
    snap::raw::Encoder::new().compress_vec(&request).unwrap()
}

#[tokio::test]
async fn every_encoding_stores_the_same_entry_and_a_retry_adds_nothing() {
    let (_cluster, node) = serve("").await;
    let (time, line) = (an_hour_ago(), format!("é \"quoted\"\n{}", "long ".repeat(20_000)));
    for encoding in ["", "snappy", "gzip", "deflate"] {
        for kind in ["application/json; charset=UTF-8", "application/x-protobuf", ""] {
            let labels = json!({"job": format!("{encoding} {kind}")});
            let values = json!([[time.to_string(), line, {"trace.id": "7"}]]);
            let selector = format!("{{job={}}}", labels["job"]);
            let body = match kind.contains("json") {
                true => format!("\u{feff}{}", json!({"streams": [{"stream": labels, "values": values}]})).into_bytes(),
                false => protobuf(&selector, time / SECOND, line.as_bytes()),
            };
            for _try in 0..2 {
                let push =
                    node.post("/loki/api/v1/push").header("content-type", kind).header("content-encoding", encoding);
                assert_eq!(success(push.body(encoded(encoding, &body))).await.unwrap().status(), 204);
            }
            let [row] = &rows(ask(&node, "/api/v1/query", &selector)).await[..] else {
                panic!("{selector}: not one row")
            };
            assert!(row["timestamp"] == *time.to_string() && row["line"] == line, "{selector}");
            let job = &labels["job"];
            let want = json!({"job": job, "service_name": job, "trace_id": "7", "detected_level": "unknown"});
            assert_eq!(row["labels"], want);
        }
    }
}

#[tokio::test]
async fn plain_lines_repeat_unless_they_carry_a_key() {
    let (_cluster, node) = serve("").await;
    for _try in 0..2 {
        success(plain(&node, "bare", "a\r\n\nb")).await.unwrap();
        let keyed = plain(&node, "keyed", encoded("gzip", b"a\na\n")).header("content-encoding", "gzip");
        success(keyed.header("idempotency-key", "one")).await.unwrap();
        success(plain(&node, "empty", "")).await.unwrap();
    }
    assert_eq!(stored(&node, "bare").await, ["a\r", "", "b", "a\r", "", "b"]);
    assert_eq!(stored(&node, "keyed").await, ["a", "a"]);
    assert_eq!(stored(&node, "empty").await, [""; 0]);
}

#[tokio::test]
async fn tenants_see_only_their_own_lines() {
    let (_cluster, node) = serve("").await;
    push_lines(&node, "a", &["of the default"]).await;
    success(plain(&node, "a", "of blue").header("x-scope-orgid", "blue")).await.unwrap();
    assert_eq!(stored(&node, "a").await, ["of the default"]);
    let query = |tenant| ask(&node, "/api/v1/query", r#"{job="a"}"#).header("x-scope-orgid", tenant);
    assert_eq!(lines_of(query("blue")).await, ["of blue"]);
    refused(query("../blue"), 400, "X-Scope-OrgID").await;
}

#[tokio::test]
async fn bad_pushes_are_told_why_and_store_nothing() {
    let (_cluster, node) = serve("limits: {maxBodySize: 64Ki}").await;
    let loki = || node.post("/loki/api/v1/push");
    let json = |body: String| loki().header("content-type", "application/json").body(body);
    let good = format!(r#"{{"streams":[{{"stream":{{"job":"a"}},"values":[["{}","x"]]}}"#, an_hour_ago());
    let bomb = vec![b'x'; 1 << 20];
    for (request, status, want) in [
        (json(good.clone()), 400, "EOF while parsing a list at line 1 column"),
        (json(format!(r#"{good},{{"stream":{{"a":"1","a":"2"}}}}]}}"#)), 400, r#"label "a" appears twice"#),
        (loki().body(protobuf(r#"{job="a", 9="b"}"#, 1, b"x")), 400, r#"label name "9""#),
        (loki().body(format!("{good}]}}")), 400, "Content-Type: application/json"),
        (loki().body(protobuf("{job=a}", 1, b"x")), 400, "at byte 5: expected a quoted value"),
        (loki().body(protobuf(r#"{job="a"}"#, 1, &bomb)), 413, "decompressed body is larger than limits.maxBodySize"),
        (plain(&node, "a", encoded("gzip", &bomb)).header("content-encoding", "gzip"), 413, "decompressed body"),
        (plain(&node, "a", encoded("deflate", &bomb)).header("content-encoding", "deflate"), 413, "decompressed body"),
        (plain(&node, "a", bomb.repeat(8)), 413, "the body is larger than limits.maxBodySize (64Ki)"),
        (plain(&node, "a", "not gzip at all").header("content-encoding", "gzip"), 400, "gzip body"),
        (plain(&node, "a", "x").header("content-encoding", "br"), 400, r#""br" is not supported"#),
        (plain(&node, "a", "x").header("x-scope-orgid", "a|b"), 400, "tenant"),
        (plain(&node, "a", "x").header("origin", "http://elsewhere.test"), 403, "another site"),
        (node.post("/api/v1/push").body("x"), 400, "label=job=demo"),
        (node.post("/api/v1/push?label=job").body("x"), 400, "NAME=VALUE"),
        (node.post("/api/v1/push?label=job=a&label=job=b").body("x"), 400, "appears twice"),
        (node.get("/api/v1/push"), 405, "does not take GET"),
        (node.post("/api/v2/push"), 404, "no route /api/v2/push"),
    ] {
        refused(request, status, want).await;
    }
    assert_eq!(stored(&node, "a").await, [""; 0]);
    success(plain(&node, "a", bomb[..64 << 10].to_vec()).header("origin", node.url(""))).await.unwrap();
}

#[tokio::test]
async fn valid_entries_are_stored_although_others_are_refused() {
    let (_cluster, node) = serve("{limits: {maxLineSize: 16}, retention: {period: 1d}}").await;
    let (time, day) = (an_hour_ago(), 86_400 * SECOND);
    for (bad, want) in [
        (json!([time, "x".repeat(17)]), "maxLineSize"),
        (json!([time + day, "x"]), "maxFuture"),
        (json!([time - day, "x"]), "retention"),
    ] {
        refused(loki_json(&node, json!({"job": want}), json!([[time, "before"], bad, [time, "after"]])), 400, want)
            .await;
        assert_eq!(stored(&node, want).await, ["before", "after"]);
    }
}

#[tokio::test]
async fn a_large_push_that_stalls_makes_room_for_others_and_can_still_finish() {
    let (_cluster, node) = serve("limits: {maxBodySize: 4Mi, maxPushMemory: 8Mi}").await;
    let mut stalled = BufReader::new(TcpStream::connect(node.address()).await.unwrap());
    let head = "POST /api/v1/push?label=job=a HTTP/1.1\r\nContent-Length: 4194304\r\nExpect: 100-continue\r\n\r\n";
    stalled.write_all(head.as_bytes()).await.unwrap();
    soon(stalled.read_line(&mut String::new())).await.unwrap();
    success(plain(&node, "a", vec![b'x'; 2 << 20])).await.unwrap();

    let mut body = vec![b'y'; 4 << 20];
    body[1 << 20] = b'\n';
    stalled.write_all(&body).await.unwrap();
    let mut replies = stalled.lines();
    while !soon(replies.next_line()).await.unwrap().unwrap().contains("204") {}
    assert_eq!(stored(&node, "a").await.iter().map(String::len).sum::<usize>(), (6 << 20) - 1);
}

#[tokio::test]
async fn a_push_gets_429_while_others_hold_the_memory_and_a_cut_body_stores_nothing() {
    let (_cluster, node) = serve("limits: {maxBodySize: 1Mi, maxPushMemory: 1Mi}").await;
    let mut slow = TcpStream::connect(node.address()).await.unwrap();
    let head = "POST /api/v1/push?label=job=cut HTTP/1.1\r\nHost: a\r\nContent-Length: 1000000\r\n\r\nfirst\n";
    slow.write_all(head.as_bytes()).await.unwrap();
    let busy = wait_for("a refusal", || async {
        let response = plain(&node, "a", "x").send().await?;
        anyhow::ensure!(response.status() == 429, "{}", response.status());
        Ok(response)
    });
    let busy = busy.await.unwrap();
    assert_eq!(busy.headers()["retry-after"], "1");
    assert!(busy.text().await.unwrap().contains("limits.maxPushMemory"));

    slow.shutdown().await.unwrap();
    _ = soon(slow.read_to_end(&mut Vec::new())).await;
    // The largest push needs more than all of the memory, and must pass nonetheless.
    success(plain(&node, "a", vec![b'x'; 1 << 20])).await.unwrap();
    assert_eq!(stored(&node, "cut").await, [""; 0]);
}
