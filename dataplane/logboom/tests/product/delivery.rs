//! `logboom forward`, and the client that it shares with `push` and the agent.

use std::fs;

use logboom_harness::{Port, wait_for};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::AsyncWriteExt;

use crate::gateway::{Gateway, mutual_tls};
use crate::http::{numbered, stored, until_stored};
use crate::program::{fails, finish, logboom, serve, soon, told, words};

#[tokio::test]
async fn forward_fails_over_and_repeats_nothing_when_an_answer_is_lost() {
    let (_cluster, node) = serve("").await;
    let (closed, lossy) = (Port::reserve().unwrap(), Gateway::losing_the_first_answer(node.address()).await);
    let forward = words(&format!("forward --prefix web: {} {}", closed.address(), lossy.address));
    told(forward, b"same\r\nsame\r\nno newline").await;
    assert_eq!(stored(&node, "stdin").await, ["web:same\r", "web:same\r", "web:no newline"]);
    assert!(lossy.heads().len() > 1);
}

#[tokio::test]
async fn while_the_cluster_is_away_block_loses_nothing_and_buffer_drops_the_oldest() {
    let (_cluster, node) = serve("").await;
    node.kill();
    let lines = numbered(0..30_000);
    let input = lines.join("\n");
    let start = |mode| {
        let flags =
            format!("--label job={mode} --backpressure {mode} --buffer-size 64Ki --retry {{\"max\":\"100ms\"}}");
        words(&format!("forward {flags} {}", node.address()))
    };
    let blocking = tokio::spawn({
        let (command, input) = (start("block"), input.clone());
        async move { told(command, input.as_bytes()).await }
    });
    // Far more than a pipe holds, so this returns only if the forwarder goes on reading.
    let mut buffering = start("buffer").spawn().unwrap();
    soon(buffering.stdin.take().unwrap().write_all(input.as_bytes())).await.unwrap();

    node.restart().await.unwrap();
    blocking.await.unwrap();
    assert!(stored(&node, "block").await == lines);
    let buffered = soon(buffering.wait_with_output()).await.unwrap();
    let kept = stored(&node, "buffer").await;
    let report = format!("sent {} lines, and dropped {} from", kept.len(), lines.len() - kept.len());
    assert!(buffered.status.success() && String::from_utf8_lossy(&buffered.stderr).contains(&report), "{buffered:?}");
    assert!(
        kept.ends_with(&lines[lines.len() - 500..]) && kept.is_sorted_by_key(|line| line[5..].parse::<u32>().unwrap())
    );
}

#[tokio::test]
async fn a_signal_makes_forward_deliver_what_it_holds_although_its_input_stays_open() {
    let (_cluster, node) = serve("").await;
    let mut forward = logboom(&["forward", &node.url("")]).spawn().unwrap();
    let mut input = forward.stdin.take().unwrap();
    input.write_all(b"whole\nunfinished").await.unwrap();
    until_stored(&node, "stdin", &["whole"]).await;
    kill_process(Pid::from_raw(forward.id().unwrap() as i32).unwrap(), Signal::TERM).unwrap();
    assert!(soon(forward.wait()).await.unwrap().success());
    assert_eq!(stored(&node, "stdin").await, ["whole", "unfinished"]);
}

#[tokio::test]
async fn credentials_headers_tls_and_proxies_reach_the_server() {
    let (cluster, node) = serve("").await;
    let folder = cluster.folder();
    fs::write(folder.join("secret"), "pw\r\n").unwrap();
    let plain = Gateway::start(node.address(), None, "").await;
    let secure = Gateway::start(node.address(), Some(mutual_tls(&folder)), "").await;
    let tunnel = Gateway::start(secure.address, None, "proxy-authorization: Basic bWU6cEA=").await;
    let (http, https) = (plain.address, format!("https://{}", secure.address));
    let tls = "--ca-file ca.pem --cert-file client.pem --key-file client.key --server-name logs.test";
    let push = |flags: &str| {
        let mut command = words(&format!("push - --addr {flags}"));
        command.current_dir(&folder);
        command
    };
    let cases = [
        (format!("{http} --user me --password pw"), &plain, "authorization: Basic bWU6cHc=\r\n".into()),
        (format!("{http} --user me --password-file secret"), &plain, "authorization: Basic bWU6cHc=\r\n".into()),
        (format!("{http} --bearer-token tk"), &plain, "authorization: Bearer tk\r\n".into()),
        (format!("{http} --bearer-token-file secret"), &plain, "authorization: Bearer pw\r\n".into()),
        (format!("{http} --header X-Team:shop"), &plain, "x-team: shop\r\n".into()),
        (format!("{} --proxy-url http://{http}", node.url("")), &plain, format!("POST {}", node.url("/loki/"))),
        (format!("{https} {tls}"), &secure, "POST /loki/api/v1/push".into()),
        (
            format!("{https} {tls} --proxy-url http://me:p%40@{}", tunnel.address),
            &tunnel,
            format!("CONNECT {}", secure.address),
        ),
    ];
    for (flags, gateway, want) in &cases {
        told(push(flags), b"x").await;
        assert!(gateway.heads().last().unwrap().contains(want), "{flags}: {:?}", gateway.heads());
    }
    let frozen = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    for (flags, want) in [
        (format!("{https} {}", tls.replace("logs.test", "other.test")), "other.test"),
        (format!("{https} {}", tls.replace("ca.pem", "client.pem")), "UnknownIssuer"),
        (format!("{https} --ca-file ca.pem --server-name logs.test"), &*https),
        (format!("{https} {tls} --proxy-url http://{}", tunnel.address), "the proxy answered 401"),
        (format!("{} --timeout 50ms", frozen.local_addr().unwrap()), "no answer within 50ms"),
        (format!("{http} --ca-file ca.pem"), "https://"),
        (format!("{http} --bearer-token tk --bearer-token-file secret"), "cannot be used with"),
        (format!("{http} --bearer-token-file absent"), "cannot read absent"),
    ] {
        let output = finish(push(&flags), b"x").await;
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(want),
            "{flags}: {output:?}"
        );
    }
    assert_eq!(stored(&node, "stdin").await.len(), cases.len());
    fails(words(&format!("forward --backpressure drop {http}")), "possible values: block, buffer").await;
}

#[tokio::test]
async fn a_token_that_is_mended_in_its_file_is_used_for_the_next_try() {
    let (cluster, node) = serve("").await;
    let (gateway, token) = (Gateway::start(node.address(), None, "Bearer fresh").await, cluster.folder().join("token"));
    fs::write(&token, "stale").unwrap();
    let forward = logboom(&["forward", "--bearer-token-file", token.to_str().unwrap(), &gateway.address.to_string()]);
    let mend = async {
        let refused = || std::future::ready(gateway.heads().pop().ok_or(anyhow::anyhow!("nothing has come")));
        wait_for("the first try", refused).await.unwrap();
        fs::write(&token, "fresh").unwrap();
    };
    let (said, ()) = tokio::join!(told(forward, b"kept"), mend);
    assert!(said.contains("401") && !said.contains("stale"), "{said}");
    assert_eq!(stored(&node, "stdin").await, ["kept"]);
}
