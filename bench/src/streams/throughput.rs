//! The ingest throughput that is lost to many open streams, each with its own query that one line matches.
//!
//! A run ends when every stream has its line, so matching that lags behind the pushes is counted too.

use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use fastrand::Rng;
use futures::future::try_join_all;
use logboom_harness::Cluster;
use logboom_model::topology::Role;
use logboom_model::{Period, Settings};

use super::{Options, expect_line, open, push_request};
use crate::figures::{MB, median, spread, table};
use crate::push::{self, Stream};
use crate::workload::{Workload, now};

const STREAMS: usize = 1000;
/// The matching lines come in bodies of their own, with so many each.
const MATCHES_PER_BODY: usize = 50;

#[derive(Clone, Copy)]
enum Watchers {
    None,
    ByLabel,
    ByLineFilter,
}

impl Watchers {
    fn name(self) -> String {
        match self {
            Self::None => "none".to_owned(),
            Self::ByLabel => format!("{STREAMS}, each for its own label"),
            Self::ByLineFilter => format!("{STREAMS}, each for its own text in all lines"),
        }
    }

    fn query(self, id: &str) -> Option<String> {
        match self {
            Self::None => None,
            Self::ByLabel => Some(format!("{{job=\"{id}\"}}")),
            Self::ByLineFilter => Some(format!("{{app=~\".+\"}} |= \"{id}\"")),
        }
    }
}

struct Load {
    /// Each stream's label value, and the line that it waits for.
    ids: Vec<String>,
    /// The workload, with matches in between.
    bodies: Vec<Bytes>,
    /// Matches that go last, a body through each ingester, and so show that its matching has caught up.
    last_words: Vec<Bytes>,
    line_bytes: f64,
}

struct Run {
    megabytes_per_second: f64,
    /// Of all members, until all lines are in the stores.
    cpu_seconds_per_gigabyte: f64,
}

impl Load {
    fn new(workload: &Workload, ingesters: usize) -> Result<Self> {
        let mut random = Rng::with_seed(0);
        let ids: Vec<_> = (0..STREAMS).map(|_| format!("{:032x}", random.u128(..))).collect();
        let stream = |id: &String| Stream::new(format!("{{app=\"watched\", job=\"{id}\"}}"), [(now(), id.clone())]);
        let matches = ids.chunks(MATCHES_PER_BODY).map(|ids| push::encode(ids.iter().map(stream).collect()));
        let mut matches = matches.collect::<Result<Vec<_>>>()?;
        let last_words = matches.split_off(matches.len() - ingesters);
        let mut bodies = workload.bodies.clone();
        for (index, body) in matches.iter().enumerate().rev() {
            bodies.insert(index * workload.bodies.len() / matches.len(), body.clone());
        }
        Ok(Self { ids, bodies, last_words, line_bytes: workload.truth.line_bytes as f64 })
    }

    async fn run(&self, cluster: &Cluster, watchers: Watchers) -> Result<Run> {
        let members = cluster.members();
        let cpu = || members.iter().map(|member| Ok(member.usage()?.cpu)).sum::<Result<Duration>>();
        let mut streams = Vec::new();
        for (id, member) in self.ids.iter().zip(members.iter().cycle()) {
            if let Some(query) = watchers.query(id) {
                streams.push((id, open(member, &query).await?));
            }
        }
        let (began, cpu_before) = (Instant::now(), cpu()?);
        let pushes = async {
            push::send_all(&self.bodies, |turn| push_request(cluster, turn)).await?;
            push::send_all(&self.last_words, |turn| push_request(cluster, turn)).await
        };
        tokio::try_join!(pushes, try_join_all(streams.iter_mut().map(|(id, rows)| expect_line(rows, id))))?;
        let megabytes_per_second = self.line_bytes / MB / began.elapsed().as_secs_f64();
        members[0].admin("flush").await?;
        let cpu_seconds_per_gigabyte = (cpu()? - cpu_before).as_secs_f64() / (self.line_bytes / 1e9);
        // The next run should not pay for closing these.
        drop(streams);
        members[0].admin("flush").await?;
        Ok(Run { megabytes_per_second, cpu_seconds_per_gigabyte })
    }
}

pub async fn measure(options: &Options, workload: &Workload) -> Result<String> {
    let mut settings = Settings::default();
    // A compaction pass would fall into some runs and not into others.
    settings.store.repair_interval = Period::secs(24 * 3600);
    let cluster = options.cluster(&settings).await?;
    let load = Load::new(workload, cluster.tier(Role::Ingester).len())?;
    // Warms up.
    load.run(&cluster, Watchers::None).await?;
    let mut kinds = [Watchers::None, Watchers::ByLabel, Watchers::ByLineFilter].map(|kind| (kind, vec![], vec![]));
    for round in 1..=options.rounds {
        for (watchers, rates, costs) in &mut kinds {
            let Run { megabytes_per_second: rate, cpu_seconds_per_gigabyte: cost } =
                load.run(&cluster, *watchers).await?;
            eprintln!("throughput, round {round}: {rate:.0} MB/s, {cost:.1} CPU-s/GB; streams: {}", watchers.name());
            rates.push(rate);
            costs.push(cost);
        }
    }
    let unwatched = median(&kinds[0].1);
    let rows = kinds.iter().map(|(watchers, rates, costs)| {
        let lost = format!("{:.0}%", 100.0 * (1.0 - median(rates) / unwatched));
        vec![watchers.name(), spread(rates), lost, spread(costs)]
    });
    Ok(table(&["Open streams", "Ingest, MB/s: median (range)", "Lost", "CPU-seconds per GB, all members"], rows))
}
