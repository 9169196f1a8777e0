//! The memory that the cluster spends on a match-all stream whose reader does not read.
//!
//! Buffers and the allocator's reserve come and go by more than is to be measured. So every run gets a new cluster,
//! segments are small, and the allocator is told to give freed memory back at once.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use logboom_harness::{Cluster, Shape};
use logboom_model::{ByteSize, Period, Settings};
use tokio::time::{interval, sleep};

use super::{Options, next_line, open, push_paced};
use crate::figures::{MB, median, rounded, spread, table};
use crate::workload::Workload;

const MEGABYTES_PER_SECOND: u32 = 40;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);
/// After the flush, for copies to reach the last store.
const REST: Duration = Duration::from_secs(1);
const FRUGAL_SCRIPT: &str = "#!/bin/sh\nMIMALLOC_PURGE_DELAY=0 MIMALLOC_ALLOW_THP=0 exec \"$0.real\" \"$@\"\n";

/// Resident megabytes of all members together, for each run.
#[derive(Default)]
struct Resident {
    /// The mean over the second half of the pushes.
    under_load: Vec<f64>,
    /// Once all is in the stores.
    at_rest: Vec<f64>,
}

pub async fn measure(options: &Options, workload: &Workload) -> Result<String> {
    let mut settings = Settings::default();
    settings.ingester.segment_size = ByteSize::mib(1);
    settings.store.segment_size = ByteSize::mib(1);
    settings.store.repair_interval = Period::secs(24 * 3600);
    let folder = tempfile::tempdir()?;
    let binary = frugal(&options.logboom, folder.path())?;
    let new_cluster = || Cluster::start(&binary, Shape::THREE_AND_THREE, &settings);

    let (mut without, mut with) = (Resident::default(), Resident::default());
    for round in 1..=options.rounds {
        eprintln!("stall, round {round}");
        without.sample(&new_cluster().await?, workload).await?;
        let cluster = new_cluster().await?;
        let mut rows = open(&cluster.member("store-0"), r#"{app=~".+"}"#).await?;
        with.sample(&cluster, workload).await?;
        if round == options.rounds {
            // Dropping the stream or its lines would be cheap too.
            for _ in 0..workload.truth.lines {
                next_line(&mut rows).await?;
            }
        }
    }
    let row = |name: &str, without: &[f64], with: &[f64]| {
        vec![name.to_owned(), spread(without), spread(with), rounded(median(with) - median(without))]
    };
    let header = ["Resident MB of all members: median (range)", "No stream", "A stalled match-all stream", "Added"];
    let under_load = row("during the pushes", &without.under_load, &with.under_load);
    Ok(table(&header, [under_load, row("after them", &without.at_rest, &with.at_rest)]))
}

/// A script in `folder` that runs `binary` with a frugal allocator.
fn frugal(binary: &Path, folder: &Path) -> Result<PathBuf> {
    let script = folder.join("logboom");
    symlink(binary.canonicalize()?, script.with_extension("real"))?;
    fs::write(&script, FRUGAL_SCRIPT)?;
    fs::set_permissions(&script, fs::Permissions::from_mode(0o700))?;
    Ok(script)
}

impl Resident {
    async fn sample(&mut self, cluster: &Cluster, workload: &Workload) -> Result<()> {
        let members = cluster.members();
        let now = || members.iter().map(|member| Ok(member.usage()?.resident_bytes as f64 / MB)).sum::<Result<f64>>();
        let mut pushes = std::pin::pin!(push_paced(cluster, workload.bodies.iter(), MEGABYTES_PER_SECOND));
        let (mut pace, mut samples) = (interval(SAMPLE_INTERVAL), Vec::new());
        loop {
            tokio::select! {
                pushed = &mut pushes => break pushed?,
                _ = pace.tick() => samples.push(now()?),
            }
        }
        let late = &samples[samples.len() / 2..];
        self.under_load.push(late.iter().sum::<f64>() / late.len() as f64);
        members[0].admin("flush").await?;
        sleep(REST).await;
        self.at_rest.push(now()?);
        Ok(())
    }
}
