//! Starting the binary, as a member or as a command.

use std::process::{Output, Stdio};
use std::sync::Arc;

use logboom_harness::{Cluster, Member, PATIENCE};
use logboom_model::Settings;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

pub const BINARY: &str = env!("CARGO_BIN_EXE_logboom");

pub fn settings(yaml: &str) -> Settings {
    Settings::parse(yaml).unwrap()
}

/// `logboom serve` with these settings. It runs until the cluster is dropped.
pub async fn serve(yaml: &str) -> (Cluster, Arc<Member>) {
    let cluster = Cluster::serve(BINARY, &settings(yaml)).await.unwrap();
    let node = cluster.member("serve");
    (cluster, node)
}

/// The binary with pipes, and none of the caller's `LOGBOOM_` variables.
pub fn logboom(arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments).env_clear().kill_on_drop(true);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// The binary with the arguments of `line`, none of which has a space.
pub fn words(line: &str) -> Command {
    logboom(&line.split(' ').collect::<Vec<_>>())
}

/// A client command aimed at `node`.
pub fn client(node: &Member, arguments: &[&str]) -> Command {
    let mut command = logboom(arguments);
    command.args(["--addr", &node.url("")]);
    command
}

/// Runs a command to its end, with `input` on its standard input.
pub async fn finish(mut command: Command, input: &[u8]) -> Output {
    let mut child = command.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let feed = async move { stdin.write_all(input).await };
    let (_, output) = tokio::join!(feed, soon(child.wait_with_output()));
    output.unwrap()
}

/// The standard output of a command that must succeed.
pub async fn printed(command: Command) -> String {
    let output = finish(command, b"").await;
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The standard error of a command that must succeed on `input`.
pub async fn told(command: Command, input: &[u8]) -> String {
    let output = finish(command, input).await;
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{said}");
    said
}

/// Runs a command that must fail, saying `want`.
pub async fn fails(command: Command, want: &str) {
    let output = finish(command, b"").await;
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(1..=4)), "{}: {complaint}", output.status);
    assert!(complaint.contains(want), "wanted {want:?}: {complaint}");
}

/// Fails in place of hanging.
pub async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.expect("it took too long")
}
