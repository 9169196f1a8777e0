//! The UI's files and its API. What a browser makes of them is tested by `ui/run`.

use std::fs;

use anyhow::ensure;
use logboom_harness::{Cluster, Member, Shape, success, wait_for};
use reqwest::redirect::Policy;
use reqwest::{Client, RequestBuilder};
use serde_json::{Value, json};

use crate::access::{guarded, secret};
use crate::agent::Agent;
use crate::http::{answer, ask, lines_of, push_lines, refused, stored, text};
use crate::program::{BINARY, serve, settings};

const DETAILS: &str = "ui/api/v1/cluster/nodes/self/details";

fn proxied(node: &Member, to: &str, path: &str) -> RequestBuilder {
    node.get(&format!("/ui/api/v1/proxy/{to}/{path}"))
}

/// The value at `pointer` in each item of `list`.
fn each(list: &Value, pointer: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item.pointer(pointer).cloned().unwrap_or_default()).collect()
}

#[tokio::test]
async fn files_come_with_their_policy_and_only_once_and_every_way_in_is_relative() {
    let (_cluster, node) = serve("").await;
    for (path, kind) in [("/ui/", "html"), ("/ui/cluster?node=a", "html"), ("/ui/assets/main.js", "javascript")] {
        let headers = success(node.get(path)).await.unwrap().headers().clone();
        assert!(headers["content-type"].to_str().unwrap().contains(kind), "{path}");
        assert!(headers["content-security-policy"].to_str().unwrap().starts_with("default-src 'none';"), "{path}");
        assert_eq!(node.get(path).header("if-none-match", &headers["etag"]).send().await.unwrap().status(), 304);
    }
    refused(node.get("/ui/assets/..%2Fpackage.json"), 404, "the UI has no file").await;
    let browser = Client::builder().no_proxy().redirect(Policy::none()).build().unwrap();
    for (path, to) in [("/ui?q=a", "ui/?q=a"), ("/", "ui/")] {
        let response = browser.get(node.url(path)).header("accept", "text/html").send().await.unwrap();
        assert_eq!(response.headers()["location"], to);
    }
    assert!(text(node.get("/")).await.contains("/ui/"));
}

#[tokio::test]
async fn any_node_lists_all_and_reaches_each_and_a_frozen_or_dead_one_shows_as_such() {
    let cluster = Cluster::start(BINARY, Shape::THREE_AND_THREE, &settings("")).await.unwrap();
    let node = cluster.member("store-0");
    push_lines(&cluster.member("ingester-0"), "a", &["12345"]).await;
    let names = json!(Vec::from_iter(cluster.members().iter().map(|member| member.name().to_owned())));
    let listed = async |usages: Value| {
        let attempt = || async {
            let nodes = answer(node.get("/ui/api/v1/cluster/nodes")).await;
            let errors = each(&nodes["members"], "/error");
            let is_dead = errors.as_array().unwrap().iter().map(Value::is_string);
            let agree = is_dead.eq(usages.as_array().unwrap().iter().map(Value::is_null));
            ensure!(agree && each(&nodes["members"], "/usage/totals/takenBytes")[0] == 5, "{nodes}");
            ensure!(each(&nodes["members"], "/usage/node") == usages, "{nodes}");
            Ok(())
        };
        wait_for("the list of nodes", attempt).await.unwrap();
    };
    listed(names.clone()).await;
    let details = answer(proxied(&node, "ingester-1", DETAILS)).await;
    assert_eq!(details["http"], cluster.member("ingester-1").address().to_string());
    assert_eq!(lines_of(ask(&node, "/ui/api/v1/proxy/store-1/api/v1/query", r#"{job="a"}"#)).await, ["12345"]);

    cluster.member("ingester-2").freeze().unwrap();
    cluster.member("store-2").kill();
    listed(json!([names[0], names[1], null, names[3], names[4], null])).await;
    refused(proxied(&node, "store-2", "ring"), 503, "store-2").await;
    let ring = answer(node.get("/ring")).await;
    assert_eq!(each(&ring["members"], "/share"), json!([0.5, 0.5, 0.0, 0.5, 0.5, 0.0]));
    assert_eq!(each(&ring["members"], "/reachable"), json!([true, true, false, true, true, false]));
    assert_eq!(answer(proxied(&node, "ingester-0", "ring")).await["seenBy"], "ingester-0");
    let membership = json!({"name": "membership", "state": "Degraded", "detail": "no answer from ingester-2, store-2"});
    assert_eq!(answer(proxied(&node, "store-0", "services")).await["services"][0], membership);
}

#[tokio::test]
async fn the_proxy_reaches_only_members_and_carries_only_so_much() {
    let (_cluster, node) = serve("").await;
    let address = node.address().to_string();
    for to in [&*address, "localhost", "store@localhost", "store%2F..", "Store"] {
        refused(proxied(&node, to, "ready"), 404, "the topology has no member").await;
    }
    refused(proxied(&node, "store", &format!("/{address}/ready")), 404, "there is no route").await;
    refused(proxied(&node, "store", "ui/api/v1/proxy/store/ready"), 400, "another proxy").await;
    let push = |body: String| node.post("/ui/api/v1/proxy/store/api/v1/push?label=job=a").body(body);
    success(push("through".into())).await.unwrap();
    assert_eq!(stored(&node, "a").await, ["through"]);
    refused(push("x".repeat(2 << 20)), 413, "1Mi").await;
    push_lines(&node, "large", &vec!["x".repeat(1 << 20); 17]).await;
    refused(ask(&node, "/ui/api/v1/proxy/store/api/v1/query", r#"{job="large"}"#), 413, "16Mi at most").await;
}

#[tokio::test]
async fn the_proxy_keeps_the_callers_rights_and_never_becomes_a_port_forward() {
    let (_cluster, node, _tokens) = guarded("trustPortForward: true").await;
    let by = |token: &str, request: RequestBuilder| request.bearer_auth(secret(token));
    let query = || ask(&node, "/ui/api/v1/proxy/store/api/v1/query", r#"{job="a"}"#);
    for (namespace, tenant) in [("shop", "default"), ("bank", "default"), ("sea", "blue")] {
        let push = node.post(&format!("/api/v1/push?label=job=a&label=namespace={namespace}")).body(namespace);
        success(push.header("x-scope-orgid", tenant)).await.unwrap();
    }
    assert_eq!(lines_of(query()).await, ["shop", "bank"]);
    assert_eq!(lines_of(by("shop", query())).await, ["shop"]);
    assert_eq!(lines_of(by("blue", query())).await, ["sea"]);
    refused(query().header("x-forwarded-for", "127.0.0.2"), 401, "a token is needed").await;
    refused(by("blue", query()).header("x-scope-orgid", "default"), 403, "not for tenant default").await;
    refused(by("blue", proxied(&node, "store", DETAILS)), 403, "not for all tenants").await;
    let drain = || node.post("/ui/api/v1/proxy/store/admin/v1/read-only?node=store");
    refused(by("no-admin", drain()), 403, "lacks the scope admin").await;
    success(by("root", drain())).await.unwrap();
}

#[tokio::test]
async fn details_show_the_settings_in_force_without_their_secrets() {
    let (cluster, node) = serve("").await;
    let receiver = json!({"url": node.url("/nowhere"), "bearerToken": "not-to-be-shown"});
    fs::write(cluster.folder().join("settings.yaml"), json!({"metrics": {"remoteWrite": [receiver]}}).to_string())
        .unwrap();
    let details = wait_for("the new settings", || async {
        let details = text(proxied(&node, "store", DETAILS)).await;
        ensure!(details.contains("/nowhere"), "{details}");
        Ok(details)
    });
    let details = details.await.unwrap();
    assert!(details.contains(r#""role":"store""#) && details.contains("redacted"), "{details}");
    assert!(!details.contains("not-to-be-shown"));
}

#[tokio::test]
async fn an_agent_reports_its_targets_with_their_errors_and_lag() {
    let (cluster, node) = serve("").await;
    node.admin("read-only").await.unwrap();
    fs::write(cluster.folder().join("app.log"), "one\n").unwrap();
    let _running = Agent::new(&cluster, json!({})).start().await;
    let target_is = async |holds: fn(&Value) -> bool| {
        let attempt = || async {
            let scraping = answer(node.get("/ui/api/v1/scraping")).await;
            ensure!(holds(&scraping["agents"][0]["report"]["targets"][0]), "{scraping}");
            ensure!(each(&scraping["agents"], "/report/status/configs/app/targets") == json!([1]), "{scraping}");
            Ok(())
        };
        wait_for("the agent's report", attempt).await.unwrap();
    };
    target_is(|it| it["error"].as_str().is_some_and(|error| error.contains("read-only")) && it["lagMillis"] != 0).await;
    node.admin("activate").await.unwrap();
    target_is(|it| it["error"].is_null() && it["lagMillis"] == 0 && it["entries"] == 1).await;
    refused(node.post("/api/v1/agents").body(r#"{"targets": 1}"#), 400, "not an agent's report").await;
    refused(node.post("/api/v1/agents").body(" ".repeat(1 << 20)), 413, "256Ki").await;
}
