//! The command line as a cluster's user runs it: with `--cluster`, and as `kubectl logboom`.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;
use tokio::time::timeout;

use crate::cluster::{Cluster, SMALLEST};
use crate::namespace::{Namespace, run, setting};
use crate::{PATIENCE, eventually};

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn the_command_line_opens_its_own_port_forward_and_a_tail_outlives_the_pods() -> Result<()> {
    let namespace = Namespace::create("command-line").await?;
    Cluster::create(&namespace, "demo", SMALLEST).await?.settle().await?;
    let (binary, plugins) = (PathBuf::from(setting("LOGBOOM_E2E_CLIENT")?), tempfile::tempdir()?);
    std::os::unix::fs::symlink(&binary, plugins.path().join("kubectl-logboom"))?;
    let path = format!("{}:{}", plugins.path().display(), std::env::var("PATH")?);
    let kubeconfig = setting("LOGBOOM_E2E_KUBECONFIG")?;
    let command = |program: &Path, words: &str| {
        let mut command = Command::new(program);
        command.args(words.split(' ')).args(["-n", &namespace.name, "--kubeconfig", &kubeconfig]);
        command.env("PATH", &path).kill_on_drop(true);
        command
    };
    let named = |words: &str| command(&binary, &format!("{words} --cluster demo"));
    let plugin = |words: &str| command(Path::new("kubectl"), &format!("logboom {words}"));

    run(&mut named("push --label job=cli -"), "before\n").await?;
    assert_eq!(run(&mut plugin("query -o raw {job=\"cli\"}"), "").await?, "before\n");
    assert!(run(&mut plugin("status"), "").await?.contains("demo-store-0"));
    let absent = run(&mut command(&binary, "status --cluster absent"), "").await.err().context("it succeeded")?;
    assert!(absent.to_string().contains("\"absent\" not found"), "{absent}");

    let mut tail = named("tail --since 1h -o raw {job=\"cli\"}").stdout(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(tail.stdout.take().context("no output")?).lines();
    assert_eq!(timeout(PATIENCE, lines.next_line()).await??.as_deref(), Some("before"));
    namespace.kubectl("delete pod demo-ingester-0 demo-store-0").await?;
    eventually("the cluster to be back", async || run(&mut named("status"), "").await).await?;
    run(&mut plugin("push --label job=cli -"), "after\n").await?;
    assert_eq!(timeout(PATIENCE, lines.next_line()).await??.as_deref(), Some("after"));
    tail.kill().await?;
    namespace.delete().await
}
