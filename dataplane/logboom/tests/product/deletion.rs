//! `/loki/api/v1/delete`.

use std::path::Path;

use anyhow::ensure;
use logboom_harness::{Member, client, success, wait_for};
use reqwest::{Method, RequestBuilder};
use serde_json::json;

use crate::http::{SECOND, an_hour_ago, answer, ask, push_entries, refused, stored};
use crate::program::{finish, logboom, serve, settings};
use crate::seaweedfs::{until_report, until_restored};

const ROUTE: &str = "/loki/api/v1/delete";

fn call(node: &Member, method: Method, parameters: &[(&str, &str)]) -> RequestBuilder {
    client().unwrap().request(method, node.url(ROUTE)).query(parameters)
}

pub async fn delete(node: &Member, query: &str) {
    success(call(node, Method::POST, &[("query", query), ("start", "0")])).await.unwrap();
}

pub async fn until_processed(node: &Member) {
    let processed = wait_for("the deletion", || async {
        let requests = answer(node.get(ROUTE)).await;
        ensure!(requests[0]["status"] == "processed", "{requests}");
        Ok(())
    });
    processed.await.unwrap();
}

/// All lines of the data files under `folder`.
async fn dump(folder: &Path) -> String {
    let mut lines = String::new();
    for file in glob::glob(&format!("{}/**/*.*", folder.display())).unwrap().map(Result::unwrap) {
        if file.extension().is_some_and(|kind| kind == "seg" || kind == "log") {
            let output = finish(logboom(&["inspect", "--dump", file.to_str().unwrap()]), b"").await;
            lines += &String::from_utf8_lossy(&output.stdout);
        }
    }
    lines
}

#[tokio::test]
async fn a_request_hides_exactly_its_lines_is_listed_survives_a_kill_and_can_be_cancelled() {
    let ((_cluster, node), then) = (serve("").await, an_hour_ago());
    let lines = ["card 0", "card 1", "other 2", "card 3", "card 4"];
    let entries = (0..).zip(lines).map(|(at, line)| json!([then + at * SECOND, line])).collect();
    push_entries(&node, json!({"job": "shop"}), entries).await;
    push_entries(&node, json!({"job": "bank"}), json!([[then + SECOND, "card"]])).await;
    assert_eq!(answer(node.get(ROUTE)).await, json!([]));

    let (query, start) = (r#"{job=~"shop|bank"} |= "card""#, then / SECOND + 1);
    let parameters = [("query", query), ("start", &start.to_string()), ("end", &(start + 2).to_string())];
    assert_eq!(success(call(&node, Method::PUT, &parameters)).await.unwrap().status(), 204);
    node.restart().await.unwrap();
    assert_eq!(stored(&node, "shop").await, ["card 0", "other 2", "card 4"]);
    let count = answer(ask(&node, "/loki/api/v1/query", r#"sum(count_over_time({job=~".+"}[2h]))"#)).await;
    assert_eq!(count["data"]["result"][0]["value"][1], "3");
    assert_eq!(answer(node.get("/loki/api/v1/label/job/values")).await["data"], json!(["shop"]));

    let listed = answer(node.get(ROUTE)).await;
    let (id, created) = (listed[0]["request_id"].as_str().unwrap(), listed[0]["created_at"].as_f64().unwrap());
    assert!(created > (start + 3500) as f64, "{listed}");
    let mut want =
        json!({"request_id": id, "start_time": start, "end_time": start + 2, "query": query, "status": "received"});
    want["created_at"] = listed[0]["created_at"].clone();
    assert_eq!(listed, json!([want]));

    let cancel = || call(&node, Method::DELETE, &[("request_id", id)]);
    assert_eq!(answer(node.get(ROUTE).header("x-scope-orgid", "other")).await, json!([]));
    refused(cancel().header("x-scope-orgid", "other"), 404, "tenant other has no request").await;
    assert_eq!(success(cancel()).await.unwrap().status(), 204);
    assert_eq!(answer(node.get(ROUTE)).await, json!([]));
    assert_eq!(stored(&node, "shop").await, lines);
}

#[tokio::test]
async fn a_request_that_could_take_too_much_or_means_nothing_is_refused() {
    let (_cluster, node) = serve("").await;
    let long = format!(r#"{{a="{}"}}"#, "x".repeat(5000));
    for (method, parameters, want) in [
        (Method::POST, &[("start", "0")][..], "parameter query is missing"),
        (Method::POST, &[("query", r#"{a="b"}"#)], "parameter start is missing"),
        (Method::POST, &[("query", r#"{a="b"}"#), ("start", "2"), ("end", "1")], "before its start"),
        (Method::POST, &[("query", r#"{a="b"}"#), ("start", "soon")], "parameter start"),
        (Method::POST, &[("query", "{}"), ("start", "0")], "col"),
        (Method::POST, &[("query", r#"rate({a="b"}[1m])"#), ("start", "0")], "col"),
        (Method::POST, &[("query", &long), ("start", "0")], "may have 4096 bytes"),
        (Method::DELETE, &[], "parameter request_id is missing"),
        (Method::DELETE, &[("request_id", "../x")], "is not the id of a request"),
    ] {
        refused(call(&node, method, parameters), 400, want).await;
    }
    assert_eq!(answer(node.get(ROUTE)).await, json!([]));
}

#[tokio::test]
async fn lines_leave_the_disk_and_a_folder_that_is_the_bucket_from_which_a_new_node_has_the_rest() {
    let bucket = tempfile::tempdir().unwrap();
    let yaml = format!(
        "{{objectStorage: {{url: 'file://{}', shipAfter: 0s}}, store: {{repairInterval: 100ms}}, deletion: {{cancelPeriod: 0s}}}}",
        bucket.path().display()
    );
    let ((cluster, node), then) = (serve(&yaml).await, an_hour_ago());
    push_entries(&node, json!({"job": "shop"}), json!([[then, "card 4111"], [then + 1, "public"]])).await;
    node.admin("flush").await.unwrap();
    until_report(&node, "shipping", |bucket| bucket.shipped_bytes > 0).await;
    assert!(dump(bucket.path()).await.contains("4111"));

    delete(&node, r#"{job="shop"} |= "card""#).await;
    until_processed(&node).await;
    for lines in [dump(bucket.path()).await, dump(&node.data_dir().join("store")).await] {
        assert!(lines.contains("public") && !lines.contains("4111"), "{lines}");
    }
    let id = answer(node.get(ROUTE)).await[0]["request_id"].as_str().unwrap().to_owned();
    refused(call(&node, Method::DELETE, &[("request_id", &id), ("force", "true")]), 400, "deletion.cancelPeriod").await;

    node.wipe().unwrap();
    cluster.set_settings(&settings(&yaml.replace("shipAfter: 0s", "readOnly: true"))).unwrap();
    node.restart().await.unwrap();
    until_restored(&node).await;
    assert_eq!(stored(&node, "shop").await, ["public"]);
    assert_eq!(answer(node.get(ROUTE)).await[0]["request_id"], id);
}
