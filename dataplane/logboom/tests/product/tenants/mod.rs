//! Tenants' limits and statistics.

mod admission;
mod cluster;
mod manual;
mod queries;
mod statistics;

use anyhow::ensure;
use logboom_harness::{Cluster, Member, wait_for};
use logboom_host::Host;
use logboom_model::statistics::{Statistics, TenantStatistics};
use reqwest::RequestBuilder;
use serde_json::{Value, json};

use crate::http::{answer, ask, rows};
use crate::program::{settings, soon};

const ALL: &str = r#"{app=~".+"}"#;

/// Settings under which streams keep the labels that they are sent with.
fn plainly(yaml: &str) -> String {
    format!("{{discovery: {{serviceName: false, level: false}}, {yaml}}}")
}

fn now() -> i64 {
    Host::real().now().0
}

/// A Loki push by `tenant`. Each entry has its labels, written as `a=1 b=2`, its timestamp and its line.
fn push_at(node: &Member, tenant: &str, entries: &[(&str, i64, &str)]) -> RequestBuilder {
    let stream = |(labels, time, line): &(&str, i64, &str)| {
        let labels: Value = labels.split(' ').filter_map(|pair| pair.split_once('=')).collect();
        json!({"stream": labels, "values": [[time.to_string(), line]]})
    };
    let body = json!({"streams": entries.iter().map(stream).collect::<Value>()}).to_string();
    node.post("/loki/api/v1/push").header("content-type", "application/json").header("x-scope-orgid", tenant).body(body)
}

/// The same, with the present time.
fn push(node: &Member, tenant: &str, entries: &[(&str, &str)]) -> RequestBuilder {
    let time = now();
    push_at(node, tenant, &entries.iter().map(|(labels, line)| (*labels, time, *line)).collect::<Vec<_>>())
}

async fn status(request: RequestBuilder) -> u16 {
    soon(request.send()).await.unwrap().status().as_u16()
}

/// All of a tenant's lines, oldest first, each written as `a=1 b=2: line`.
async fn held(node: &Member, tenant: &str) -> Vec<String> {
    let describe = |row: Value| {
        let labels = row["labels"].as_object().unwrap().iter();
        let labels: Vec<_> = labels.map(|(name, value)| format!("{name}={}", value.as_str().unwrap())).collect();
        format!("{}: {}", labels.join(" "), row["line"].as_str().unwrap())
    };
    let request = ask(node, "/api/v1/query?limit=0", ALL).header("x-scope-orgid", tenant);
    rows(request).await.into_iter().map(describe).collect()
}

async fn statistics_in(request: RequestBuilder) -> Statistics {
    serde_json::from_value(answer(request).await).unwrap()
}

async fn statistics(node: &Member, tenant: &str) -> TenantStatistics {
    statistics_in(node.get("/api/v1/statistics").header("x-scope-orgid", tenant)).await.tenants.remove(0)
}

/// The tenant's discarded lines, each reason written as `reason=lines`.
async fn discarded(node: &Member, tenant: &str) -> Vec<String> {
    statistics(node, tenant).await.discards.iter().map(|(reason, count)| format!("{reason}={}", count.lines)).collect()
}

/// Changes the settings to `plainly(yaml)`, and waits until every member gives `tenant` its new limits and retention.
async fn change(cluster: &Cluster, tenant: &str, yaml: &str) {
    let settings = settings(&plainly(yaml));
    cluster.set_settings(&settings).unwrap();
    let overrides = settings.tenants.get(tenant).cloned().unwrap_or_default();
    let want = (settings.limits.with(&overrides), settings.retention.with(&overrides));
    for node in cluster.members() {
        let applied = wait_for("the new settings", || async {
            let TenantStatistics { limits, retention, .. } = statistics(&node, tenant).await;
            ensure!((limits, retention) == want, "{} has the old ones", node.name());
            Ok(())
        });
        applied.await.unwrap();
    }
}

/// Repeats a request until it is answered with `want`.
async fn until_status(want: u16, request: impl Fn() -> RequestBuilder) {
    let answered = wait_for("another status", || async {
        let got = status(request()).await;
        ensure!(got == want, "it is {got}, not {want}");
        Ok(())
    });
    answered.await.unwrap();
}
