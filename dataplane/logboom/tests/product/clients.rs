//! Clients that others wrote deliver logs. `tests/clients/run` installs them and runs these tests.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use logboom_harness::{Member, Process, wait_for};
use serde_json::Value;

use crate::http::{ask, rows};
use crate::ports::serve_with_listener;
use crate::program::{printed, serve};

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients");

fn installed(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("LOGBOOM_CLIENTS").expect("tests/clients/run sets LOGBOOM_CLIENTS")).join(path)
}

/// Runs a script to its end, through no proxy.
async fn run(program: PathBuf, script: &str, arguments: &[&str]) {
    let mut command = tokio::process::Command::new(program);
    command.arg(format!("{SCRIPTS}/{script}")).args(arguments).kill_on_drop(true);
    command.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("NODE_PATH", installed("node/node_modules"));
    command.stdin(std::process::Stdio::piped()).stdout(std::process::Stdio::piped());
    printed(command).await;
}

async fn two_rows(node: &Member, service: &str) -> [Value; 2] {
    let arrived = wait_for("two lines", || async {
        let rows = rows(ask(node, "/api/v1/query", &format!("{{service_name={service:?}}}"))).await;
        rows.try_into().map_err(|rows| anyhow::anyhow!("{rows:?}"))
    });
    arrived.await.unwrap()
}

/// Checks what each script sends.
async fn check_delivery(node: &Member, service: &str) {
    let mut rows = two_rows(node, service).await;
    rows.sort_by_key(|row| row["line"].to_string());
    let [first, second] = rows;
    assert!(first["line"] == "café is open" && second["line"] == r#"{"paid":true}"#, "{first} {second}");
    assert!(first["labels"]["detected_level"] == "warn" && first["labels"]["order_id"] == "7", "{first}");
}

#[tokio::test]
#[ignore = "needs OpenTelemetry's SDK; run dataplane/logboom/tests/clients/run"]
async fn the_opentelemetry_sdk_delivers_over_http_and_grpc() {
    let (_cluster, node, port) = serve_with_listener("protocol: otlp", "").await;
    for (way, address) in [("otlp-http", node.address()), ("otlp-grpc", port.address())] {
        run(installed("python/bin/python"), "send.py", &[way, &address.to_string()]).await;
        check_delivery(&node, way).await;
    }
}

#[tokio::test]
#[ignore = "needs python-logging-loki and winston-loki; run dataplane/logboom/tests/clients/run"]
async fn two_loki_libraries_deliver_json_and_protobuf() {
    let (_cluster, node) = serve("").await;
    run(installed("python/bin/python"), "send.py", &["loki", &node.address().to_string()]).await;
    check_delivery(&node, "loki").await;
    run("node".into(), "send.cjs", &[&node.address().to_string()]).await;
    check_delivery(&node, "winston").await;
}

#[tokio::test]
#[ignore = "needs rsyslog; run dataplane/logboom/tests/clients/run"]
async fn rsyslog_delivers_in_both_formats_and_both_framings() {
    let (cluster, node, port) = serve_with_listener("protocol: syslog", "").await;
    let (folder, port) = (cluster.folder(), port.address().port());
    let ways = [
        ("modern", "RSYSLOG_SyslogProtocol23Format", "octet-counted"),
        ("traditional", "RSYSLOG_TraditionalForwardFormat", "traditional"),
    ];
    let mut config = format!("global(workDirectory={folder:?} localHostname=\"db1\")\nmodule(load=\"imfile\")\n");
    for (app, template, framing) in ways {
        let file = folder.join(app);
        fs::write(&file, " café is open\n [second] line\n").unwrap();
        config += &format!(
            r#"ruleset(name="{app}") {{
                 action(type="omfwd" target="127.0.0.1" port="{port}" protocol="tcp" template="{template}" TCP_Framing="{framing}")
               }}
               input(type="imfile" file={file:?} tag="{app}[7]:" severity="warning" facility="mail" ruleset="{app}")
            "#
        );
    }
    fs::write(folder.join("rsyslog.conf"), config).unwrap();
    let libraries = installed(&format!("rsyslog/usr/lib/{}-linux-gnu", std::env::consts::ARCH));
    let mut rsyslog = Command::new(installed("rsyslog/usr/sbin/rsyslogd"));
    rsyslog.env("LD_LIBRARY_PATH", &libraries).arg("-M").arg(libraries.join("rsyslog"));
    rsyslog.args(["-n", "-iNONE", "-f"]).arg(folder.join("rsyslog.conf"));
    let _rsyslog = Process::spawn(&mut rsyslog, &folder.join("rsyslog.log")).unwrap();

    for (app, ..) in ways {
        let rows = two_rows(&node, app).await;
        assert_eq!(
            rows.each_ref().map(|row| row["line"].as_str().unwrap().trim_start()),
            ["café is open", "[second] line"]
        );
        let labels = ["host", "procid", "facility", "detected_level"].map(|name| rows[0]["labels"][name].as_str());
        assert_eq!(labels, ["db1", "7", "mail", "warn"].map(Some), "{app}");
    }
}
