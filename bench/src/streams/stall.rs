//! The memory that the cluster spends on a match-all stream whose reader does not read.
//!
//! Every run gets a new cluster, because a process seldom gives memory back.

use std::time::Duration;

use anyhow::Result;
use logboom_harness::Cluster;
use logboom_model::{ByteSize, Period, Settings};
use tokio::time::interval;

use super::{Options, next_line, open, push_paced};
use crate::figures::{MB, median, rounded, spread, table};
use crate::workload::Workload;

const MEGABYTES_PER_SECOND: u32 = 40;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);

pub async fn measure(options: &Options, workload: &Workload) -> Result<String> {
    // With the default settings the stores' buffers come and go by more than is to be measured.
    let mut settings = Settings::default();
    settings.ingester.segment_size = ByteSize::mib(1);
    settings.store.segment_size = ByteSize::mib(1);
    settings.store.repair_interval = Period::secs(24 * 3600);
    let (mut without, mut with) = (Vec::new(), Vec::new());
    for round in 1..=options.rounds {
        let alone = resident_under_load(&options.cluster(&settings).await?, workload).await?;
        let cluster = options.cluster(&settings).await?;
        let mut rows = open(&cluster.member("store-0"), r#"{app=~".+"}"#).await?;
        let stalled = resident_under_load(&cluster, workload).await?;
        eprintln!("stall, round {round}: {alone:.0} MB without the stream, {stalled:.0} MB with it");
        without.push(alone);
        with.push(stalled);
        if round == options.rounds {
            // Dropping the stream or its lines would be cheap too.
            for _ in 0..workload.truth.lines {
                next_line(&mut rows).await?;
            }
        }
    }
    let row = |name: &str, megabytes: &[f64]| {
        vec![name.to_owned(), spread(megabytes), rounded(median(megabytes) - median(&without))]
    };
    let header = ["Stalled streams", "Resident memory of all members, MB: median (range)", "Added"];
    Ok(table(&header, [row("none", &without), row("one, matching all lines", &with)]))
}

/// The mean megabytes of all members together, over the second half of the pushes.
async fn resident_under_load(cluster: &Cluster, workload: &Workload) -> Result<f64> {
    let mut pushes = std::pin::pin!(push_paced(cluster, workload.bodies.iter(), MEGABYTES_PER_SECOND));
    let (mut pace, mut samples) = (interval(SAMPLE_INTERVAL), Vec::new());
    loop {
        tokio::select! {
            pushed = &mut pushes => break pushed?,
            _ = pace.tick() => {
                let members = cluster.members();
                samples.push(members.iter().map(|member| Ok(member.usage()?.resident_bytes)).sum::<Result<u64>>()?);
            }
        }
    }
    let late = &samples[samples.len() / 2..];
    Ok(late.iter().sum::<u64>() as f64 / late.len() as f64 / MB)
}
