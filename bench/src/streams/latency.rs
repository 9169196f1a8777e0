//! The time from a push's acknowledgement to its line's arrival on a stream that is open on a store.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use logboom_harness::Cluster;
use logboom_model::Settings;
use tokio::time::{MissedTickBehavior, interval};

use super::{Options, expect_line, open, push_paced, push_request};
use crate::figures::{quantile, rounded, table};
use crate::push::{self, Stream};
use crate::workload::{Workload, now};

const SAMPLES: usize = 1000;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);
const LOAD_MEGABYTES_PER_SECOND: u32 = 10;
const LABELS: &str = r#"{app="probe"}"#;

pub async fn measure(options: &Options, workload: &Workload) -> Result<String> {
    eprintln!("latency");
    let cluster = options.cluster(&Settings::default()).await?;
    let idle = sample(&cluster, "none".to_owned()).await?;
    let loaded = tokio::select! {
        row = sample(&cluster, format!("{LOAD_MEGABYTES_PER_SECOND} MB/s")) => row?,
        ended = push_paced(&cluster, workload.bodies.iter().cycle(), LOAD_MEGABYTES_PER_SECOND) => {
            ended?;
            bail!("the load ended before the samples did");
        }
    };
    let header =
        ["Other pushes", "Acknowledgement to delivery, median ms", "p99", "Push to delivery, median ms", "p99"];
    Ok(table(&header, [idle, loaded]))
}

async fn sample(cluster: &Cluster, title: String) -> Result<Vec<String>> {
    let mut rows = open(&cluster.member("store-0"), LABELS).await?;
    let (mut from_acknowledgement, mut from_push) = (Vec::new(), Vec::new());
    let mut pace = interval(SAMPLE_INTERVAL);
    pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for turn in 0..SAMPLES {
        pace.tick().await;
        let line = format!("probe {turn}");
        let body = push::encode(vec![Stream::new(LABELS.to_owned(), [(now(), line.clone())])])?;
        let pushed = Instant::now();
        let (acknowledged, delivered) = tokio::try_join!(
            end_of(push::send(push_request(cluster, turn), &body)),
            end_of(expect_line(&mut rows, &line))
        )?;
        // A line that overtakes its acknowledgement counts as zero.
        from_acknowledgement.push(delivered.saturating_duration_since(acknowledged).as_secs_f64() * 1000.0);
        from_push.push((delivered - pushed).as_secs_f64() * 1000.0);
    }
    let figures = [from_acknowledgement, from_push].map(|millis| [0.5, 0.99].map(|at| rounded(quantile(&millis, at))));
    Ok([title].into_iter().chain(figures.into_iter().flatten()).collect())
}

async fn end_of(work: impl Future<Output = Result<()>>) -> Result<Instant> {
    work.await.map(|()| Instant::now())
}
