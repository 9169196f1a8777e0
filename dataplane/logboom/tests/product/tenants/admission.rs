//! What one member takes of a push.

use anyhow::ensure;
use logboom_harness::{folder_size, wait_for};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{ALL, change, discarded, held, now, plainly, push, push_at, statistics, status, until_status};
use crate::access::{guarded, secret};
use crate::http::{SECOND, ask, lines_of, loki_json, refused, text};
use crate::ports::serve_with_listener;
use crate::program::{fails, logboom, serve, settings, soon};

const HOUR: i64 = 3600 * SECOND;

#[tokio::test]
async fn invalid_entries_are_refused_and_counted_by_the_tenants_own_limits() {
    let strict = "maxLabels: 2, maxLabelNameSize: 5, maxLabelValueSize: 3, maxLineSize: 4, maxAge: 1h, maxFuture: 1m";
    let (_cluster, node) =
        serve(&plainly(&format!("limits: {{contact: Ask ops.}}, tenants: {{a: {{{strict}}}}}"))).await;
    let time = now();
    let faults = [
        (("app=x b=1 c=2", time, "x"), "1 with more than 2 labels (tenants.a.maxLabels)"),
        (("app=x longer=1", time, "x"), "1 with a label name longer than 5 (tenants.a.maxLabelNameSize)"),
        (("app=long", time, "x"), "1 with a label value longer than 3 (tenants.a.maxLabelValueSize)"),
        (("app=x", time, "fiver"), "1 longer than 4 (tenants.a.maxLineSize)"),
        (("app=x", time - 2 * HOUR, "x"), "1 more than 1h behind the clock (tenants.a.maxAge)"),
        (("app=x", time + 300 * SECOND, "x"), "1 more than 1m ahead of the clock (tenants.a.maxFuture)"),
    ];
    for (fault, want) in faults {
        let entries = [fault, ("app=ok", time, "kept")];
        refused(push_at(&node, "a", &entries), 400, want).await;
        assert_eq!(status(push_at(&node, "b", &entries)).await, 204, "{want}");
    }
    refused(push(&node, "a", &[("app=long", "x")]), 400, "). Ask ops.").await;
    refused(push(&node, "a", &[("app=x no-name=1", "x")]), 400, "label name \"no-name\" is not valid").await;

    assert_eq!(held(&node, "a").await, ["app=ok: kept"; 6]);
    assert_eq!(held(&node, "b").await.len(), 12);
    let want = "label_name_too_long=1 label_value_too_long=2 line_too_long=1 malformed=1 too_far_ahead=1 \
                too_many_labels=1 too_old=1";
    assert_eq!(discarded(&node, "a").await.join(" "), want);
    assert!(discarded(&node, "b").await.is_empty());
    let metrics = text(node.get("/metrics")).await;
    assert!(metrics.contains("logboom_refused_lines_total{tenant=\"a\",reason=\"too_old\"} 1\n"), "{metrics}");
    assert!(metrics.contains("logboom_refused_pushes_total{tenant=\"a\",reason=\"malformed\"} 1\n"), "{metrics}");
}

#[tokio::test]
async fn a_label_name_that_is_not_valid_costs_only_its_own_stream_also_in_a_retry() {
    let (_cluster, node) = serve(&plainly("limits: {maxLineSize: 5}")).await;
    let entries = [("app=x", "one"), ("app=x k8s.io/name=1", "lost"), ("9=1", "lost"), ("app=y", "two")];
    let request = push(&node, "a", &entries);
    for _try in 0..2 {
        let want = "refused 2 of 4 entries: label name \"k8s.io/name\" is not valid";
        refused(request.try_clone().unwrap(), 400, want).await;
    }
    let both = push(&node, "a", &[("a-b=1", "lost"), ("app=x", "too long"), ("app=x", "three")]);
    refused(both, 400, "no digit first; also refused 1 of 2 entries: 1 longer than 5").await;
    assert_eq!(held(&node, "a").await, ["app=x: one", "app=y: two", "app=x: three"]);
    assert_eq!(discarded(&node, "a").await, ["line_too_long=1", "malformed=3"]);
}

#[tokio::test]
async fn the_limits_on_a_body_and_on_metadata_name_whom_to_ask() {
    let limits = "limits: {maxBodySize: 1Ki, maxMetadataSize: 20, contact: Ask ops.}";
    let (_cluster, node) = serve(&plainly(limits)).await;
    let want = "limits.maxBodySize (1Ki); send smaller batches. Ask ops.";
    refused(push(&node, "default", &[("app=x", &"x".repeat(2000))]), 413, want).await;
    let entries = json!([[now(), "kept"], [now(), "lost", {"id": "x".repeat(21)}]]);
    refused(loki_json(&node, json!({"app": "x"}), entries), 400, "20 of metadata (limits.maxMetadataSize)").await;
    assert_eq!(held(&node, "default").await, ["app=x: kept"]);
    assert_eq!(discarded(&node, "default").await, ["body_too_large=0", "metadata_too_large=1"]);
}

#[tokio::test]
async fn a_tenant_names_its_own_ha_labels() {
    let ha = "tenants: {a: {haDeduplication: true, haClusterLabel: site, haReplicaLabel: copy}}";
    let (_cluster, node) = serve(&plainly(ha)).await;
    for (tenant, copy, want) in [("a", 1, 204), ("a", 2, 202), ("b", 1, 204), ("b", 2, 204)] {
        let labels = format!("app=x site=eu copy={copy}");
        assert_eq!(status(push(&node, tenant, &[(&labels, "line")])).await, want, "{tenant}: {labels}");
    }
    assert_eq!(held(&node, "a").await, ["app=x site=eu: line"]);
    assert_eq!(held(&node, "b").await, ["app=x copy=1 site=eu: line", "app=x copy=2 site=eu: line"]);
}

#[tokio::test]
async fn streams_are_relabelled_and_lines_cut_without_an_error() {
    let rules =
        "[{action: drop, sourceLabels: [env], regex: dev}, {sourceLabels: [pod], regex: '(.*)-.*', targetLabel: app}]";
    let overrides =
        format!("relabel: {rules}, dropLabels: [pod, id], maxLabels: 2, maxLineSize: 4, truncateLongLines: true");
    let (_cluster, node) = serve(&plainly(&format!("tenants: {{a: {{{overrides}}}}}"))).await;
    let entries = [("pod=cart-1 id=7 env=live", "one"), ("app=x env=dev", "two"), ("id=7", "none"), ("app=x", "ab€")];
    assert_eq!(status(push(&node, "a", &entries)).await, 204);
    assert_eq!(held(&node, "a").await, ["app=cart env=live: one", "app=x: ab"]);
    assert_eq!(discarded(&node, "a").await, ["relabelled=2", "truncated=1"]);
    assert!(text(node.get("/metrics")).await.contains("dropped_bytes_total{tenant=\"a\",reason=\"truncated\"} 3\n"));
}

#[tokio::test]
async fn a_rule_that_does_not_compile_stops_a_start_and_is_ignored_later() {
    let (cluster, node) = serve(&plainly("limits: {maxLabels: 7}")).await;
    let bad = settings("tenants: {a: {streamLimits: [{selector: '{app', maxActiveStreams: 1}]}}");
    cluster.set_settings(&bad).unwrap();
    let want = "tenants.a.streamLimits[0].selector: parse error";
    wait_for("the complaint", || async {
        ensure!(node.log().contains(want));
        Ok(())
    })
    .await
    .unwrap();
    assert_eq!(statistics(&node, "a").await.limits.max_labels, 7);

    let (file, data) = (cluster.folder().join("settings.yaml"), cluster.folder().join("other"));
    let [file, data] = [&file, &data].map(|path| path.to_str().unwrap());
    fails(logboom(&["serve", "--listen", "127.0.0.1:0", "--config", file, "--data-dir", data]), want).await;
}

#[tokio::test]
async fn a_retry_is_stored_once_and_told_what_became_of_its_first_try_whatever_has_changed() {
    let (cluster, node) = serve(&plainly("tenants: {a: {maxLineSize: 4}}")).await;
    let time = now();
    let (part, whole) =
        ([("app=x", time, "fits"), ("app=x", time, "too long")], [("app=y", time, "1"), ("app=y", time, "22")]);
    refused(push_at(&node, "a", &part), 400, "refused 1 of 2 entries").await;
    assert_eq!(status(push_at(&node, "a", &whole)).await, 204);

    change(&cluster, "a", "tenants: {a: {relabel: [{targetLabel: new, replacement: label}]}}").await;
    node.restart().await.unwrap();
    refused(push_at(&node, "a", &part), 400, "an earlier try of this push was stored without some").await;
    change(&cluster, "a", "tenants: {a: {maxLineSize: 1}}").await;
    assert_eq!(status(push_at(&node, "a", &whole)).await, 204);
    assert_eq!(held(&node, "a").await, ["app=x: fits", "app=y: 1", "app=y: 22"]);
}

#[tokio::test]
async fn a_push_larger_than_the_burst_passes_and_the_next_is_told_how_long_to_wait() {
    let (cluster, node) = serve(&plainly("tenants: {a: {ingestRate: 10, ingestBurst: 1000}}")).await;
    let large = "x".repeat(11_000);
    assert_eq!(status(push(&node, "a", &[("app=x", &large)])).await, 204);
    let again = push(&node, "a", &[("app=x", "later")]);
    let response = again.try_clone().unwrap().send().await.unwrap();
    let wait: u64 = response.headers()["retry-after"].to_str().unwrap().parse().unwrap();
    assert!(response.status() == 429 && (900..=1000).contains(&wait), "{response:?}");
    refused(again.try_clone().unwrap(), 429, "ingest rate of 10 a second (tenants.a.ingestRate)").await;
    assert_eq!(status(push(&node, "b", &[("app=x", &large)])).await, 204);
    assert_eq!(statistics(&node, "a").await.discards["rate_limited"].pushes, 2);

    change(&cluster, "a", "tenants: {a: {ingestRate: 1Mi}}").await;
    until_status(204, || again.try_clone().unwrap()).await;
    assert_eq!(held(&node, "a").await[1..], ["app=x: later"]);
}

#[tokio::test]
async fn new_streams_are_refused_at_a_limit_until_others_are_idle() {
    let limits = r#"maxActiveStreams: 3, streamLimits: [{selector: '{env="dev"}', maxActiveStreams: 1}]"#;
    let (cluster, node) = serve(&plainly(&format!("limits: {{{limits}}}"))).await;
    let entries = [("app=1 env=dev", "a"), ("app=2 env=dev", "b"), ("app=3", "c")];
    refused(push(&node, "a", &entries), 400, r#"1 past the 1 active streams of {env="dev"} (limits.streamLimits[0];"#)
        .await;
    let entries = [("app=4", "d"), ("app=5", "e"), ("app=3", "f"), ("app=5", "g")];
    refused(push(&node, "a", &entries), 400, "2 past the 3 active streams of the tenant (limits.maxActiveStreams;")
        .await;
    let newcomer = push(&node, "a", &[("app=6", "h"), ("__checkpoint__=target", "not a stream")]);
    refused(newcomer.try_clone().unwrap(), 429, "limits.maxActiveStreams").await;
    assert_eq!(held(&node, "a").await, ["app=1 env=dev: a", "app=3: c", "app=4: d", "app=3: f"]);
    assert_eq!(discarded(&node, "a").await, ["too_many_selected_streams=1", "too_many_streams=3"]);
    assert_eq!(status(push(&node, "b", &[("app=6", "another tenant")])).await, 204);

    change(&cluster, "a", &format!("limits: {{{limits}, activeWindow: 1s}}")).await;
    until_status(204, || newcomer.try_clone().unwrap()).await;
    assert_eq!(held(&node, "a").await[4..], ["app=6: h"]);
}

#[tokio::test]
async fn a_member_limits_its_tenants_streams_rate_and_pushes_under_way() {
    let (cluster, node) = serve(&plainly("limits: {maxTenants: 2, maxMemberStreams: 3}")).await;
    for tenant in ["a", "b"] {
        assert_eq!(status(push(&node, tenant, &[("app=1", "x")])).await, 204);
    }
    refused(push(&node, "c", &[("app=1", "x")]), 429, "2 active tenants (limits.maxTenants)").await;
    let two_more = || push(&node, "a", &[("app=2", "x"), ("app=3", "x")]);
    let want = "past the 3 active streams of this member (limits.maxMemberStreams;";
    refused(two_more(), 400, &format!("refused 1 of 2 entries: 1 {want}")).await;
    refused(push(&node, "b", &[("app=2", "x")]), 429, want).await;
    change(&cluster, "a", "limits: {maxTenants: 2, maxMemberStreams: 3, activeWindow: 1s}").await;
    until_status(204, || push(&node, "c", &[("app=1", "x")])).await;
    until_status(204, two_more).await;

    change(&cluster, "a", "limits: {maxPushes: 1}").await;
    let head = b"POST /api/v1/push?label=app=slow HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n";
    // Either push may be the one that is refused.
    let slow = wait_for("a push to hold the only place", || async {
        let mut slow = TcpStream::connect(node.address()).await?;
        slow.write_all(head).await?;
        text(node.get("/ready")).await;
        ensure!(status(two_more()).await == 429);
        Ok(slow)
    });
    let slow = slow.await.unwrap();
    refused(two_more(), 429, "1 pushes under way (limits.maxPushes)").await;
    drop(slow);
    until_status(204, two_more).await;

    change(&cluster, "a", "limits: {maxMemberIngestRate: 10}").await;
    assert_eq!(status(push(&node, "a", &[("app=1", &"x".repeat(9000))])).await, 204);
    refused(push(&node, "b", &[("app=1", "x")]), 429, "10 a second (limits.maxMemberIngestRate)").await;
}

#[tokio::test]
async fn lines_leave_answers_and_the_disk_by_their_tenants_and_their_streams_retention() {
    let quick = "store: {repairInterval: 100ms}";
    let (cluster, node) = serve(&plainly(quick)).await;
    let (host, old, recent) = (logboom_host::Host::real(), now() - 72 * HOUR, now() - 5 * HOUR);
    let noise: String = (0..20_000).map(|_| format!("{:x}", host.random())).collect();
    let entries = [
        ("app=audit", old, "old"),
        ("app=web", old, &noise),
        ("app=debug", recent, &noise),
        ("app=web", recent, "new"),
    ];
    for tenant in ["short", "long", "mixed"] {
        assert_eq!(status(push_at(&node, tenant, &entries)).await, 204);
    }
    node.admin("flush").await.unwrap();
    let store = node.data_dir().join("store");
    let noise_bytes = folder_size(&store).unwrap() / 6;

    let rules = r#"[{selector: '{app="audit"}', period: 1y}, {selector: '{app=~"audit|debug"}', period: 1h}]"#;
    let tenants = format!("long: {{retention: {{period: 9d}}}}, mixed: {{retention: {{streams: {rules}}}}}");
    change(&cluster, "mixed", &format!("{quick}, retention: {{period: 1d}}, tenants: {{{tenants}}}")).await;
    for life in 0..2 {
        assert_eq!(held(&node, "mixed").await, ["app=audit: old", "app=web: new"], "life {life}");
        assert_eq!((held(&node, "short").await.len(), held(&node, "long").await.len()), (2, 4), "life {life}");
        let freed = wait_for("three of the six large lines to leave the disk", || async {
            let size = folder_size(&store)?;
            ensure!(size < noise_bytes * 7 / 2, "{size} bytes are left, of {noise_bytes} each");
            Ok(())
        });
        freed.await.unwrap();
        node.restart().await.unwrap();
    }
    let late = [("app=debug", recent, "late"), ("app=audit", old, "late")];
    refused(push_at(&node, "mixed", &late), 400, "refused 1 of 2 entries: 1 older than retention").await;
}

#[tokio::test]
async fn a_writer_of_one_namespace_cannot_put_anothers_replica_on_standby() {
    let (cluster, node, tokens) = guarded("").await;
    let yaml = format!("{{auth: {{tokensFile: {:?}}}, limits: {{haDeduplication: true}}}}", tokens.path());
    cluster.set_settings(&settings(&yaml)).unwrap();
    node.restart().await.unwrap();
    for (team, replica, want) in [("shop", 1, 204), ("bank", 2, 204), ("bank", 1, 202)] {
        let labels = format!("namespace={team} cluster=eu __replica__={replica}");
        assert_eq!(status(push(&node, "default", &[(&labels, "x")]).bearer_auth(secret(team))).await, want, "{labels}");
    }
}

#[tokio::test]
async fn otlp_and_syslog_meet_the_same_limits_and_one_senders_stream_holds_up_no_other() {
    let limits = "limits: {maxActiveStreams: 1, dropLabels: [host]}\ndiscovery: {serviceName: false, level: false}";
    let (_cluster, node, port) = serve_with_listener("protocol: syslog, tenant: a", limits).await;
    for (app, line) in [("first", "one"), ("second", "refused"), ("first", "two")] {
        let mut socket = TcpStream::connect(port.address()).await.unwrap();
        socket.write_all(format!("<13>1 - {line} {app} - - - {line}\n").as_bytes()).await.unwrap();
        socket.shutdown().await.unwrap();
        assert_eq!(soon(socket.read(&mut [0])).await.unwrap(), 0, "the node closes once all is stored or refused");
    }
    assert_eq!(lines_of(ask(&node, "/api/v1/query", ALL).header("x-scope-orgid", "a")).await, ["one", "two"]);

    let record = r#"{"resourceLogs":[{"scopeLogs":[{"logRecords":[{"body":{"stringValue":"x"}}]}]}]}"#;
    let otlp =
        |tenant| node.post("/v1/logs").header("content-type", "application/json").header("x-scope-orgid", tenant);
    assert_eq!([status(otlp("a").body(record)).await, status(otlp("b").body(record)).await], [429, 200]);
    assert_eq!(discarded(&node, "a").await, ["too_many_streams=2"]);
}
