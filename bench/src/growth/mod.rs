//! How costs grow: with bytes, streams, connections and members, from idle to overload.

mod cluster;
mod crowd;
mod size;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use logboom_harness::{Member, PATIENCE, success};

use crate::figures::MB;
use crate::workload::Workload;

#[derive(clap::Args)]
pub struct Options {
    /// Megabytes of lines in one load. The large store takes ten loads.
    #[arg(long, default_value_t = 1000)]
    megabytes: usize,
    /// Take only these measurements.
    #[arg(long)]
    only: Vec<Measurement>,
    /// A logboom binary. bench/run builds one unless this is given.
    #[arg(long, value_name = "FILE")]
    logboom: PathBuf,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Measurement {
    Idle,
    Size,
    Streams,
    Mixed,
    SingleLines,
    Overload,
    Cluster,
}

pub async fn run(options: &Options) -> Result<String> {
    let all = <Measurement as clap::ValueEnum>::value_variants();
    let workload = Workload::generate(1, options.megabytes)?;
    let mut tables = Vec::new();
    for measurement in if options.only.is_empty() { all } else { &options.only } {
        eprintln!("{measurement:?}");
        tables.push(match measurement {
            Measurement::Idle => cluster::idle(options).await?,
            Measurement::Size => size::tenfold(options, &workload).await?,
            Measurement::Streams => size::many_streams(options).await?,
            Measurement::Mixed => crowd::queries_during_ingest(options, &workload).await?,
            Measurement::SingleLines => crowd::single_lines(options).await?,
            Measurement::Overload => crowd::overload(options, &workload).await?,
            Measurement::Cluster => cluster::beside_one_node(options, &workload).await?,
        });
        eprintln!("{}", tables[tables.len() - 1]);
    }
    Ok(tables.join("\n\n"))
}

fn megabytes_per_second(workload: &Workload, took: Duration) -> f64 {
    workload.truth.line_bytes as f64 / MB / took.as_secs_f64()
}

fn millis_since(began: Instant) -> f64 {
    began.elapsed().as_secs_f64() * 1000.0
}

/// Fails unless the default tenant has exactly `want` lines.
async fn expect_lines(member: &Member, want: u64) -> Result<()> {
    let request = member.get("/loki/api/v1/query").query(&[("query", r#"sum(count_over_time({app=~".+"}[3d]))"#)]);
    let answer: serde_json::Value = serde_json::from_slice(&success(request.timeout(PATIENCE)).await?.bytes().await?)?;
    let found: u64 = answer["data"]["result"][0]["value"][1].as_str().context("there are no lines")?.parse()?;
    ensure!(found == want, "{found} lines are stored, and {want} were acknowledged");
    Ok(())
}
