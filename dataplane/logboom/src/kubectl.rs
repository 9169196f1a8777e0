//! Reaching a LogCluster through `kubectl`, which knows every way of logging in to Kubernetes.
//!
//! A port-forward ends with its pod. It is then opened again on the same port, so a command only sees a broken
//! connection. It never outlives this process, however that ends.

use std::ffi::OsString;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use logboom_host::{Host, Task};
use logboom_model::Error;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::timeout;

/// Long enough to log in through a browser.
const PATIENCE: Duration = Duration::from_secs(120);

const REOPEN_PAUSE: Duration = Duration::from_secs(1);

/// Runs kubectl until standard input closes, which the kernel sees to if we are killed.
const TETHERED: &str = r#"trap '' INT; kubectl "$@" 2>&1 & exec >&-; read -r _; kill $!"#;

/// Whether this program was started as `kubectl logboom`.
pub fn is_plugin() -> bool {
    std::env::args_os().next().is_some_and(|program| Path::new(&program).ends_with("kubectl-logboom"))
}

/// Moves the flags that kubectl's users put first, as in `-n logs status`, behind the command, where they belong.
pub fn command_first(mut arguments: Vec<OsString>) -> Vec<OsString> {
    let (names, mut command) = (["-n", "--namespace", "--context", "--kubeconfig", "--cluster"], 1);
    while let Some(flag) = arguments.get(command).and_then(|argument| argument.to_str()) {
        match flag.split_once('=') {
            Some((name, _)) if names.contains(&name) => command += 1,
            None if names.contains(&flag) => command += 2,
            _ => {
                arguments[1..=command].rotate_right(1);
                break;
            }
        }
    }
    arguments
}

/// What every run of kubectl is told.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Kubectl {
    pub namespace: Option<String>,
    pub context: Option<String>,
    pub kubeconfig: Option<String>,
}

/// A LogCluster that exists.
pub struct Cluster {
    pub name: String,
    pub namespace: String,
}

/// A port on 127.0.0.1 that leads to a member, until this is dropped.
pub struct PortForward {
    pub port: u16,
    _keeper: Task<()>,
}

impl Kubectl {
    fn flags(&self) -> impl Iterator<Item = String> {
        let flags = [("namespace", &self.namespace), ("context", &self.context), ("kubeconfig", &self.kubeconfig)];
        flags.into_iter().filter_map(|(name, value)| Some(format!("--{name}={}", value.as_ref()?)))
    }

    /// The cluster called `name`, or without one, the only one in the namespace. A name is looked up as a Service,
    /// which takes no rights beyond those of a port-forward.
    pub async fn find(&self, name: Option<String>) -> Result<Cluster> {
        let mut get = Command::new("kubectl");
        get.args(self.flags()).args(["get", "--output=json"]).kill_on_drop(true);
        get.arg(name.as_ref().map_or("logclusters.logboom.dev".into(), |name| format!("service/{name}")));
        let output = timeout(PATIENCE, get.output()).await.context("kubectl does not answer")?;
        let output = output.context("cannot run kubectl, which reaches a LogCluster")?;
        if !output.status.success() {
            return Err(complaint(&String::from_utf8_lossy(&output.stderr))).context("cannot find the LogCluster");
        }
        let answer: Value = serde_json::from_slice(&output.stdout).context("kubectl printed no JSON")?;
        let objects = answer["items"].as_array().map_or(std::slice::from_ref(&answer), Vec::as_slice);
        let field = |object: &Value, key: &str| object["metadata"][key].as_str().unwrap_or_default().to_owned();
        let names: Vec<_> = objects.iter().map(|object| field(object, "name")).collect();
        ensure!(names.len() < 2, "there are several LogClusters; choose with --cluster: {}", names.join(", "));
        let Some(object) = objects.first() else { bail!("the namespace has no LogCluster; name another with -n") };
        Ok(Cluster { name: field(object, "name"), namespace: field(object, "namespace") })
    }

    pub async fn port_forward(self, cluster: Cluster) -> Result<PortForward> {
        let first = self.start(&cluster, None).await;
        let mut running = first.with_context(|| format!("cannot open a port-forward to {}", cluster.name))?;
        let port = running.port;
        let keeper = Host::real().task(async move {
            loop {
                running.end().await;
                running = loop {
                    match self.start(&cluster, Some(port)).await {
                        Ok(running) => break running,
                        Err(error) => tracing::warn!(%error, "cannot open the port-forward again"),
                    }
                    tokio::time::sleep(REOPEN_PAUSE).await;
                };
            }
        });
        Ok(PortForward { port, _keeper: keeper })
    }

    async fn start(&self, cluster: &Cluster, port: Option<u16>) -> Result<Running> {
        let ports = format!("{}:3100", port.map(|port| port.to_string()).unwrap_or_default());
        let mut shell = Command::new("sh");
        shell.args(["-c", TETHERED, "sh"]).args(self.flags());
        shell.args(["port-forward", "--address=127.0.0.1", &format!("service/{}", cluster.name), &ports]);
        let mut shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let mut lines = BufReader::new(shell.stdout.take().expect("it is piped")).lines();
        let mut last = String::from("it ended without a word");
        while let Some(line) = timeout(PATIENCE, lines.next_line()).await.context("kubectl does not answer")?? {
            match line.strip_prefix("Forwarding from 127.0.0.1:").and_then(|rest| rest.split(' ').next()?.parse().ok())
            {
                Some(port) => return Ok(Running { port, lines, _shell: shell }),
                None => last = line,
            }
        }
        Err(complaint(&last).into())
    }
}

/// One run of `kubectl port-forward`.
struct Running {
    port: u16,
    lines: Lines<BufReader<ChildStdout>>,
    _shell: Child,
}

impl Running {
    /// It prints a line for each connection, and would stall if nobody read them.
    async fn end(mut self) {
        while let Ok(Some(line)) = self.lines.next_line().await {
            tracing::debug!(line, "kubectl");
        }
    }
}

fn complaint(said: &str) -> Error {
    Error::unavailable(format!("kubectl: {}", said.trim().lines().last().unwrap_or_default()))
}
