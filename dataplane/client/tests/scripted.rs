//! The client against a node that follows a script, for the failures that a real one gives only by chance.

#![expect(clippy::unwrap_used, reason = "the helpers of tests fail as tests do")]

use std::time::{Duration, Instant};

use logboom_client::{Action, Client, Event, Read};
use logboom_model::{Code, Direction, Result, agent, yaml};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

/// Gives each reply on a connection of its own, and then yields the requests.
async fn node(replies: Vec<String>) -> (String, JoinHandle<Vec<String>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let script = async move {
        let mut requests = Vec::new();
        for reply in replies {
            let (mut socket, mut request) = (listener.accept().await.unwrap().0, Vec::new());
            while !request.ends_with(b"\r\n\r\n") {
                request.push(socket.read_u8().await.unwrap());
            }
            socket.write_all(reply.as_bytes()).await.unwrap();
            socket.shutdown().await.unwrap();
            _ = socket.read_to_end(&mut request).await;
            requests.push(String::from_utf8(request).unwrap());
        }
        requests
    };
    (address, tokio::spawn(script))
}

fn client(urls: Vec<String>) -> Client {
    Client::new(&agent::Client { urls, ..yaml::parse("retry: {min: 1ms, limit: 2}").unwrap() }).unwrap()
}

fn status(status: u16, headers: &str) -> String {
    format!("HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: 0\r\n{headers}\r\n")
}

/// A chunked answer of rows whose lines and cursors are `names`, then `rest`. Unless it is `whole`, it has no end.
fn rows(names: &[&str], rest: &str, whole: bool) -> String {
    let row = |name| format!("{{\"timestamp\":\"1\",\"labels\":{{}},\"line\":\"{name}\",\"cursor\":\"{name}\"}}\n");
    let (body, end) = (names.iter().map(row).collect::<String>() + rest, if whole { "0\r\n\r\n" } else { "" });
    format!(
        "HTTP/1.1 200 OK\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n{:x}\r\n{body}\r\n{end}",
        body.len()
    )
}

async fn export(client: &Client, lines: &mut String) -> Result<()> {
    let mut rows = client.export(&Read::default(), Direction::Forward, Some(10), None).await?;
    while let Some(events) = rows.next().await? {
        for event in events {
            let Event::Line(row) = event else { panic!("the scripts have no notice") };
            *lines += str::from_utf8(&row.line).unwrap();
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_retry_waits_as_long_as_it_is_told() {
    let (address, requests) = node(vec![String::new(), status(429, "retry-after: 1\r\n"), status(204, "")]).await;
    let began = Instant::now();
    client(vec![address]).import("record".into()).await.unwrap();
    assert!(began.elapsed() >= Duration::from_secs(1));
    assert!(requests.await.unwrap()[2].ends_with("record"));
}

#[tokio::test]
async fn retries_stop_at_their_limit_and_never_repeat_what_cannot_succeed() {
    for (replies, want) in [(vec![503, 503, 503, 204], Code::Unavailable), (vec![400, 204], Code::Invalid)] {
        let (address, _requests) = node(replies.into_iter().map(|code| status(code, "")).collect()).await;
        assert_eq!(client(vec![address]).import("record".into()).await.unwrap_err().code, want);
    }
}

#[tokio::test]
async fn an_export_continues_after_its_last_whole_row() {
    let stopping = "{\"error\":\"stopping\",\"status\":503}\n";
    let (address, requests) =
        node(vec![rows(&["a", "b"], "{\"timest", false), rows(&["c"], stopping, false), rows(&["d"], "", true)]).await;
    let mut lines = String::new();
    export(&client(vec![address]), &mut lines).await.unwrap();
    assert_eq!(lines, "abcd");
    let requests = requests.await.unwrap();
    assert!(requests[1].contains("cursor=b&limit=8 ") && requests[2].contains("cursor=c&limit=7 "), "{requests:?}");
}

#[tokio::test]
async fn the_rows_before_a_final_error_are_kept_and_the_error_is_reported() {
    for (last, want) in
        [("{\"error\":\"too costly\",\"status\":400}\n", "too costly"), ("<html>\n", "check the address")]
    {
        let (address, _requests) = node(vec![rows(&["a", "b"], last, false)]).await;
        let mut lines = String::new();
        let error = export(&client(vec![address]), &mut lines).await.unwrap_err();
        assert!(lines == "ab" && error.message.contains(want), "{lines}: {error}");
    }
}

#[tokio::test]
async fn only_a_command_that_names_its_member_moves_to_another_address() {
    let (first, _requests) = node(vec![status(503, ""); 2]).await;
    let (second, requests) = node(vec![status(204, "")]).await;
    let client = client(vec![first, second]);
    assert!(client.admin(Action::Shutdown, None).await.is_err());
    client.admin(Action::Shutdown, Some("store-1")).await.unwrap();
    assert!(requests.await.unwrap()[0].starts_with("POST /admin/v1/shutdown?node=store-1 "));
}
