//! Remote write to a real Prometheus, whose API gives the values back.

use std::fs;
use std::process::Command;

use anyhow::ensure;
use logboom_harness::{Port, Process, client, success, wait_for};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::http::{push_lines, refused};
use crate::program::serve;
use crate::recording::{configure, until_counted};

/// `secret`, by bcrypt.
const WEB_CONFIG: &str = "basic_auth_users: {logboom: '$2b$04$2yzcCg9nUbW9QbvM486GGeeqrJTV/LjDals57vHZa2q0UCtXLqPlW'}";

struct Prometheus {
    folder: TempDir,
    port: Port,
}

impl Prometheus {
    fn start(&self) -> Process {
        let program = std::env::var_os("LOGBOOM_PROMETHEUS").expect("run dataplane/metrics/test-with-prometheus");
        fs::write(self.folder.path().join("prometheus.yml"), "{}").unwrap();
        fs::write(self.folder.path().join("web.yml"), WEB_CONFIG).unwrap();
        let mut command = Command::new(program);
        command.current_dir(&self.folder).arg(format!("--web.listen-address={}", self.port.address()));
        command.args(["--config.file=prometheus.yml", "--web.config.file=web.yml", "--storage.tsdb.path=data"]);
        Process::spawn(command.arg("--web.enable-remote-write-receiver"), &self.folder.path().join("log")).unwrap()
    }

    /// Waits until the samples of a PromQL query are `want`, as pairs of labels and a value.
    async fn until(&self, query: &str, want: Value) {
        let url = format!("http://{}/api/v1/query", self.port.address());
        let seen = wait_for(query, || async {
            let request = client()?.get(&url).basic_auth("logboom", Some("secret")).query(&[("query", query)]);
            let answer: Value = serde_json::from_slice(&success(request).await?.bytes().await?)?;
            let series = answer["data"]["result"].as_array().unwrap().iter();
            let got = Value::from_iter(series.map(|series| json!([series["metric"], series["value"][1]])));
            ensure!(got == want, "it gives {got}");
            Ok(())
        });
        seen.await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs Prometheus; run dataplane/metrics/test-with-prometheus"]
async fn prometheus_gives_back_rules_counters_gauges_and_histograms_also_across_its_outage() {
    let prometheus = Prometheus { folder: TempDir::new().unwrap(), port: Port::reserve().unwrap() };
    let (running, (cluster, node)) = (prometheus.start(), serve("").await);
    let metrics = r#"
      delay: 0s
      labels: {region: eu}
      remoteWrite:
        - url: http://ADDRESS/api/v1/write
          basicAuth: {username: logboom, password: secret}
          ownMetrics: true
          interval: 1s
      rules:
        - {record: "job:errors", interval: 1s, labels: {team: shop},
           expr: 'sum by (job) (count_over_time({job=~"a|b"} |= "error" [1h]))'}
        - {record: few, interval: 1s, expr: 'sum(count_over_time({job="a"}[1h])) < 4'}"#;
    configure(&cluster, &metrics.replace("ADDRESS", &prometheus.port.address().to_string()));
    push_lines(&node, "a", &["error", "fine", "error"]).await;
    push_lines(&node, "b", &["error"]).await;
    let errors = |job| json!({"__name__": "job:errors", "job": job, "region": "eu", "team": "shop"});
    prometheus.until("sort(job:errors)", json!([[errors("b"), "1"], [errors("a"), "2"]])).await;
    prometheus.until("sum(few)", json!([[{}, "3"]])).await;

    running.terminate().await.unwrap();
    push_lines(&node, "a", &["error"]).await;
    refused(node.get("/no/such/route"), 404, "no route").await;
    let recorded = r#"logboom_rule_evaluations_total{rule="few",outcome="recorded"}"#;
    until_counted(&node, recorded, 12.0).await;
    let _running = prometheus.start();
    prometheus.until("sort(job:errors)", json!([[errors("b"), "1"], [errors("a"), "3"]])).await;
    // Unless it was marked as ended, Prometheus would show its last value for five minutes.
    prometheus.until("few", json!([])).await;
    // One sample for each second, the outage's too.
    let span = r#"max_over_time(timestamp(job:errors{job="b"})[1h:1s]) - min_over_time(timestamp(job:errors{job="b"})[1h:1s])"#;
    prometheus
        .until(&format!(r#"sum(count_over_time(job:errors{{job="b"}}[1h]) - ({span}))"#), json!([[{}, "1"]]))
        .await;

    let own = json!({"cluster": "local", "instance": "ingester", "job": "logboom", "region": "eu"});
    for (series, want) in [
        (r#"logboom_http_requests_total{route="/api/v1/push"}"#, "3"),
        (r#"logboom_http_requests_total{status="404"}"#, "1"),
        (r#"logboom_member_whole{role="store"}"#, "1"),
        (r#"logboom_http_request_duration_seconds_bucket{route="/api/v1/push", le="+Inf"}"#, "3"),
        (r#"logboom_remote_write_samples_total{outcome!="sent"}"#, "0"),
    ] {
        prometheus.until(&format!("sum by (cluster, instance, job, region) ({series})"), json!([[own, want]])).await;
    }
    let median = r#"histogram_quantile(0.5, logboom_http_request_duration_seconds_bucket{route="/api/v1/push"})"#;
    prometheus.until(&format!("count({median} > 0)"), json!([[{}, "1"]])).await;
}
