//! What a tenant far over its limits costs a quiet one, on one `logboom serve`, where they share everything.
//!
//! The quiet tenant pushes a few lines and reads its newest, at a steady pace. Runs with and without the noisy one take
//! turns, so that the machine's own noise falls on all.

mod noise;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use logboom_harness::{Cluster, Member, Rows};
use logboom_model::Settings;
use tokio::time::{MissedTickBehavior, interval};

use self::noise::{Load, Noise, Outcome};
use crate::figures::{quantile, rounded, table};
use crate::push::{self, Stream};
use crate::workload::{Workload, now};

const TENANT_HEADER: &str = "X-Scope-OrgID";
const QUIET_LABELS: &str = r#"{app="probe"}"#;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);
const LINES_PER_PUSH: usize = 10;

/// What the noisy tenant has stored before the runs, for its queries to read.
const STORED_MEGABYTES: usize = 40;

const CASES: [(&str, Load); 5] = [
    ("absent", Load { pushes: 0, queries: 0 }),
    ("pushes at its rate", Load { pushes: 1, queries: 0 }),
    ("pushes at 10x", Load { pushes: 10, queries: 0 }),
    ("pushes and queries at its limits", Load { pushes: 1, queries: 1 }),
    ("pushes and queries at 10x", Load { pushes: 10, queries: 10 }),
];

#[derive(clap::Args)]
pub struct Options {
    /// The quiet tenant's pushes, and queries, in each run.
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u32).range(1..))]
    samples: u32,
    /// How often each run is repeated.
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The noisy tenant's ingest rate, in megabytes a second.
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    /// A logboom binary. bench/run builds one unless this is given.
    #[arg(long, value_name = "FILE")]
    logboom: PathBuf,
}

/// All runs of one case.
#[derive(Default)]
struct Samples {
    push_millis: Vec<f64>,
    query_millis: Vec<f64>,
    noisy: Outcome,
}

pub async fn run(options: &Options) -> Result<String> {
    let workload = Workload::generate(1, STORED_MEGABYTES)?;
    let limits = format!("ingestRate: {0}M, ingestBurst: {0}M, maxQueriesPerTenant: 1", options.rate);
    let cluster = Cluster::serve(&options.logboom, &Settings::default()).await?;
    let node = cluster.member("serve");
    push::send_all(&workload.bodies, |_| node.post("/loki/api/v1/push").header(TENANT_HEADER, noise::TENANT)).await?;
    node.admin("flush").await?;
    cluster.set_settings(&Settings::parse(&format!("tenants: {{{}: {{{limits}}}}}", noise::TENANT))?)?;
    node.restart().await?;

    let mut cases = CASES.map(|_| Samples::default());
    for round in 1..=options.rounds {
        for ((title, load), samples) in CASES.iter().zip(&mut cases) {
            eprintln!("round {round}: the noisy tenant {title}");
            let noise = Noise::start(&node, &workload, *load, options.rate);
            let sampled = sample(&node, options.samples, samples).await;
            samples.noisy.add(noise.stop()?);
            sampled?;
            // So that what one run leaves to do does not fall on the next.
            node.admin("flush").await?;
        }
    }
    ensure!(cases[2].noisy.refused > 0, "the noisy tenant was never refused; take more samples");
    Ok(format!("The noisy tenant has `{limits}`.\n\n{}", report(&cases)))
}

async fn sample(node: &Member, count: u32, samples: &mut Samples) -> Result<()> {
    let mut pace = interval(SAMPLE_INTERVAL);
    pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for _ in 0..count {
        pace.tick().await;
        let (time, mut lines) = (now(), Vec::new());
        lines.extend((0..LINES_PER_PUSH).map(|line| format!("probe {time} {line}")));
        let body = push::encode(vec![Stream::new(QUIET_LABELS.into(), lines.iter().map(|line| (time, line.clone())))])?;
        let began = Instant::now();
        push::send(node.post("/loki/api/v1/push").header(TENANT_HEADER, "quiet"), &body).await?;
        samples.push_millis.push(began.elapsed().as_secs_f64() * 1000.0);

        let request = node.get("/api/v1/query").query(&[("query", QUIET_LABELS), ("start", &time.to_string())]);
        let began = Instant::now();
        let found = Rows::open(request.header(TENANT_HEADER, "quiet")).await?.lines().await?;
        samples.query_millis.push(began.elapsed().as_secs_f64() * 1000.0);
        ensure!(found == lines, "the quiet tenant read {found:?} in place of {lines:?}");
    }
    Ok(())
}

fn report(cases: &[Samples]) -> String {
    let figures = |millis: &[f64], alone: &[f64]| {
        let p99 = quantile(millis, 0.99);
        [rounded(quantile(millis, 0.5)), rounded(p99), format!("{:.2}x", p99 / quantile(alone, 0.99))]
    };
    let row = |((title, _), samples): (&(&str, Load), &Samples)| {
        let Outcome { stored, refused, answered, seconds } = samples.noisy;
        let noisy = [stored, refused, answered].map(|count| rounded(f64::from(count) / seconds));
        let pushes = figures(&samples.push_millis, &cases[0].push_millis);
        let queries = figures(&samples.query_millis, &cases[0].query_millis);
        [(*title).to_owned()].into_iter().chain(noisy).chain(pushes).chain(queries).collect()
    };
    let header = [
        "Noisy tenant",
        "Its MB/s stored",
        "refused",
        "Its queries/s",
        "Quiet push, median ms",
        "p99",
        "against alone",
        "Quiet query, median ms",
        "p99",
        "against alone",
    ];
    table(&header, CASES.iter().zip(cases).map(row))
}
