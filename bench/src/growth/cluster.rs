//! Three ingesters and three stores with three copies, beside one node.

use std::time::Duration;

use anyhow::Result;
use logboom_harness::{Cluster, Shape};
use logboom_model::Settings;

use super::{Options, megabytes_per_second};
use crate::compare::{Contender, Logboom, Question, ask_once, ingest};
use crate::figures::{MB, rounded, table};
use crate::workload::Workload;

const IDLE_TIME: Duration = Duration::from_secs(20);

/// Enough that the kernel's count of CPU time, in ticks of 10 ms, is exact to a few percent.
const QUERIES: u32 = 20;

async fn both(options: &Options) -> Result<[(&'static str, Cluster); 2]> {
    let settings = Settings::default();
    let one = Cluster::serve(&options.logboom, &settings).await?;
    Ok([
        ("`logboom serve`", one),
        ("3 + 3, 3 copies", Cluster::start(&options.logboom, Shape::THREE_AND_THREE, &settings).await?),
    ])
}

pub async fn idle(options: &Options) -> Result<String> {
    let clusters = both(options).await?;
    let usages = |cluster: &Cluster| cluster.members().iter().map(|member| member.usage()).collect::<Result<Vec<_>>>();
    let before = [usages(&clusters[0].1)?, usages(&clusters[1].1)?];
    tokio::time::sleep(IDLE_TIME).await;
    let mut rows = Vec::new();
    for ((name, cluster), before) in clusters.iter().zip(before) {
        let after = usages(cluster)?;
        let resident = after.iter().map(|usage| usage.resident_bytes).max().unwrap_or_default();
        let cpu = after.iter().zip(before).map(|(after, before)| after.cpu - before.cpu).max().unwrap_or_default();
        rows.push(vec![
            (*name).into(),
            rounded(resident as f64 / MB),
            rounded(100.0 * cpu.div_duration_f64(IDLE_TIME)),
        ]);
    }
    Ok(table(&["Idle", "Most memory of any process, MB", "Most CPU, % of a core"], rows))
}

pub async fn beside_one_node(options: &Options, workload: &Workload) -> Result<String> {
    let mut rows = Vec::new();
    for (name, cluster) in both(options).await? {
        let mut server = Logboom::on(cluster, true);
        let (took, ingested, _) = ingest(&mut server, workload).await?;
        for _ in 0..QUERIES {
            ask_once(&server, Question::PhraseCount, workload).await?;
        }
        let query_millis = (server.usage()?.cpu - ingested.cpu).as_secs_f64() * 1000.0 / f64::from(QUERIES);
        let cpu = ingested.cpu.as_secs_f64() / (workload.truth.line_bytes as f64 / 1e9);
        let figures = [megabytes_per_second(workload, took), cpu, query_millis];
        rows.push([name.into()].into_iter().chain(figures.map(rounded)).collect());
    }
    Ok(table(
        &["Members", "Ingest, MB/s", "CPU-seconds per GB, all members", "Phrase count, CPU-ms of all members"],
        rows,
    ))
}
