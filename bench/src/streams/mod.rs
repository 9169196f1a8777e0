//! What streams cost, on three ingesters and three stores with three copies.
//!
//! Runs with and without streams take turns, so that noise falls on both.

mod latency;
mod stall;
mod throughput;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use logboom_harness::{Cluster, Member, PATIENCE, Rows, Shape};
use logboom_model::Settings;
use logboom_model::topology::Role;
use reqwest::RequestBuilder;
use tokio::time::{interval, timeout};

use crate::push;
use crate::workload::Workload;

#[derive(clap::Args)]
pub struct Options {
    /// Megabytes of lines that each run pushes.
    #[arg(long, default_value_t = 200)]
    megabytes: usize,
    /// How often each run is repeated.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Take only this measurement.
    #[arg(long)]
    only: Option<Measurement>,
    /// A logboom binary. bench/run builds one unless this is given.
    #[arg(long, value_name = "FILE")]
    logboom: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Measurement {
    Latency,
    Throughput,
    Stall,
}

pub async fn run(options: &Options) -> Result<String> {
    let workload = Workload::generate(1, options.megabytes)?;
    let wanted = |measurement| options.only.is_none_or(|only| only == measurement);
    let mut tables = Vec::new();
    if wanted(Measurement::Latency) {
        tables.push(latency::measure(options, &workload).await?);
    }
    if wanted(Measurement::Throughput) {
        tables.push(throughput::measure(options, &workload).await?);
    }
    if wanted(Measurement::Stall) {
        tables.push(stall::measure(options, &workload).await?);
    }
    Ok(tables.join("\n\n"))
}

impl Options {
    async fn cluster(&self, settings: &Settings) -> Result<Cluster> {
        Cluster::start(&self.logboom, Shape::THREE_AND_THREE, settings).await
    }
}

/// A push through the ingester whose turn it is. Its own key keeps a repeated body from being taken for a retry.
fn push_request(cluster: &Cluster, turn: usize) -> RequestBuilder {
    let ingesters = cluster.tier(Role::Ingester);
    ingesters[turn % ingesters.len()].post("/loki/api/v1/push").header("Idempotency-Key", fastrand::u64(..))
}

/// Pushes bodies of about a megabyte at a steady rate.
async fn push_paced(cluster: &Cluster, bodies: impl Iterator<Item = &Bytes>, per_second: u32) -> Result<()> {
    let mut pace = interval(Duration::from_secs(1) / per_second);
    for (turn, body) in bodies.enumerate() {
        pace.tick().await;
        push::send(push_request(cluster, turn), body).await?;
    }
    Ok(())
}

async fn open(member: &Member, query: &str) -> Result<Rows> {
    let rows = Rows::open(member.get("/api/v1/stream").query(&[("query", query)]));
    timeout(PATIENCE, rows).await.with_context(|| format!("the stream {query} did not open"))?
}

async fn next_line(rows: &mut Rows) -> Result<String> {
    let line = async {
        loop {
            if let Some(line) = rows.next().await?.context("a stream ended")?.line {
                return Ok(line);
            }
        }
    };
    timeout(PATIENCE, line).await.context("a line never arrived on its stream")?
}

async fn expect_line(rows: &mut Rows, want: &str) -> Result<()> {
    let line = next_line(rows).await?;
    ensure!(line == want, "a stream gave {line:?} in place of {want:?}");
    Ok(())
}
