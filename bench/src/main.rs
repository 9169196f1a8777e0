//! The benchmarks behind `bench/run`. They drive real processes over HTTP, check every answer, and print Markdown.

mod agent;
mod compare;
mod figures;
mod growth;
mod push;
mod streams;
mod tenants;
mod workload;

use anyhow::Result;
use clap::Parser;

/// Logboom's benchmarks.
#[derive(Parser)]
enum Benchmark {
    /// Ingest, compression and queries, beside VictoriaLogs. This is the default.
    Compare(compare::Options),
    /// How costs grow: with bytes, streams, connections and members, from idle to overload.
    Growth(growth::Options),
    /// The latency and the cost of streams, on three ingesters and three stores.
    Streams(streams::Options),
    /// The speed and the memory of the agent, on container log files.
    Agent(agent::Options),
    /// What a tenant at ten times its limits costs a quiet one.
    Tenants(tenants::Options),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let report = match Benchmark::parse() {
        Benchmark::Compare(options) => compare::run(&options).await?,
        Benchmark::Growth(options) => growth::run(&options).await?,
        Benchmark::Agent(options) => agent::run(&options).await?,
        Benchmark::Tenants(options) => tenants::run(&options).await?,
        Benchmark::Streams(options) => streams::run(&options).await?,
    };
    println!("{}\n\n{report}", figures::hardware()?);
    Ok(())
}
