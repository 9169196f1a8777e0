//! The ingest throughput that is lost to many open streams, each with its own query that few lines match.
//!
//! A run ends when every stream has its lines, so matching that lags behind the pushes is counted too.

use std::time::Instant;

use anyhow::Result;
use bytes::Bytes;
use fastrand::Rng;
use futures::future::try_join_all;
use logboom_harness::Cluster;
use logboom_model::topology::Role;

use super::{Options, expect_line, open, push_request};
use crate::figures::{MB, median, spread, table};
use crate::push::{self, Stream};
use crate::workload::{Workload, now};

const STREAMS: usize = 1000;
/// After this many bodies of the workload comes one with a line for every stream.
const BODIES_BETWEEN_MATCHES: usize = 50;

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
    /// Holds a line for every stream.
    matches: Bytes,
    /// The workload, with `matches` in between.
    bodies: Vec<Bytes>,
}

impl Load {
    fn new(workload: &Workload) -> Result<Self> {
        let mut random = Rng::with_seed(0);
        let ids: Vec<_> = (0..STREAMS).map(|_| format!("{:032x}", random.u128(..))).collect();
        let stream = |id: &String| Stream::new(format!("{{app=\"watched\", job=\"{id}\"}}"), [(now(), id.clone())]);
        let matches = push::encode(ids.iter().map(stream).collect())?;
        let bodies = workload.bodies.chunks(BODIES_BETWEEN_MATCHES).collect::<Vec<_>>().join(&matches);
        Ok(Self { ids, matches, bodies })
    }

    /// The seconds until all is acknowledged and delivered.
    async fn run(&self, cluster: &Cluster, watchers: Watchers) -> Result<f64> {
        let ingesters = cluster.tier(Role::Ingester).len();
        let lines_each = self.bodies.iter().filter(|&body| *body == self.matches).count() + ingesters;
        let mut streams = Vec::new();
        for (id, member) in self.ids.iter().zip(cluster.members().iter().cycle()) {
            if let Some(query) = watchers.query(id) {
                streams.push((id, open(member, &query).await?));
            }
        }
        let began = Instant::now();
        let pushes = async {
            push::send_all(&self.bodies, |turn| push_request(cluster, turn)).await?;
            // The last word through each ingester shows that its matching has caught up.
            push::send_all(&vec![self.matches.clone(); ingesters], |turn| push_request(cluster, turn)).await
        };
        let deliveries = try_join_all(streams.iter_mut().map(|(id, rows)| async move {
            for _ in 0..lines_each {
                expect_line(rows, id).await?;
            }
            anyhow::Ok(())
        }));
        tokio::try_join!(pushes, deliveries)?;
        Ok(began.elapsed().as_secs_f64())
    }
}

pub async fn measure(options: &Options, workload: &Workload) -> Result<String> {
    let load = Load::new(workload)?;
    let mut rates = [Watchers::None, Watchers::ByLabel, Watchers::ByLineFilter].map(|watchers| (watchers, Vec::new()));
    for round in 1..=options.rounds {
        for (watchers, rates) in &mut rates {
            let seconds = load.run(&options.cluster().await?, *watchers).await?;
            let rate = workload.truth.line_bytes as f64 / MB / seconds;
            eprintln!("throughput, round {round}: {rate:.0} MB/s with streams: {}", watchers.name());
            rates.push(rate);
        }
    }
    let unwatched = median(&rates[0].1);
    let rows = rates.iter().map(|(watchers, rates)| {
        vec![watchers.name(), spread(rates), format!("{:.0}%", 100.0 * (1.0 - median(rates) / unwatched))]
    });
    Ok(table(&["Open streams", "Ingest, MB/s: median (range)", "Lost"], rows))
}
