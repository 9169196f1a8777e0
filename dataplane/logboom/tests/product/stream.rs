//! Live streams on each transport.

use futures::StreamExt;
use logboom_harness::{Member, Rows, success, wait_for};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use crate::http::{SECOND, an_hour_ago, ask, numbered, push_entries, push_lines, read_until, refused};
use crate::program::{serve, soon};

const JOB: &str = r#"{job="a"}"#;

pub async fn open(node: &Member, params: &[(&str, &str)]) -> Rows {
    Rows::open(ask(node, "/api/v1/stream", JOB).query(params)).await.unwrap()
}

/// Reads as many lines as are wanted, checks them, and returns the cursor of the last.
pub async fn expect(rows: &mut Rows, want: &[impl AsRef<str>]) -> String {
    let (mut lines, mut cursor) = (Vec::new(), String::new());
    while lines.len() < want.len() {
        let row = soon(rows.next()).await.unwrap().expect("the stream ended");
        lines.extend(row.line);
        cursor = row.cursor.expect("every row has a cursor");
    }
    assert!(lines.iter().eq(want.iter().map(AsRef::as_ref)), "got {:.200?}", &lines[..lines.len().min(20)]);
    cursor
}

#[tokio::test]
async fn history_runs_into_live_and_a_late_line_is_still_delivered() {
    let (_cluster, node) = serve("").await;
    push_entries(&node, json!({"job": "a"}), json!([[an_hour_ago(), "too old"]])).await;
    push_lines(&node, "a", &["flushed"]).await;
    node.admin("flush").await.unwrap();
    push_lines(&node, "a", &["logged"]).await;
    let (mut both, mut live) = (open(&node, &[("since", "10m")]).await, open(&node, &[]).await);
    expect(&mut both, &["flushed", "logged"]).await;
    push_lines(&node, "b", &["no match"]).await;
    push_entries(&node, json!({"job": "a"}), json!([[an_hour_ago(), "late"]])).await;
    expect(&mut both, &["late"]).await;
    expect(&mut live, &["late"]).await;
}

#[tokio::test]
async fn a_cursor_continues_within_a_batch_and_after_a_kill() {
    let (_cluster, node) = serve("").await;
    let mut rows = open(&node, &[]).await;
    let before_any_line = soon(rows.next()).await.unwrap().unwrap().cursor.unwrap();
    push_lines(&node, "a", &numbered(0..5)).await;
    let cursor = expect(&mut rows, &numbered(0..2)).await;
    node.restart().await.unwrap();
    push_lines(&node, "a", &numbered(5..7)).await;
    expect(&mut open(&node, &[("cursor", &cursor), ("since", "1h")]).await, &numbered(2..7)).await;
    expect(&mut open(&node, &[("cursor", &before_any_line)]).await, &numbered(0..7)).await;
}

#[tokio::test]
async fn server_sent_events_resume_from_the_last_event_id() {
    let (_cluster, node) = serve("").await;
    push_lines(&node, "a", &["one", "two"]).await;
    let events = || ask(&node, "/api/v1/stream?since=1h", JOB).header("accept", "text/event-stream");
    let mut first = success(events()).await.unwrap();
    assert_eq!(first.headers()["content-type"], "text/event-stream");
    let text = read_until(&mut first, "\"two\"").await;
    let (id, data) =
        text.split("\n\n").find(|event| event.contains("\"one\"")).unwrap().split_once("\ndata: ").unwrap();
    let id = id.strip_prefix("id: ").unwrap();
    assert_eq!(serde_json::from_str::<Value>(data).unwrap()["cursor"], id);

    let mut second = success(events().header("last-event-id", id)).await.unwrap();
    assert!(!read_until(&mut second, "\"two\"").await.contains("\"one\""));
}

#[tokio::test]
async fn a_window_puts_lines_in_order_of_time() {
    let (_cluster, node) = serve("").await;
    let (mut sorted, mut arrived) = (open(&node, &[("window", "3s")]).await, open(&node, &[]).await);
    let time = an_hour_ago();
    push_entries(&node, json!({"job": "a"}), json!([[time + SECOND, "later"]])).await;
    expect(&mut arrived, &["later"]).await;
    push_entries(&node, json!({"job": "a"}), json!([[time, "earlier"]])).await;
    expect(&mut arrived, &["earlier"]).await;
    expect(&mut sorted, &["earlier", "later"]).await;
}

#[tokio::test]
async fn a_reader_that_stalls_holds_up_no_push_and_misses_nothing() {
    let (_cluster, node) = serve("").await;
    let mut rows = open(&node, &[]).await;
    let lines: Vec<_> = (0..3000).map(|number| format!("{number:8000}")).collect();
    for batch in lines.chunks(100) {
        push_lines(&node, "a", batch).await;
    }
    expect(&mut rows, &lines).await;
}

#[tokio::test]
async fn one_stream_too_many_gets_429_until_another_leaves() {
    let (_cluster, node) = serve("limits: {maxOpenStreams: 2, maxOpenStreamsPerTenant: 1}").await;
    let stream = |tenant| ask(&node, "/api/v1/stream", JOB).header("x-scope-orgid", tenant);
    let red = success(stream("red")).await.unwrap();
    refused(stream("red"), 429, "maxOpenStreamsPerTenant").await;
    let _blue = success(stream("blue")).await.unwrap();
    refused(stream("green"), 429, "maxOpenStreams").await;
    drop(red);
    wait_for("the place to be free", || success(stream("red"))).await.unwrap();
}

#[tokio::test]
async fn the_websocket_tail_gives_limited_history_then_live_entries_then_a_reason() {
    let (_cluster, node) = serve("auth: {allowedOrigins: ['http://grafana.test'], allowedHosts: [logs.test]}").await;
    push_lines(&node, "a", &numbered(0..5)).await;
    let url = format!("ws://{}/loki/api/v1/tail?query=%7Bjob%3D%22a%22%7D&limit=2", node.address());
    let mut request = url.into_client_request().unwrap();
    request.headers_mut().insert("origin", "http://grafana.test".parse().unwrap());
    for host in ["127.0.0.1:3100", "LocalHost", "a.localhost.:1", "[::1]:3100", "0.0.0.0:3100"] {
        let from_a_page = ask(&node, "/loki/api/v1/tail", JOB).header("origin", "http://elsewhere.test");
        refused(from_a_page.header("host", host), 403, "another site").await;
    }
    request.headers_mut().insert("host", "logs.test".parse().unwrap());
    let (mut socket, _) = tokio_tungstenite::connect_async(request).await.unwrap();
    let mut next = async || loop {
        match soon(socket.next()).await.unwrap().unwrap() {
            Message::Text(text) => break serde_json::from_str::<Value>(&text).unwrap(),
            Message::Close(frame) => break frame.map(|frame| json!([u16::from(frame.code), *frame.reason])).unwrap(),
            _ => {}
        }
    };
    let history = next().await;
    let time = &history["streams"][0]["values"][0][0];
    let labels = json!({"job": "a", "service_name": "a", "detected_level": "unknown"});
    assert_eq!(history, json!({"streams": [{"stream": labels, "values": [[time, "line 3"], [time, "line 4"]]}]}));
    push_lines(&node, "a", &["live"]).await;
    assert_eq!(next().await["streams"][0]["values"][0][1], "live");
    assert!(node.terminate().await.unwrap().success());
    assert_eq!(next().await, json!([1011, "this node is shutting down"]));
}
