//! `logboom status`. It fails if the cluster does not both take and serve logs, so that scripts can ask.

use anyhow::{Result, ensure};
use logboom_model::status::{ClusterStatus, MemberStatus, Report};

use super::FEW_RETRIES;
use crate::flags::{Status, Style};
use crate::output::{Output, size};

const HEADINGS: [&str; 8] = ["NAME", "ROLE", "ZONE", "STATE", "DATA", "HELD", "DISK FREE", "NOTES"];

pub async fn status(flags: Status) -> Result<()> {
    let route = flags.nodes.open(None).await?;
    let status = route.client(FEW_RETRIES)?.status().await?;
    let mut out = Output::new();
    match flags.output {
        Style::Text => describe(&status).into_iter().try_for_each(|line| out.text(line))?,
        Style::Json => out.line(&[&serde_json::to_vec(&status)?])?,
    }
    out.flush()?;
    ensure!(status.writable && status.readable, "the cluster is {}", condition(&status));
    Ok(())
}

fn describe(status: &ClusterStatus) -> Vec<String> {
    let ClusterStatus { cluster, answered_by, replication_factor, problems, members, .. } = status;
    let condition = condition(status);
    let mut lines =
        vec![format!("Cluster {cluster} is {condition}, says {answered_by}. Copies: {replication_factor}.")];
    lines.extend(problems.iter().map(|problem| format!("Problem: {problem}")));
    lines.push(String::new());

    let rows: Vec<_> = std::iter::once(HEADINGS.map(String::from)).chain(members.iter().map(cells)).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..HEADINGS.len()).map(width).collect();
    lines.extend(rows.iter().map(|row| {
        let padded =
            row.iter().zip(&widths).map(|(cell, width)| cell.clone() + &" ".repeat(width - cell.chars().count()));
        padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    }));
    lines
}

fn condition(status: &ClusterStatus) -> &'static str {
    match (status.writable, status.readable) {
        (true, true) => "writable and readable",
        (true, false) => "writable but not readable",
        (false, true) => "readable but not writable",
        (false, false) => "neither writable nor readable",
    }
}

fn cells(member: &MemberStatus) -> [String; HEADINGS.len()] {
    let known = |cell: fn(&Report) -> String| member.report.as_ref().map_or("-".into(), cell);
    [
        member.name.clone(),
        member.role.to_string(),
        if member.zone.is_empty() { "-".into() } else { member.zone.clone() },
        member.report.as_ref().map_or("Missing".into(), |report| format!("{:?}", report.state)),
        known(|report| format!("{:?}", report.phase)),
        known(|report| size(report.held_bytes)),
        known(|report| format!("{} of {}", size(report.disk_free_bytes), size(report.disk_total_bytes))),
        member.error.clone().or(member.report.as_ref().map(notes)).unwrap_or_default(),
    ]
}

fn notes(report: &Report) -> String {
    let notes = [
        report.refusal.clone(),
        report.drained.then(|| "drained".into()),
        (report.lacking_bytes > 0).then(|| format!("{} to copy", size(report.lacking_bytes))),
        (report.under_replicated > 0).then(|| format!("partitions short of copies: {}", report.under_replicated)),
        (report.damaged_files > 0).then(|| format!("damaged files: {}", report.damaged_files)),
    ];
    notes.into_iter().flatten().collect::<Vec<_>>().join("; ")
}
