//! Syslog and plain lines over TCP, and how ports follow the settings.

use std::sync::Arc;

use logboom_harness::{Cluster, Member, Port, Shape, wait_for};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::http::{ask, lines_of, numbered, push_lines, rows, stored, text, until_stored};
use crate::program::{BINARY, fails, logboom, serve, settings, soon};

fn with_listener(port: &Port, keys: &str, others: &str) -> String {
    format!("listeners: [{{port: {}, {keys}}}]\n{others}", port.address().port())
}

/// `logboom serve` with one listener that has `keys`, and with the settings `others`.
pub async fn serve_with_listener(keys: &str, others: &str) -> (Cluster, Arc<Member>, Port) {
    let port = Port::reserve().unwrap();
    let (cluster, node) = serve(&with_listener(&port, keys, others)).await;
    (cluster, node, port)
}

async fn connect(port: &Port, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut socket = TcpStream::connect(port.address()).await.unwrap();
    soon(socket.write_all(bytes.as_ref())).await.unwrap();
    socket
}

/// Ends a connection, and waits until the node has closed it too, which says that all is stored.
async fn finish(mut socket: TcpStream) {
    socket.shutdown().await.unwrap();
    assert_eq!(soon(socket.read(&mut [0])).await.unwrap(), 0);
}

#[tokio::test]
async fn lines_are_safe_and_in_order_once_their_connection_has_closed() {
    let (_cluster, node, port) = serve_with_listener("protocol: lines", "").await;
    let mut lines = numbered(0..20_000);
    lines.extend(["".into(), "long ".repeat(100_000), "same\r".into(), "same\r".into(), "no newline".into()]);
    finish(connect(&port, lines.join("\n")).await).await;
    node.restart().await.unwrap();
    assert!(stored(&node, "lines").await == lines);
}

#[tokio::test]
async fn syslog_goes_to_its_listeners_tenant_and_a_message_that_is_too_long_costs_no_other() {
    let keys = "protocol: syslog, tenant: blue, labels: {site: attic}";
    let (_cluster, node, port) = serve_with_listener(keys, "limits: {maxLineSize: 100}").await;
    let long = format!("<13>1 - h long - - - {}", "x".repeat(200_000));
    let messages =
        format!("<11>Oct 11 22:14:15 db1 su[9]: denied\n{long}\n{} {long}22 <13>1 - - - - - - a\nbc", long.len());
    finish(connect(&port, messages).await).await;

    let query = || ask(&node, "/api/v1/query", r#"{site="attic"}"#);
    let [first, second] = &rows(query().header("x-scope-orgid", "blue")).await[..] else { panic!("not two rows") };
    let labels = json!({
        "site": "attic", "host": "db1", "app": "su", "service_name": "su",
        "facility": "user", "severity": "error", "procid": "9", "detected_level": "error",
    });
    assert_eq!((&first["line"], &first["labels"], &second["line"]), (&json!("denied"), &labels, &json!("a\nbc")));
    assert_eq!(lines_of(query()).await, [""; 0]);
    let metrics = text(node.get("/metrics")).await;
    let counted = |line: &str| {
        line.starts_with("logboom_refused_lines") && line.contains("line_too_long") && line.ends_with(" 2")
    };
    assert!(metrics.lines().any(counted), "{metrics}");
}

#[tokio::test]
async fn many_long_lines_take_turns_and_keep_no_push_waiting() {
    let (_cluster, node, port) =
        serve_with_listener("protocol: lines", "limits: {maxBodySize: 1Mi, maxPushMemory: 1Mi}").await;
    let (long, mut senders) = ("x".repeat(70_000), Vec::new());
    for _ in 0..10 {
        senders.push(connect(&port, &long).await);
    }
    push_lines(&node, "a", &[&long]).await;
    futures::future::join_all(senders.into_iter().map(finish)).await;
    assert!(stored(&node, "lines").await == vec![long; 10]);
}

#[tokio::test]
async fn a_web_page_cannot_write_lines() {
    let (_cluster, node, port) = serve_with_listener("protocol: lines", "").await;
    let mut browser = connect(&port, "POST / HTTP/1.1\r\nHost: localhost\r\n\r\nforged\n").await;
    _ = soon(browser.read(&mut [0])).await;
    finish(connect(&port, "GET / 200\nGET / HTTP/1.1\n").await).await;
    assert_eq!(stored(&node, "lines").await, ["GET / 200", "GET / HTTP/1.1"]);
}

#[tokio::test]
async fn one_connection_too_many_waits_for_its_turn() {
    let (_cluster, node, port) = serve_with_listener("maxConnections: 1", "").await;
    let mut first = connect(&port, "1\n").await;
    until_stored(&node, "lines", &["1"]).await;
    let second = connect(&port, "3\n").await;
    first.write_all(b"2\n").await.unwrap();
    until_stored(&node, "lines", &["1", "2"]).await;
    finish(first).await;
    finish(second).await;
    assert_eq!(stored(&node, "lines").await, ["1", "2", "3"]);
}

#[tokio::test]
async fn lines_wait_while_the_cluster_takes_none() {
    let (_cluster, node, port) = serve_with_listener("protocol: lines", "").await;
    node.admin("read-only").await.unwrap();
    let socket = connect(&port, "patient\n").await;
    let retried =
        || async { anyhow::Context::context(node.log().contains("a sender's messages").then_some(()), "none") };
    wait_for("a retry", retried).await.unwrap();
    node.admin("activate").await.unwrap();
    finish(socket).await;
    assert_eq!(stored(&node, "lines").await, ["patient"]);
}

#[tokio::test]
async fn a_port_opens_changes_and_closes_with_the_settings() {
    let ((cluster, node), port) = (serve("").await, Port::reserve().unwrap());
    let connected = || wait_for("the port", || async { Ok(TcpStream::connect(port.address()).await?) });
    assert!(TcpStream::connect(port.address()).await.is_err());
    for (job, next) in [("a", with_listener(&port, "labels: {job: b}", "")), ("b", String::new())] {
        cluster.set_settings(&settings(&with_listener(&port, &format!("labels: {{job: {job}}}"), ""))).unwrap();
        let mut socket = connected().await.unwrap();
        socket.write_all(b"whole\ncut").await.unwrap();
        until_stored(&node, job, &["whole"]).await;
        cluster.set_settings(&settings(&next)).unwrap();
        assert_eq!(soon(socket.read(&mut [0])).await.unwrap(), 0);
        assert_eq!(stored(&node, job).await, ["whole"]);
    }
    wait_for("the port to close", || async { Ok(TcpListener::bind(port.address()).await?) }).await.unwrap();
}

#[tokio::test]
async fn an_ingester_opens_the_ports_and_stores_what_has_arrived_before_it_stops() {
    let (port, shape) = (Port::reserve().unwrap(), Shape { ingesters: 1, stores: 1, copies: 1 });
    let cluster = Cluster::start(BINARY, shape, &settings(&with_listener(&port, "protocol: lines", ""))).await.unwrap();
    let (ingester, store) = (cluster.member("ingester-0"), cluster.member("store-0"));
    let mut socket = connect(&port, "first\n").await;
    until_stored(&store, "lines", &["first"]).await;
    socket.write_all(b"last\n").await.unwrap();
    assert!(ingester.terminate().await.unwrap().success());
    ingester.start().await.unwrap();
    cluster.wait_until_whole().await.unwrap();
    assert_eq!(stored(&store, "lines").await, ["first", "last"]);
    assert!(!store.log().contains("protocol"), "{}", store.log());
}

#[tokio::test]
async fn serve_does_not_start_without_its_port() {
    let (folder, port) = (tempfile::tempdir().unwrap(), Port::reserve().unwrap());
    let _taken = TcpListener::bind(port.address()).await.unwrap();
    std::fs::write(folder.path().join("settings.yaml"), with_listener(&port, "protocol: syslog", "")).unwrap();
    let mut serve = logboom(&["serve", "--listen", "127.0.0.1:0", "--data-dir", "data", "--config", "settings.yaml"]);
    serve.current_dir(folder.path());
    fails(serve, &format!("cannot open port {} of 127.0.0.1 for syslog", port.address().port())).await;
}
