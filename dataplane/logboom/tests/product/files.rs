//! Files as people have them, through `logboom push` and through the agent.

use std::fs;

use anyhow::Context;
use logboom_harness::wait_for;
use serde_json::json;

use crate::agent::Agent;
use crate::http::{ask, lines_of, plain, refused, rows, stored};
use crate::program::{client, fails, finish, serve, told};
use crate::push::encoded;

const TEXT: &str = "first é\r\n\r\nlast, with no newline";

/// The same text in each form, with the encoding that must be named for it, if one must.
fn forms() -> [(&'static str, Vec<u8>, Option<&'static str>); 8] {
    let marked = format!("\u{feff}{TEXT}");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    [
        ("unix.log", TEXT.replace('\r', "").into(), None),
        ("crlf.log", TEXT.into(), None),
        ("bom.log", marked.clone().into(), None),
        ("little.log", utf16(&marked, u16::to_le_bytes), None),
        ("big.log", utf16(&marked, u16::to_be_bytes), None),
        ("unmarked.log", utf16(TEXT, u16::to_le_bytes), None),
        ("packed.log.gz", encoded("gzip", &utf16(&marked, u16::to_le_bytes)), None),
        ("legacy.log", TEXT.chars().map(|c| c as u8).collect(), Some("windows-1252")),
    ]
}

#[tokio::test]
async fn every_form_of_a_file_gives_the_same_lines() {
    let (cluster, node) = serve("").await;
    let (want, mut configs) = (TEXT.lines().collect::<Vec<_>>(), json!({}));
    for (name, content, encoding) in forms() {
        let (path, job) = (cluster.folder().join(name), name.split('.').next().unwrap());
        fs::write(&path, content).unwrap();
        let mut push = client(&node, &["push", path.to_str().unwrap()]);
        push.args(encoding.iter().flat_map(|encoding| ["--encoding", encoding]));
        assert_eq!(told(push, b"").await.lines().count(), 1, "{name} gave a warning");
        assert_eq!(stored(&node, job).await, want, "{name}");
        configs[job] =
            json!({"files": {"paths": [path], "encoding": encoding}, "labels": {"job": format!("agent {job}")}});
    }
    let agent = Agent::new(&cluster, json!({"configs": configs}));
    assert!(agent.start().await.terminate().await);
    for job in configs.as_object().unwrap().keys() {
        assert_eq!(stored(&node, &format!("agent {job}")).await, want, "{job}");
    }
}

#[tokio::test]
async fn foreign_bytes_are_kept_and_very_long_lines_are_cut_with_a_warning() {
    let (_cluster, node) = serve("").await;
    assert!(told(client(&node, &["push", "--label", "job=foreign", "-"]), b"caf\xe9").await.contains("--encoding"));
    assert_eq!(rows(ask(&node, "/api/v1/query", r#"{job="foreign"}"#)).await[0]["lineBase64"], "Y2Fm6Q==");

    assert!(told(client(&node, &["push", "--label", "job=mac", "-"]), b"a\rb\r").await.contains("stored as one"));

    let long = "x".repeat((4 << 20) + 5);
    assert!(told(client(&node, &["push", "-"]), format!("{long}\nnext").as_bytes()).await.contains("cuts made: 1"));
    assert!(stored(&node, "stdin").await == [&long[5..], "xxxxx", "next"]);
    assert_eq!(lines_of(ask(&node, "/api/v1/query", r#"{job="stdin"} | continued="true""#)).await.len(), 1);

    let cut = encoded("gzip", b"one\ntwo\n");
    let output = finish(client(&node, &["push", "--label", "job=cut", "-"]), &cut[..cut.len() - 4]).await;
    assert!(!output.status.success(), "a gzip file without its end passed as whole");
}

#[tokio::test]
async fn times_are_taken_from_the_lines() {
    let (cluster, node) = serve("").await;
    for (job, flags, line) in [
        ("iso", &["rfc3339"][..], "2020-01-01T01:00:01+01:00 up"),
        ("colour", &["rfc3339"], "\x1b[1m\x1b[32m2020-01-01T00:00:01Z\x1b[0m up"),
        ("bracket", &["%d.%m.%Y %H:%M:%S", "--time-zone", "-05:00"], "[31.12.2019 19:00:01] up"),
        ("inside", &["unixMs", "--time-regex", r#""at":(\d+)"#], r#"{"id":7,"at":1577836801000}"#),
    ] {
        let push = client(&node, &[&["push", "-", "--label", &format!("job={job}"), "--time-format"], flags].concat());
        let said = told(push, format!("a heading\n{line}\n  at a trace\n").as_bytes()).await;
        assert!(said.contains("lines without a time") && said.ends_with(": 2\n"), "{said}");
        let rows = rows(ask(&node, "/api/v1/query", &format!("{{job={job:?}}}"))).await;
        assert_eq!(rows.iter().map(|row| &row["timestamp"]).collect::<Vec<_>>(), ["1577836801000000000"; 3], "{job}");
    }
    let file = cluster.folder().join("a.log");
    fs::write(&file, "Jun 14 15:16:01 up\n").unwrap();
    for (flags, want) in [
        (&["--time-format", "rfc3339"][..], "line 1 is \"Jun 14 15:16:01 up\""),
        (&["--time-format", "yyyy-MM-dd"], "not a time format"),
        (&["--time-format", "unix", "--time-zone", "Mars"], "not a time zone"),
        (&["--time-zone", "UTC"], "--time-format"),
        (&["--encoding", "klingon"], "not an encoding"),
    ] {
        fails(client(&node, &[&["push", file.to_str().unwrap()], flags].concat()), want).await;
    }
    assert_eq!(stored(&node, "a").await, [""; 0]);
}

#[tokio::test]
async fn settings_may_be_saved_as_utf_16_and_a_file_that_is_emptied_undoes_none() {
    let (cluster, node) = serve("").await;
    let windows = "\u{feff}limits:\r\n  maxLineSize: 4\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (content, logged) in [(windows, "applied a changed file"), (Vec::new(), "it is empty")] {
        fs::write(cluster.folder().join("settings.yaml"), content).unwrap();
        wait_for(logged, async || node.log().find(logged).context("it is not logged")).await.unwrap();
        refused(plain(&node, "a", "too long"), 400, "maxLineSize").await;
    }
}
