//! One process: starting, settings, a full disk, retention, and stopping.

use std::fs;
use std::os::unix::fs::symlink;

use anyhow::ensure;
use logboom_harness::{client, folder_size, success, wait_for};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::http::{SECOND, an_hour_ago, ask, plain, push_entries, push_lines, refused, stored, text};
use crate::program::{fails, logboom, serve, settings, soon, words};
use crate::stream;

#[tokio::test]
async fn serve_prints_its_real_address_and_follows_a_config_map_as_the_kubelet_swaps_it() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let publish = |version: &str, yaml: &str| {
        fs::create_dir(path(version)).unwrap();
        fs::write(path(version).join("settings.yaml"), yaml).unwrap();
        symlink(version, path("..data_tmp")).unwrap();
        fs::rename(path("..data_tmp"), path("..data")).unwrap();
    };
    publish("..1", "");
    symlink("..data/settings.yaml", path("settings.yaml")).unwrap();
    let mut command =
        logboom(&["serve", "--listen", "127.0.0.1:0", "--config", "settings.yaml", "--log-format", "json"]);
    let mut child = command.current_dir(folder.path()).spawn().unwrap();
    let mut printed = BufReader::new(child.stdout.take().unwrap()).lines();
    let greeting = soon(printed.next_line()).await.unwrap().unwrap();
    let url = greeting.split(' ').find(|word| word.starts_with("http://127.0.0.1:")).unwrap();
    let push = || client().unwrap().post(format!("{url}/api/v1/push?label=job=a")).body("ten bytes.");
    success(push()).await.unwrap();
    assert!(path("data").is_dir());

    let mut logs = BufReader::new(child.stderr.take().unwrap()).lines();
    for (version, yaml, want) in
        [("..2", "limits: {maxBodySize: 9}", "applied"), ("..3", "limits: {maxBody: 1}", "maxBody")]
    {
        publish(version, yaml);
        loop {
            let record: Value = serde_json::from_str(&soon(logs.next_line()).await.unwrap().unwrap()).unwrap();
            if record["file"] == "settings.yaml" && record.to_string().contains(want) {
                break;
            }
        }
        refused(push(), 413, "maxBodySize (9)").await;
    }
}

#[tokio::test]
async fn a_start_that_cannot_work_says_why() {
    let (cluster, node) = serve("").await;
    push_lines(&node, "a", &["kept"]).await;
    let topology = "{cluster: c, replicationFactor: 1, members: [
        {name: i, role: ingester, http: '127.0.0.1:1', grpc: '127.0.0.1:2'},
        {name: s, role: store, http: '127.0.0.1:3', grpc: '127.0.0.1:4'}]}";
    fs::write(cluster.folder().join("pair.yaml"), topology).unwrap();
    for (line, want) in [
        ("serve --listen 127.0.0.1:0 --data-dir serve", "in use"),
        (&format!("serve --listen {}", node.address()), "cannot listen on"),
        ("serve --listen nowhere", "cannot listen on nowhere"),
        ("serve --listen 127.0.0.1:0 --config absent.yaml", "absent.yaml: No such file"),
        ("serve --listen 127.0.0.1:0 --config pair.yaml", "pair.yaml: unknown field `cluster`"),
        ("serve --listen 127.0.0.1:0 --data-dir pair.yaml", "pair.yaml"),
        ("store --name t --topology pair.yaml --data-dir d", "no member \"t\"; its stores are s"),
        ("store --name i --topology pair.yaml --data-dir d", "run `logboom ingester`"),
    ] {
        let mut command = words(line);
        command.current_dir(cluster.folder());
        fails(command, want).await;
    }
    assert_eq!(stored(&node, "a").await, ["kept"]);
}

#[tokio::test]
async fn shutdown_ends_streams_and_finishes_the_pushes_that_it_accepted() {
    let (_cluster, node) = serve("").await;
    let mut rows = stream::open(&node, &[]).await;
    let mut push = BufReader::new(TcpStream::connect(node.address()).await.unwrap());
    let head = "POST /api/v1/push?label=job=a HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\nExpect: 100-continue\r\n\r\n";
    push.write_all(head.as_bytes()).await.unwrap();
    let mut reply = String::new();
    soon(push.read_line(&mut reply)).await.unwrap();

    let client = async {
        let ending = loop {
            if let Err(error) = soon(rows.next()).await {
                break error;
            }
        };
        assert!(ending.to_string().contains("shutting down"), "{ending}");
        push.write_all(b"last").await.unwrap();
        soon(push.read_to_string(&mut reply)).await.unwrap();
    };
    let (status, ()) = tokio::join!(node.terminate(), client);
    assert!(status.unwrap().success() && reply.contains("204 No Content"), "{reply}");
    node.restart().await.unwrap();
    assert_eq!(stored(&node, "a").await, ["last"]);
}

#[tokio::test]
async fn a_full_disk_refuses_writes_serves_reads_and_recovers() {
    let (cluster, node) = serve("").await;
    push_lines(&node, "a", &["before"]).await;
    cluster.set_settings(&settings("disk: {reserve: 1000Pi}")).unwrap();
    let full = || async { success(plain(&node, "probe", "x")).await.err().ok_or(anyhow::anyhow!("it took the push")) };
    wait_for("a refusal", full).await.unwrap();
    for _life in 0..2 {
        refused(plain(&node, "a", "refused"), 503, "disk").await;
        assert_eq!(stored(&node, "a").await, ["before"]);
        assert!(!node.status().await.unwrap().writable);
        node.restart().await.unwrap();
    }
    cluster.set_settings(&settings("")).unwrap();
    wait_for("a push to pass", || success(plain(&node, "a", "after"))).await.unwrap();
    assert_eq!(stored(&node, "a").await, ["before", "after"]);
}

#[tokio::test]
async fn retention_frees_the_disk_of_old_lines_and_keeps_the_rest() {
    let (cluster, node) = serve("store: {repairInterval: 100ms}").await;
    let (old, host) = (an_hour_ago() - 3 * 86_400 * SECOND, logboom_host::Host::real());
    let noise = (0..20_000).map(|_| json!([old, format!("{:x}{:x}", host.random(), host.random())]));
    push_entries(&node, json!({"job": "a"}), noise.collect()).await;
    push_lines(&node, "a", &["new"]).await;
    node.admin("flush").await.unwrap();
    assert!(folder_size(&node.data_dir().join("store")).unwrap() > 300_000);
    cluster.set_settings(&settings("{store: {repairInterval: 100ms}, retention: {period: 1d}}")).unwrap();
    let freed = wait_for("the space to be freed", || async {
        let size = folder_size(node.data_dir())?;
        ensure!(size < 30_000, "{size} bytes are left");
        Ok(())
    });
    freed.await.unwrap();
    assert_eq!(stored(&node, "a").await, ["new"]);
}

#[tokio::test]
async fn metrics_count_requests_by_route_and_not_by_what_clients_wrote() {
    let (_cluster, node) = serve("").await;
    push_lines(&node, "a", &["x"]).await;
    text(ask(&node, "/loki/api/v1/label/secret/values", "")).await;
    refused(node.get("/secret"), 404, "GET /").await;
    assert!(text(node.get("/")).await.contains("/api/v1/query"));
    let page = text(node.get("/metrics")).await;
    assert!(page.contains("logboom_http_requests_total{route=\"/api/v1/push\",status=\"204\"} 1\n"), "{page}");
    assert!(page.contains("logboom_retries") && page.ends_with("# EOF\n") && !page.contains("secret"), "{page}");
}
