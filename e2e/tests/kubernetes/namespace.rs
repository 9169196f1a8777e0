//! One test's namespace, on the cluster that was named for the tests. A current context is never picked up.

use std::fmt::Debug;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::serde::de::DeserializeOwned;
use kube::config::Kubeconfig;
use kube::{Api, Client, Config, Resource};
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::{PATIENCE, operator};

/// A variable that `e2e/run` sets.
pub fn setting(name: &str) -> Result<String> {
    std::env::var(name).with_context(|| format!("{name} is not set; run these tests with e2e/run"))
}

/// `kubectl` or `helm`, aimed at one namespace of the cluster under test.
pub fn tool(program: &str, namespace: &str) -> Result<Command> {
    let mut command = Command::new(program);
    command.args(["--kubeconfig", &setting("LOGBOOM_E2E_KUBECONFIG")?, "--namespace", namespace]).kill_on_drop(true);
    Ok(command)
}

/// Runs a command to its end and returns what it printed. A failure quotes its complaint.
pub async fn run(command: &mut Command, input: &str) -> Result<String> {
    let name = format!("{:?}", command.as_std());
    let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = child.with_context(|| format!("cannot run {name}"))?;
    child.stdin.take().context("no standard input")?.write_all(input.as_bytes()).await?;
    let output = tokio::time::timeout(PATIENCE, child.wait_with_output()).await;
    let output = output.with_context(|| format!("{name} does not end"))??;
    ensure!(output.status.success(), "{name} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// It enforces the `restricted` Pod Security level. A test that fails leaves it for `e2e/run` to report on.
pub struct Namespace {
    pub name: String,
    pub client: Client,
}

impl Namespace {
    /// Installs the operator too, if no earlier test has.
    pub async fn create(test: &str) -> Result<Self> {
        let kubeconfig = Kubeconfig::read_from(setting("LOGBOOM_E2E_KUBECONFIG")?)?;
        let client = Config::from_custom_kubeconfig(kubeconfig, &Default::default()).await?.try_into()?;
        operator::install().await?;
        let namespace = Self { name: format!("logboom-e2e-{test}"), client };
        let labels = json!({"logboom.dev/e2e": "true", "pod-security.kubernetes.io/enforce": "restricted"});
        let manifest =
            json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": namespace.name, "labels": labels}});
        namespace.feed("create -f -", &manifest.to_string()).await?;
        Ok(namespace)
    }

    pub fn api<K>(&self) -> Api<K>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned,
    {
        Api::namespaced(self.client.clone(), &self.name)
    }

    /// Runs `kubectl` with these words.
    pub async fn kubectl(&self, words: &str) -> Result<String> {
        self.feed(words, "").await
    }

    /// Runs `kubectl` with these words, and `input` on its standard input.
    pub async fn feed(&self, words: &str, input: &str) -> Result<String> {
        run(tool("kubectl", &self.name)?.args(words.split(' ')), input).await
    }

    /// Stops its pods, so that the next test has the machine and the operator to itself.
    pub async fn delete(&self) -> Result<()> {
        self.kubectl("delete logclusters,logscrapeconfigs --all").await?;
        self.kubectl(&format!("delete namespace {} --wait=false", self.name)).await.map(drop)
    }
}
