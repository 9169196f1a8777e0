//! What the commands show to a person, on a real pseudo-terminal that util-linux's `script` provides, and to a pipe.

use std::fs;
use std::sync::Arc;

use logboom_harness::{Cluster, Member, Port};
use regex::Regex;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::gateway::{Gateway, mutual_tls};
use crate::http::{SECOND, push_entries, push_lines};
use crate::program::{BINARY, client, finish, logboom, printed, serve, soon, told, words};

/// 2025-06-15T12:00:00Z
const NOON: i64 = 1_749_988_800 * SECOND;

/// What a line of shell leaves on its terminal, where `$L` is the binary.
async fn screen(node: &Member, line: &str) -> String {
    let mut script = Command::new("script");
    script.args(["--quiet", "--command", &format!("stty cols 120 rows 40; {line}"), "/dev/null"]);
    script.env_clear().envs([("L", BINARY), ("TERM", "xterm"), ("TZ", "UTC"), ("LOGBOOM_ADDR", &node.url(""))]);
    script.env("PATH", std::env::var_os("PATH").unwrap()).current_dir(node.data_dir()).kill_on_drop(true);
    // With its input at an end, `script` may leave before the command does.
    let mut child = script.stdin(std::process::Stdio::piped()).stdout(std::process::Stdio::piped()).spawn().unwrap();
    let _input = child.stdin.take();
    String::from_utf8(soon(child.wait_with_output()).await.unwrap().stdout).unwrap().replace("\r\n", "\n")
}

fn uncoloured(text: &str) -> String {
    Regex::new("\x1b\\[[0-9;]*m").unwrap().replace_all(text, "").into()
}

/// Two streams, with a line each second from noon.
async fn shop() -> (Cluster, Arc<Member>) {
    let (cluster, node) = serve("").await;
    let web = ["w0", "w1", "ERROR w2", "w3", "ERROR w4", "w5", "w6", "w7", "w8", "ERROR w9"];
    for (labels, lines) in
        [(json!({"job": "shop"}), &web[..]), (json!({"job": "shop", "host": "日本"}), &["d0", "ERROR d1"])]
    {
        let entries = lines.iter().zip(0..).map(|(line, at)| json!([NOON + at * SECOND, line]));
        push_entries(&node, labels, entries.collect()).await;
    }
    (cluster, node)
}

#[tokio::test]
async fn a_terminal_gets_colour_and_local_time_and_a_pipe_gets_neither() {
    let (_cluster, node) = shop().await;
    let query = r#"$L query --limit 2 '{job="shop"} |= "ERR"'"#;
    let shown = screen(&node, &format!("TZ=Europe/Oslo {query}")).await;
    assert_eq!(
        uncoloured(&shown),
        "2025-06-15T14:00:01.000+02:00 ERROR {host=\"日本\"} ERROR d1\n2025-06-15T14:00:02.000+02:00 ERROR ERROR w2\n"
    );
    assert!(shown.contains("\x1b[31mERROR \x1b[0m") && shown.contains("\x1b[1m\x1b[31mERR\x1b[0mOR w2"), "{shown:?}");

    let piped = screen(&node, &format!("TZ=Europe/Oslo {query} | cat")).await;
    assert!(piped.starts_with("2025-06-15T12:00:01.000Z {detected_level=\"error\", host=\"日本\", job="), "{piped}");
    for (line, coloured) in [
        (format!("{query} | cat"), false),
        (format!("NO_COLOR=1 {query}"), false),
        (format!("TERM=dumb {query}"), false),
        (format!("{query} --color never"), false),
        (format!("{query} --color always | cat"), true),
        (r#"$L tail --since 100y --limit 1 '{job="shop"}'"#.into(), true),
        ("$L labels".into(), true),
        ("$L labels | cat".into(), false),
        ("$L status".into(), true),
        ("$L status | cat".into(), false),
    ] {
        let shown = screen(&node, &line).await;
        assert!(shown.contains('\x1b') == coloured && !shown.contains("logboom:"), "{line}: {shown:?}");
    }
    assert!(screen(&node, r#"$L query '{job="none"}'"#).await.starts_with("nothing matches"));
}

#[tokio::test]
async fn no_line_or_label_can_command_a_terminal() {
    let (_cluster, node) = serve("").await;
    let hostile = "\x1b]0;title\x07\x1b[2J\r\u{9b}6n";
    push_entries(&node, json!({"job": "a", "odd": hostile}), json!([[NOON, hostile]])).await;
    for command in [
        r#"query '{job="a"}'"#,
        r#"query -o raw '{job="a"} |= "title"'"#,
        r#"query -o json '{job="a"}'"#,
        r#"query --color always '{job="a"}' | cat"#,
        r#"tail --since 100y --limit 1 '{job="a"}'"#,
        r#"query --to 2025-06-16 'count_over_time({job="a"}[1d])'"#,
        "labels odd",
    ] {
        let shown = uncoloured(&screen(&node, &format!("$L {command}")).await);
        assert!(shown.contains("title") && !shown.replace('\n', "").contains(char::is_control), "{command}: {shown:?}");
    }
}

#[tokio::test]
async fn metric_results_are_tables_on_a_terminal() {
    let (_cluster, node) = shop().await;
    let query = r#"'sum by (host) (count_over_time({job="shop"}[5s]))'"#;
    for (flags, want) in [
        ("--to '2025-06-15 12:00:04'", "host  VALUE\n-         5\n日本      2\n"),
        (
            "--from '2025-06-15 12:00:10' --to '2025-06-15 12:00:10'",
            "TIME                      VALUE\n2025-06-15T12:00:10.000Z      4\n",
        ),
        (
            "--from '2025-06-15 12:00:05' --to '2025-06-15 12:00:10' --step 5s",
            "TIME                      VALUE  日本\n\
             2025-06-15T12:00:05.000Z      5     1\n\
             2025-06-15T12:00:10.000Z      4     -\n",
        ),
    ] {
        assert_eq!(uncoloured(&screen(&node, &format!("$L query {flags} {query}")).await), want);
    }
}

#[tokio::test]
async fn an_export_to_a_file_shows_its_progress_and_one_to_a_pipe_only_if_asked() {
    let (_cluster, node) = shop().await;
    let query = r#"$L query --limit 0 -o raw '{job="shop"}'"#;
    for (rest, shows) in [("> copy", true), ("--progress | cat > copy", true), ("| cat > copy", false)] {
        let shown = screen(&node, &format!("{query} {rest}")).await;
        assert_eq!(shown.contains("12 lines, 48 B, at 2025-06-15T12:00:09"), shows, "{rest}: {shown:?}");
        assert_eq!(fs::read_to_string(node.data_dir().join("copy")).unwrap().lines().count(), 12);
    }
}

#[tokio::test]
async fn context_lines_come_from_each_matchs_own_stream_and_none_twice() {
    let (_cluster, node) = shop().await;
    let run = async |flags: &str, query: &str| {
        let arguments = [&["query", query], &*flags.split(' ').collect::<Vec<_>>()].concat();
        printed(client(&node, &arguments)).await
    };
    let errors = r#"{job="shop"} |= "ERROR""#;
    for (flags, want) in [
        ("-C 1", "d0|ERROR d1|--|w1|ERROR w2|w3|ERROR w4|w5|--|w8|ERROR w9|"),
        ("-B 1", "d0|ERROR d1|--|w1|ERROR w2|w3|ERROR w4|--|w8|ERROR w9|"),
        ("-A 4", "ERROR d1|--|ERROR w2|w3|ERROR w4|w5|w6|w7|w8|ERROR w9|"),
        ("-C 2 -A 0 --direction backward --limit 2", "ERROR w2|w3|ERROR w4|--|w7|w8|ERROR w9|"),
    ] {
        assert_eq!(run(&format!("-o raw {flags}"), errors).await.replace('\n', "|"), want, "{flags}");
    }
    let marks: String = run("-B 1 --limit 2", errors).await.lines().map(|line| &line[..1]).collect();
    assert_eq!(marks, " >- >");
    let rows = run("-o json -A 1", r#"{job="shop"} |= "w5" | line_format "found""#).await;
    let rows = rows.lines().map(|row| serde_json::from_str::<Value>(row).unwrap());
    assert_eq!(
        Value::from_iter(rows.map(|row| json!([row["line"], row["context"]]))),
        json!([["found", null], ["w6", true]])
    );
}

#[tokio::test]
async fn times_are_local_unless_they_name_a_zone_and_stats_say_what_was_read() {
    let (_cluster, node) = shop().await;
    let times = ["--from", "2025-06-15 14:00:07", "--to", "2025-06-15T12:00:09Z"];
    let mut local = client(&node, &[&["query", "-o", "raw", r#"{job="shop"}"#], &times[..]].concat());
    local.env("TZ", "Europe/Oslo");
    assert_eq!(printed(local).await, "w7\nw8\n");

    let count = r#"sum(count_over_time({job="shop"} |= "ERROR" [1h]))"#;
    for (arguments, want) in [
        (&[r#"{job="shop"} |= "ERROR""#][..], "4 lines in "),
        (&["--limit", "1", r#"{job="shop"}"#], "1 line in "),
        (&["--to", "2025-06-15T12:30:00Z", count], "1 value in "),
    ] {
        let said = told(client(&node, &[&["query", "--stats"], arguments].concat()), b"").await;
        assert!(said.starts_with(want) && said.contains("lines read: 12 (48 B); blocks read: "), "{said}");
    }
}

#[tokio::test]
async fn a_syntax_error_is_pointed_at_and_the_exit_status_tells_failures_apart() {
    let (cluster, node) = serve("").await;
    let wrong = "{job=\"a\"}\n  |= error";
    for arguments in [&["query", wrong][..], &["query", "--step", "1m", wrong], &["tail", wrong]] {
        let output = finish(client(&node, arguments), b"").await;
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(said.contains("line 2, col 6: expected") && said.ends_with("\n    |= error\n       ^\n"), "{said}");
        assert_eq!(output.status.code(), Some(2));
    }
    let (closed, guarded) = (Port::reserve().unwrap(), Gateway::start(node.address(), None, "Bearer right").await);
    let (node, closed, guarded) = (node.address(), closed.address(), guarded.address);
    for (line, want) in [
        (format!("query --addr {node} {{job=\"none\"}}"), 0),
        (format!("inspect {}", cluster.folder().join("absent").display()), 1),
        ("query --no-such-flag".into(), 2),
        (format!("labels --addr {node} --selector {{job"), 2),
        (format!("status --addr {closed}"), 3),
        (format!("push --addr {closed} -"), 3),
        (format!("status --addr {guarded} --token wrong"), 4),
        (format!("push --addr {guarded} --token wrong -"), 4),
    ] {
        assert_eq!(finish(words(&line), b"x").await.status.code(), Some(want), "{line}");
    }
}

#[tokio::test]
async fn tail_ends_quietly_when_its_reader_leaves_although_no_further_line_comes() {
    let (_cluster, node) = serve("").await;
    push_lines(&node, "a", &["only"]).await;
    let mut tail = client(&node, &["tail", "--since", "1h", "-o", "raw", r#"{job="a"}"#]).spawn().unwrap();
    let first = soon(BufReader::new(tail.stdout.take().unwrap()).lines().next_line()).await.unwrap();
    let ended = soon(tail.wait_with_output()).await.unwrap();
    assert!(first.unwrap() == "only" && ended.status.success() && ended.stderr.is_empty(), "{ended:?}");
}

#[tokio::test]
async fn every_client_command_takes_credentials_and_an_authority_from_flags_or_variables() {
    let (cluster, node) = serve("").await;
    let folder = cluster.folder();
    fs::write(folder.join("token"), "right\n").unwrap();
    push_lines(&node, "a", &["x"]).await;
    let bearer = Gateway::start(node.address(), None, "authorization: Bearer right\r\n").await.address;
    let basic = Gateway::start(node.address(), None, "authorization: Basic bWU6cHc=\r\n").await.address;
    let secure = Gateway::start(node.address(), Some(mutual_tls(&folder)), "").await.address;
    let tls = format!("https://{secure} --cert-file client.pem --key-file client.key");
    let tail = "tail --since 1h --limit 1 {job=\"a\"}";
    for command in ["query {job=\"a\"}", tail, "labels", "status", "admin flush", "push -"] {
        for (flags, variable) in [
            (format!("{bearer} --token right"), ("LOGBOOM_TOKEN_FILE", "absent")),
            (format!("{bearer} --token-file token"), ("LOGBOOM_TOKEN", "wrong")),
            (bearer.to_string(), ("LOGBOOM_TOKEN", "right")),
            (bearer.to_string(), ("LOGBOOM_TOKEN_FILE", "token")),
            (format!("{bearer} --token right"), ("LOGBOOM_CA_FILE", "ca.pem")),
            (format!("{basic} --user me"), ("LOGBOOM_PASSWORD", "pw")),
            (format!("{tls} --server-name logs.test"), ("LOGBOOM_CA_FILE", "ca.pem")),
            (format!("{tls} --server-name logs.test --ca-file ca.pem"), ("LOGBOOM_CA_FILE", "absent")),
        ] {
            let mut command = words(&format!("{command} --addr {flags}"));
            command.current_dir(&folder).envs([variable]);
            told(command, b"x").await;
        }
    }
}

#[tokio::test]
async fn bash_completes_commands_and_flags_and_other_shells_have_scripts() {
    let mut bash = Command::new("bash");
    let complete =
        |words: &str, at| format!("COMP_WORDS=({words}); COMP_CWORD={at}; _logboom logboom \"${{COMP_WORDS[-1]}}\"");
    let (command, flag) = (complete("logboom que", 1), complete("logboom query --sin", 2));
    let script = format!("source <($0 completions bash); {command}; echo $COMPREPLY; {flag}; echo $COMPREPLY");
    let output = bash.args(["-c", &script, BINARY]).output().await.unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "query\n--since\n", "{output:?}");
    for shell in ["zsh", "fish"] {
        assert!(printed(logboom(&["completions", shell])).await.contains("token-file"));
    }
}
