//! Three ingesters and three stores with three copies, beside one node.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use logboom_harness::{Cluster, Member, Shape};
use logboom_model::Settings;

use super::{Options, megabytes_per_second};
use crate::compare::{Contender, Logboom, Question, ask_once, ingest};
use crate::figures::{MB, rounded, table};
use crate::workload::Workload;

const IDLE_TIME: Duration = Duration::from_secs(20);

/// Enough that the kernel's count of CPU time, in ticks of 10 ms, is exact to a few percent.
const QUERIES: u32 = 20;

const SHAPES: [(&str, Option<Shape>); 2] =
    [("`logboom serve`", None), ("3 + 3, 3 copies", Some(Shape::THREE_AND_THREE))];

async fn start(options: &Options, shape: Option<Shape>) -> Result<Cluster> {
    match shape {
        Some(shape) => Cluster::start(&options.logboom, shape, &Settings::default()).await,
        None => Cluster::serve(&options.logboom, &Settings::default()).await,
    }
}

pub async fn idle(options: &Options) -> Result<String> {
    let mut rows = Vec::new();
    for (name, shape) in SHAPES {
        let (resident, cpu) = idling(&start(options, shape).await?.members()).await?;
        rows.push(vec![name.into(), rounded(resident), rounded(cpu)]);
    }
    Ok(table(&["Idle", "Most memory of any process, MB", "Most CPU, % of a core"], rows))
}

/// The most megabytes, and the most percent of a core, that any of `members` takes while nothing is asked of them.
async fn idling(members: &[Arc<Member>]) -> Result<(f64, f64)> {
    let usages = || members.iter().map(|member| member.usage()).collect::<Result<Vec<_>>>();
    let before = usages()?;
    tokio::time::sleep(IDLE_TIME).await;
    let after = usages()?;
    let resident = after.iter().map(|usage| usage.resident_bytes).max().unwrap_or_default();
    let cpu = after.iter().zip(before).map(|(after, before)| after.cpu - before.cpu).max().unwrap_or_default();
    Ok((resident as f64 / MB, 100.0 * cpu.div_duration_f64(IDLE_TIME)))
}

pub async fn beside_one_node(options: &Options, workload: &Workload) -> Result<String> {
    let mut rows = Vec::new();
    for (name, shape) in SHAPES {
        let cluster = start(options, shape).await?;
        let members = cluster.members();
        let mut server = Logboom::on(cluster, true);
        let (took, ingested, _) = ingest(&mut server, workload).await?;
        for _ in 0..QUERIES {
            ask_once(&server, Question::PhraseCount, workload).await?;
        }
        let query_millis = (server.usage()?.cpu - ingested.cpu).as_secs_f64() * 1000.0 / f64::from(QUERIES);
        let cpu = ingested.cpu.as_secs_f64() / (workload.truth.line_bytes as f64 / 1e9);
        let figures = [megabytes_per_second(workload, took), cpu, query_millis, idling(&members).await?.1];
        rows.push([name.into()].into_iter().chain(figures.map(rounded)).collect());
    }
    Ok(table(
        &[
            "Members",
            "Ingest, MB/s",
            "CPU-seconds per GB, all members",
            "Phrase count, CPU-ms of all members",
            "Idle afterwards, most % of a core",
        ],
        rows,
    ))
}
