//! `--cluster` and `kubectl logboom`, with a script in kubectl's place whose port-forward is the port of a node.
//! The tests in `e2e/` use the real one.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, ensure};
use logboom_harness::{Cluster, Member, wait_for};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::AsyncReadExt;
use tokio::process::Command;

use crate::http::push_lines;
use crate::program::{BINARY, fails, printed, serve, soon};

const KUBECTL: &str = r#"#!/bin/sh
echo "$*" >> calls
demo='{"metadata": {"name": "demo", "namespace": "logs"}}'
case "$*" in
  *=none*logclusters*) echo '{"items": []}' ;;
  *=many*logclusters*) echo "{\"items\": [$demo, $demo]}" ;;
  *logclusters*) echo "{\"items\": [$demo]}" ;;
  *get*service/demo) echo "$demo" ;;
  *get*) echo 'Error from server (NotFound): no such service' >&2; exit 1 ;;
  *=closed*) echo 'error: pods/portforward is forbidden' >&2; exit 1 ;;
  *) echo $$ >> forwards; echo "Forwarding from $NODE -> 3100"; exec sleep 120 ;;
esac
"#;

struct Bench {
    folder: PathBuf,
    node: String,
}

impl Bench {
    async fn new(cluster: &Cluster, node: &Member) -> Self {
        let folder = cluster.folder();
        // By another process: a file that this one has open for writing may be inherited, and then cannot be run.
        let install = ["-c", r#"printf %s "$0" > kubectl; chmod +x kubectl"#, KUBECTL];
        assert!(Command::new("sh").args(install).current_dir(&folder).status().await.unwrap().success());
        ["logboom", "kubectl-logboom"].iter().for_each(|name| symlink(BINARY, folder.join(name)).unwrap());
        push_lines(node, "a", &["one"]).await;
        Self { folder, node: node.address().to_string() }
    }

    fn command(&self, line: &str) -> Command {
        let (program, arguments) = line.split_once(' ').unwrap();
        let mut command = Command::new(self.folder.join(program));
        command.args(arguments.split(' ')).current_dir(&self.folder).kill_on_drop(true);
        command.env_clear().env("NODE", &self.node).env("PATH", format!("{}:/usr/bin:/bin", self.folder.display()));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn lines(&self, file: &str) -> Vec<String> {
        fs::read_to_string(self.folder.join(file)).unwrap_or_default().lines().map(String::from).collect()
    }

    /// The process of the port-forward with this number, once it has started.
    async fn forward(&self, number: usize) -> i32 {
        let started = async || Ok(self.lines("forwards").get(number).context("it has not started")?.parse()?);
        wait_for("a port-forward", started).await.unwrap()
    }
}

async fn until_ended(process: i32) {
    let ended = wait_for("kubectl to end", || async {
        let state = fs::read_to_string(format!("/proc/{process}/stat"));
        ensure!(state.is_err() || state?.contains(") Z "), "it runs");
        Ok(())
    });
    ended.await.unwrap();
}

#[tokio::test]
async fn a_cluster_is_found_by_its_name_or_as_the_only_one_and_mistakes_are_explained() {
    let (cluster, node) = serve("").await;
    let bench = Bench::new(&cluster, &node).await;
    let lines = ["logboom labels job --cluster demo -n logs --context c", "logboom labels job -n logs"];
    for (number, line) in lines
        .into_iter()
        .chain(["kubectl-logboom labels job", "kubectl-logboom -n logs --context=c labels job"])
        .enumerate()
    {
        assert_eq!(printed(bench.command(line)).await, "a\n", "{line}");
        until_ended(bench.forward(number).await).await;
    }
    assert_eq!(
        bench.lines("calls")[1],
        "--namespace=logs --context=c port-forward --address=127.0.0.1 service/demo :3100"
    );
    assert!(printed(bench.command("kubectl-logboom query --help")).await.contains("Usage: kubectl logboom query"));
    for (line, want) in [
        ("logboom status --cluster other", "cannot find the LogCluster: kubectl: Error from server (NotFound)"),
        ("logboom status -n none", "has no LogCluster"),
        ("logboom status -n many", "choose with --cluster: demo, demo"),
        ("logboom status -n closed", "port-forward to demo: kubectl: error: pods/portforward is forbidden"),
        ("logboom status --cluster demo --addr 127.0.0.1:1", "cannot be used with"),
        ("logboom admin shutdown --cluster demo", "name one with --node"),
    ] {
        fails(bench.command(line), want).await;
    }
    let mut without = bench.command("logboom status --cluster demo");
    without.env("PATH", node.data_dir());
    fails(without, "cannot run kubectl").await;
}

#[tokio::test]
async fn a_port_forward_is_opened_again_on_its_port_and_never_outlives_its_command() {
    let (cluster, node) = serve("").await;
    let bench = Bench::new(&cluster, &node).await;
    let mut tail = bench.command("logboom tail --since 1h --cluster demo {job=\"a\"}").spawn().unwrap();
    soon(tail.stdout.as_mut().unwrap().read_u8()).await.unwrap();
    kill_process(Pid::from_raw(bench.forward(0).await).unwrap(), Signal::KILL).unwrap();
    let second = bench.forward(1).await;
    assert!(bench.lines("calls")[2].ends_with(&format!(" {}:3100", node.address().port())));
    tail.kill().await.unwrap();
    until_ended(second).await;
}
