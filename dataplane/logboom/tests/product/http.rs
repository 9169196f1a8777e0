//! The requests that many tests make.

use std::ops::Range;

use logboom_harness::{Member, Rows, success, wait_for};
use logboom_host::Host;
use reqwest::{RequestBuilder, Response};
use serde_json::{Value, json};

use crate::program::soon;

pub const SECOND: i64 = 1_000_000_000;

/// The start of a minute, about an hour ago, in nanoseconds.
pub fn an_hour_ago() -> i64 {
    (Host::real().now().0 / (60 * SECOND) - 60) * 60 * SECOND
}

pub fn numbered(numbers: Range<usize>) -> Vec<String> {
    numbers.map(|number| format!("line {number}")).collect()
}

/// A push of plain lines with the label `job`.
pub fn plain(node: &Member, job: &str, body: impl Into<reqwest::Body>) -> RequestBuilder {
    node.post("/api/v1/push").query(&[("label", format!("job={job}"))]).body(body)
}

pub async fn push_lines(node: &Member, job: &str, lines: &[impl AsRef<str>]) {
    let body: String = lines.iter().flat_map(|line| [line.as_ref(), "\n"]).collect();
    success(plain(node, job, body)).await.unwrap();
}

/// A Loki push of one stream. Each entry is `[nanoseconds, line]`, with or without metadata.
pub fn loki_json(node: &Member, labels: Value, mut entries: Value) -> RequestBuilder {
    entries.as_array_mut().unwrap().iter_mut().for_each(|entry| entry[0] = entry[0].to_string().into());
    let body = json!({"streams": [{"stream": labels, "values": entries}]});
    node.post("/loki/api/v1/push").header("content-type", "application/json").body(body.to_string())
}

pub async fn push_entries(node: &Member, labels: Value, entries: Value) {
    success(loki_json(node, labels, entries)).await.unwrap();
}

/// A GET of `path` with the parameter `query`.
pub fn ask(node: &Member, path: &str, query: &str) -> RequestBuilder {
    node.get(path).query(&[("query", query)])
}

pub async fn lines_of(request: RequestBuilder) -> Vec<String> {
    soon(Rows::open(request).await.unwrap().lines()).await.unwrap()
}

/// All lines with the label `job`, oldest first.
pub async fn stored(node: &Member, job: &str) -> Vec<String> {
    lines_of(ask(node, "/api/v1/query?limit=0", &format!("{{job={job:?}}}"))).await
}

/// Waits until the lines with the label `job` are exactly `want`.
pub async fn until_stored(node: &Member, job: &str, want: &[impl AsRef<str>]) {
    let arrived = wait_for("the lines", || async {
        let lines = stored(node, job).await;
        anyhow::ensure!(lines.iter().eq(want.iter().map(AsRef::as_ref)), "{lines:?}");
        Ok(())
    });
    arrived.await.unwrap();
}

pub async fn text(request: RequestBuilder) -> String {
    soon(success(request).await.unwrap().text()).await.unwrap()
}

pub async fn answer(request: RequestBuilder) -> Value {
    serde_json::from_str(&text(request).await).unwrap()
}

pub async fn rows(request: RequestBuilder) -> Vec<Value> {
    text(request).await.lines().map(|row| serde_json::from_str(row).unwrap()).collect()
}

/// Sends a request that must get `status`, and a plain text that holds `want`.
pub async fn refused(request: RequestBuilder, status: u16, want: &str) {
    let response = soon(request.send()).await.unwrap();
    let (url, got, headers) = (response.url().clone(), response.status().as_u16(), response.headers().clone());
    assert!(!response.status().is_success(), "{url} was not refused");
    let text = response.text().await.unwrap();
    assert!(got == status && text.contains(want), "{url}: wanted {status} {want:?}, got {got} {text:?}");
    assert_eq!(headers["content-type"], "text/plain; charset=utf-8");
    assert_eq!(headers.contains_key("retry-after"), matches!(status, 429 | 503));
}

/// Reads an endless answer until it holds `want`, and returns what came.
pub async fn read_until(response: &mut Response, want: &str) -> String {
    let mut text = String::new();
    while !text.contains(want) {
        text += &String::from_utf8_lossy(&soon(response.chunk()).await.unwrap().expect("the answer ended"));
    }
    text
}
