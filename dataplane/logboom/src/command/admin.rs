//! `logboom admin`.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use logboom_client::{Action, Client};
use logboom_host::OsDisk;
use logboom_member::offline;
use logboom_model::Error;
use logboom_model::topology::{Role, State};

use super::FEW_RETRIES;
use crate::flags::{Admin, AdminAction, Subject};
use crate::output::{Output, size, tell};

const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(500);

/// The least time between two reports of an import's progress.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

pub async fn admin(flags: Admin) -> Result<()> {
    let route = flags.nodes.open(None).await?;
    let client = route.client(FEW_RETRIES)?;
    let named = |Subject { node }| {
        let unnamed = Error::invalid("a port-forward leads to any member; name one with --node");
        ensure!(node.is_some() || route.port_forward.is_none(), unnamed);
        Ok(node)
    };
    let act = async |action, node: Option<String>, outcome| {
        client.admin(action, node.as_deref()).await?;
        anyhow::Ok(format!("{} {outcome}", node.unwrap_or_else(|| format!("the member at {}", client.first_address()))))
    };
    let outcome = match flags.action {
        AdminAction::Flush { node: None } => client.admin(Action::Flush, None).await.map(|()| "flushed".into())?,
        AdminAction::Flush { node } => act(Action::Flush, node, "is flushed").await?,
        AdminAction::ReadOnly(subject) => act(Action::ReadOnly, named(subject)?, "is read-only").await?,
        AdminAction::Activate(subject) => act(Action::Activate, named(subject)?, "is no longer held back").await?,
        AdminAction::Shutdown(subject) => act(Action::Shutdown, named(subject)?, "is shutting down").await?,
        AdminAction::Drain(subject) => {
            let name = match named(subject)? {
                Some(name) => name,
                None => client.first_member().await?,
            };
            drain(&client, &name).await?
        }
        AdminAction::Import { dir } => {
            import(&client, &dir).await.with_context(|| format!("importing {}", dir.display()))?
        }
    };
    let mut out = Output::new();
    out.text(outcome).and_then(|()| out.flush())
}

async fn drain(client: &Client, name: &str) -> Result<String> {
    client.admin(Action::Drain, Some(name)).await?;
    let mut shown = String::new();
    loop {
        let status = client.status().await.context("the drain goes on, but its progress cannot be read")?;
        let member = status.members.iter().find(|member| member.name == name);
        let member = member.with_context(|| format!("{name} has left the topology"))?;
        let staying = status.members.iter().filter(|other| {
            other.role == member.role && other.report.as_ref().is_some_and(|report| report.state == State::Active)
        });
        let (role, copies) = (member.role, status.replication_factor as usize);
        let (staying, needed) = (staying.count(), if role == Role::Store { copies } else { copies / 2 + 1 });
        let progress = match &member.report {
            Some(report) if report.drained => return Ok(format!("{name} is drained, and may be removed")),
            Some(report) if report.state != State::Draining => bail!("{name} was activated before it had drained"),
            Some(report) if staying < needed => {
                format!(
                    "{} left, and too few other {role}s are active: {staying} of the {needed} needed",
                    size(report.held_bytes)
                )
            }
            Some(report) => format!("{} left", size(report.held_bytes)),
            None => format!("it does not answer: {}", member.error.as_deref().unwrap_or_default()),
        };
        if progress != shown {
            tell(format_args!("draining {name}: {progress}"));
            shown = progress;
        }
        tokio::time::sleep(DRAIN_POLL_INTERVAL).await;
    }
}

async fn import(client: &Client, dir: &Path) -> Result<String> {
    // The folder of `logboom serve` has one for each of its halves.
    let half = dir.join(Role::Ingester.to_string());
    let dir = if half.is_dir() { &half } else { dir };
    let disk = OsDisk::read_only(dir)?;
    let _lock = OsDisk::lock(dir)?;
    let remains = offline::remains(&disk)?;
    let mut shown = Instant::now();
    for (done, record) in remains.records.enumerate() {
        client.import(record?.into()).await.with_context(|| format!("after {done} of {} batches", remains.count))?;
        if shown.elapsed() >= PROGRESS_INTERVAL {
            tell(format_args!("imported {} of {} batches", done + 1, remains.count));
            shown = Instant::now();
        }
    }
    let imported = format!("imported {} batches", remains.count);
    ensure!(remains.damage.is_empty(), "{imported}, but the folder is damaged: {}", remains.damage.join("; "));
    Ok(imported)
}
