//! Pods that print numbered lines, and the check that a cluster has each of them once.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::cluster::Cluster;
use crate::eventually;
use crate::namespace::setting;

/// Prints 0, 1, 2 and so on, ten a second.
pub const COUNT_ON: &str = "n=0; while :; do for _ in 1 2 3 4 5; do echo $n; n=$((n+1)); done; sleep 0.5; done";

pub fn scrape_config(name: &str, spec: &str) -> String {
    format!("apiVersion: logboom.dev/v1\nkind: LogScrapeConfig\nmetadata: {{name: {name}}}\nspec: {spec}")
}

/// A container that runs a script of the shell, under the `restricted` Pod Security level.
pub fn container(name: &str, script: &str) -> Result<Value> {
    Ok(json!({
        "name": name,
        "image": setting("LOGBOOM_E2E_SHELL_IMAGE")?,
        // In a command, Kubernetes reads `$$` as one dollar sign.
        "command": ["sh", "-c", script.replace('$', "$$")],
        "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
    }))
}

/// A pod with the label `app=counter`.
pub fn pod(name: &str, containers: Vec<Value>) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": name, "labels": {"app": "counter"}},
        "spec": {
            "containers": containers,
            "terminationGracePeriodSeconds": 1,
            "securityContext": {"runAsNonRoot": true, "runAsUser": 1000, "seccompProfile": {"type": "RuntimeDefault"}},
        },
    })
}

/// Waits until the cluster has at least `least` lines of a stream. They must then be 0, 1, 2 and so on, each once.
pub async fn assert_counted(cluster: &Cluster<'_>, selector: &str, least: usize) -> Result<usize> {
    let what = format!("{least} lines of {selector}");
    let lines = eventually(&what, async || {
        let lines = cluster.lines(selector).await?;
        ensure!(lines.len() >= least, "there are {}", lines.len());
        Ok(lines)
    });
    let numbers = lines.await?.into_iter().map(|line| line.parse().context(line));
    let mut numbers = numbers.collect::<Result<Vec<usize>>>()?;
    numbers.sort_unstable();
    let odd = numbers.iter().enumerate().find(|(place, number)| place != *number);
    ensure!(odd.is_none(), "{selector}: of {} lines, the first that is out of place is {odd:?}", numbers.len());
    Ok(numbers.len())
}
