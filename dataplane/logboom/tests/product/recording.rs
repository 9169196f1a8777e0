//! Recording rules and remote write, against a receiver that notes what it is sent and fails when told to.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use anyhow::{Context, ensure};
use axum::body::Bytes;
use axum::http::{HeaderMap, StatusCode, Uri};
use logboom_harness::{Cluster, Member, Shape, success, wait_for};
use logboom_host::Host;
use logboom_model::topology::Role;
use prost::Message;
use tokio::net::TcpListener;

use crate::gateway::{Gateway, mutual_tls};
use crate::http::{plain, push_lines, text};
use crate::program::{BINARY, fails, logboom, serve, settings};

#[derive(Message)]
struct Write {
    #[prost(message, repeated, tag = "1")]
    series: Vec<Series>,
}

#[derive(Message)]
struct Series {
    #[prost(btree_map = "string, string", tag = "1")]
    labels: BTreeMap<String, String>,
    #[prost(message, required, tag = "2")]
    sample: Sample,
}

#[derive(Message)]
struct Sample {
    #[prost(double, tag = "1")]
    value: f64,
    #[prost(int64, tag = "2")]
    millis: i64,
}

#[derive(Default)]
struct Heard {
    /// What it answers in place of taking a request.
    failure: Option<StatusCode>,
    series: Vec<Series>,
    heads: Vec<String>,
}

/// It runs until its test ends.
struct Receiver {
    address: SocketAddr,
    heard: Arc<Mutex<Heard>>,
}

impl Receiver {
    async fn start() -> Self {
        let (listener, heard) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::<Mutex<Heard>>::default());
        let receiver = Self { address: listener.local_addr().unwrap(), heard: heard.clone() };
        let take = move |uri: Uri, headers: HeaderMap, body: Bytes| {
            let (mut heard, body) = (heard.lock().unwrap(), snap::raw::Decoder::new().decompress_vec(&body).unwrap());
            heard.heads.push(format!("{uri} {headers:?}"));
            if heard.failure.is_none() {
                heard.series.extend(Write::decode(&*body).unwrap().series);
            }
            std::future::ready(heard.failure.unwrap_or(StatusCode::NO_CONTENT))
        };
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(take)).into_future());
        receiver
    }

    fn fail_with(&self, failure: Option<StatusCode>) {
        self.heard.lock().unwrap().failure = failure;
    }

    /// The seconds of a metric's samples, as they arrived.
    fn seconds(&self, name: &str) -> Vec<i64> {
        let heard = self.heard.lock().unwrap();
        let named = heard.series.iter().filter(|series| series.labels["__name__"] == name);
        named.map(|series| series.sample.millis / 1000).collect()
    }

    /// Waits until each of `names` has a sample of `second` or later.
    async fn until(&self, names: &[impl AsRef<str>], second: i64) {
        for name in names.iter().map(AsRef::as_ref) {
            let late = || std::future::ready(self.seconds(name).into_iter().find(|at| *at >= second).context("none"));
            wait_for(name, late).await.unwrap();
        }
    }

    async fn until_head_has(&self, want: &str) {
        let found = || self.heard.lock().unwrap().heads.iter().any(|head| head.contains(want));
        wait_for(want, || std::future::ready(found().then_some(()).context("no such request"))).await.unwrap();
    }
}

fn this_second() -> i64 {
    Host::real().now().0 / 1_000_000_000
}

/// Writes the settings as a person does, since rendering them would hide their secrets.
pub fn configure(cluster: &Cluster, metrics: &str) {
    fs::write(cluster.folder().join("settings.yaml"), format!("retry: {{max: 200ms}}\nmetrics: {metrics}")).unwrap();
}

/// Waits until the line of `/metrics` that begins with `series` shows at least `least`.
pub async fn until_counted(node: &Member, series: &str, least: f64) {
    let counted = wait_for(series, || async {
        let page = text(node.get("/metrics")).await;
        let value: f64 = page.lines().find_map(|line| line.strip_prefix(series)).context("absent")?.trim().parse()?;
        ensure!(value >= least, "it is {value}");
        Ok(())
    });
    counted.await.unwrap();
}

#[tokio::test]
async fn each_rule_has_one_member_and_no_moment_is_missed_while_members_come_and_go() {
    let receiver = Receiver::start().await;

    let cluster = Cluster::start(BINARY, Shape::THREE_AND_THREE, &settings("")).await.unwrap();
    push_lines(&cluster.member("store-0"), "a", &["one", "two"]).await;
    let names: Vec<_> = (0..24).map(|number| format!("rule_{number}")).collect();
    let rule = |name| format!(r#"{{record: {name}, interval: 1s, expr: 'sum(count_over_time({{job="a"}}[1h]))'}}"#);
    let rules: Vec<_> = names.iter().map(rule).collect();
    let url = format!("http://{}", receiver.address);
    configure(&cluster, &format!("{{delay: 0s, remoteWrite: [{{url: '{url}'}}], rules: [{}]}}", rules.join(", ")));

    let each_is_sent_once = async |from: i64| {
        receiver.until(&names, from + 3).await;
        for name in &names {
            let steady = receiver.seconds(name).into_iter().filter(|second| (from..from + 3).contains(second));
            assert_eq!(steady.collect::<Vec<_>>(), [from, from + 1, from + 2], "{name}");
        }
    };
    receiver.until(&names, this_second()).await;
    each_is_sent_once(this_second()).await;
    for ingester in cluster.tier(Role::Ingester) {
        assert!(text(ingester.get("/metrics")).await.contains("outcome=\"recorded\""), "it has no rule");
    }

    // A frozen member is noticed only after seconds, whose moments nobody has evaluated.
    let frozen = cluster.member("ingester-1");
    frozen.freeze().unwrap();
    receiver.until(&names, this_second() + 2).await;
    frozen.restart().await.unwrap();
    let new = cluster.add(Role::Ingester, "ingester-3").unwrap();
    new.start().await.unwrap();
    cluster.member("ingester-0").admin("drain").await.unwrap();
    cluster.wait_until_whole().await.unwrap();
    receiver.until(&names, this_second() + 2).await;
    each_is_sent_once(this_second() + 1).await;
    assert!(text(new.get("/metrics")).await.contains("outcome=\"recorded\""), "the new member has no rule");

    for name in &names {
        let seconds = BTreeSet::from_iter(receiver.seconds(name));
        assert!(
            seconds.iter().copied().eq(*seconds.first().unwrap()..=*seconds.last().unwrap()),
            "{name}: {seconds:?}"
        );
    }
    assert!(receiver.heard.lock().unwrap().series.iter().all(|series| series.sample.value == 2.0));
}

#[tokio::test]
async fn a_rule_reads_only_its_tenant() {
    let ((cluster, node), receiver) = (serve("").await, Receiver::start().await);
    push_lines(&node, "a", &["of the default"]).await;
    success(plain(&node, "a", "one\ntwo").header("x-scope-orgid", "blue")).await.unwrap();
    let rule = r#"{record: lines, tenant: blue, interval: 1s, expr: 'sum(count_over_time({job="a"}[1h]))'}"#;
    configure(
        &cluster,
        &format!("{{delay: 0s, remoteWrite: [{{url: 'http://{}'}}], rules: [{rule}]}}", receiver.address),
    );
    receiver.until(&["lines"], this_second() + 1).await;
    assert_eq!(receiver.heard.lock().unwrap().series.last().unwrap().sample.value, 2.0);
}

#[tokio::test]
async fn samples_wait_in_order_for_a_failing_receiver_and_only_refused_ones_are_dropped() {
    let ((cluster, node), failing, other) = (serve("").await, Receiver::start().await, Receiver::start().await);
    let metrics = |timeout| {
        let (failing, other) = (failing.address, other.address);
        format!(
            "{{delay: 0s, rules: [{{record: both, expr: 'vector(1)', interval: 1s}},
                {{record: one, expr: 'vector(1)', interval: 1s, sendTo: [b]}}],
            remoteWrite: [{{name: a, url: 'http://{failing}', timeout: {timeout}}}, {{name: b, url: 'http://{other}'}}]}}"
        )
    };
    failing.fail_with(Some(StatusCode::SERVICE_UNAVAILABLE));
    configure(&cluster, &metrics("20s"));
    until_counted(&node, r#"logboom_remote_write_failures_total{receiver="a"}"#, 2.0).await;
    failing.fail_with(Some(StatusCode::UNAUTHORIZED));
    configure(&cluster, &metrics("30s"));
    let last = this_second() + 2;
    other.until(&["both", "one"], last).await;
    failing.fail_with(None);
    failing.until(&["both"], last).await;
    let until_last = |seconds: Vec<i64>| Vec::from_iter(seconds.into_iter().filter(|second| *second <= last));
    assert_eq!(until_last(failing.seconds("both")), until_last(other.seconds("both")));
    assert_eq!(failing.seconds("one"), [0; 0]);

    failing.fail_with(Some(StatusCode::BAD_REQUEST));
    until_counted(&node, r#"logboom_remote_write_samples_total{receiver="a",outcome="refused"}"#, 2.0).await;
}

#[tokio::test]
async fn credentials_headers_tls_a_proxy_and_a_timeout_apply() {
    let ((cluster, node), receiver) = (serve("").await, Receiver::start().await);
    let folder = cluster.folder();
    let secure = Gateway::start(receiver.address, Some(mutual_tls(&folder)), "").await;
    let tunnel = Gateway::start(secure.address, None, "proxy-authorization: Basic bWU6cHc=").await;
    let proxy = Gateway::start(receiver.address, None, "").await;
    fs::write(folder.join("secret"), "from-file\n").unwrap();
    fs::write(folder.join("proxy"), format!("http://me:pw@{}", tunnel.address)).unwrap();
    let (http, https) = (format!("http://{}", receiver.address), format!("https://{}", secure.address));
    let tls = "tls: {caFile: ~/ca.pem, certFile: ~/client.pem, keyFile: ~/client.key, serverName: logs.test}";
    let send = |options: &str| {
        let options = options.replace('~', folder.to_str().unwrap());
        configure(&cluster, &format!("{{remoteWrite: [{{ownMetrics: true, {options}}}]}}"));
    };
    for (options, want) in [
        (format!("url: '{http}/push?extra=1', bearerToken: inline-secret"), "/push?extra=1 "),
        (String::new(), r#""authorization": "Bearer inline-secret""#),
        (String::new(), r#""content-encoding": "snappy""#),
        (format!("url: '{http}', bearerTokenFile: ~/secret"), "Bearer from-file"),
        (format!("url: '{http}', basicAuth: {{username: me, password: pw}}"), "Basic bWU6cHc="),
        (format!("url: '{http}', basicAuth: {{username: me, passwordFile: ~/secret}}"), "Basic bWU6ZnJvbS1maWxl"),
        (format!("url: '{http}', headers: {{X-Scope-OrgID: a}}, headerFiles: {{X-Key: ~/secret}}"), r#"orgid": "a""#),
        (String::new(), r#""x-key": "from-file""#),
        (format!("url: '{http}/proxied', proxyUrl: 'http://{}'", proxy.address), &format!("{http}/proxied ")),
        (format!("url: '{https}/tunnelled', {tls}, proxyUrlFile: ~/proxy"), "/tunnelled "),
    ] {
        if !options.is_empty() {
            send(&options);
        }
        receiver.until_head_has(want).await;
    }
    assert!(tunnel.heads()[0].starts_with("CONNECT "));

    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    send(&format!("name: slow, url: 'http://{}', timeout: 50ms", silent.local_addr().unwrap()));
    until_counted(&node, r#"logboom_remote_write_failures_total{receiver="slow"}"#, 2.0).await;
    let log = node.log();
    assert!(log.contains("receiver slow: no answer within 50ms"), "{log}");
    assert!(!log.contains("inline-secret") && !log.contains("from-file"), "{log}");
}

#[tokio::test]
async fn a_rule_or_a_receiver_that_cannot_work_is_refused_at_the_start_or_counted() {
    let ((cluster, node), receiver) = (serve("").await, Receiver::start().await);
    let metrics = |rule: &str| {
        let url = format!("http://{}", receiver.address);
        format!("{{delay: 0s, remoteWrite: [{{url: '{url}'}}], rules: [{{record: r, interval: 1s, {rule}}}]}}")
    };
    let (file, data) = (cluster.folder().join("wrong.yaml"), cluster.folder().join("unused"));
    let twice = |credentials: &str| format!("{{remoteWrite: [{{url: 'http://{}', {credentials}}}]}}", receiver.address);
    for (wrong, want) in [
        (metrics("expr: 'sum('"), "metrics.rules[0].expr: parse error at line 1"),
        (metrics(r#"expr: '{a="b"}'"#), "it gives lines"),
        (twice("bearerToken: a, bearerTokenFile: b"), "not both"),
        (twice("basicAuth: {username: a, password: b, passwordFile: c}"), "not both"),
    ] {
        fs::write(&file, format!("metrics: {wrong}")).unwrap();
        let mut start = logboom(&["serve", "--listen", "127.0.0.1:0"]);
        start.arg("--config").arg(&file).arg("--data-dir").arg(&data);
        fails(start, want).await;
    }

    push_lines(&node, "a", &["x"]).await;
    push_lines(&node, "b", &["x"]).await;
    configure(&cluster, &metrics(r#"labels: {job: all}, expr: 'sum by (job) (rate({job=~".+"}[1h]))'"#));
    until_counted(&node, r#"logboom_rule_evaluations_total{rule="r",outcome="failed"}"#, 1.0).await;
    assert!(node.log().contains("its labels make several series into"), "{}", node.log());
}
