//! The noisy tenant: it ignores `Retry-After`, and asks again as soon as it has an answer. It runs on a thread of its
//! own, so that sending its bodies does not delay the clock of the quiet one.

use std::cell::Cell;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use futures::future::try_join_all;
use logboom_harness::{Member, client, success};
use reqwest::{Client, StatusCode};
use tokio::sync::oneshot;
use tokio::time::interval_at;

use super::TENANT_HEADER;
use crate::workload::{SPAN, Workload};

pub const TENANT: &str = "noisy";

/// It has to unpack every line.
const QUERY: &str = r#"sum(count_over_time({namespace=~".+"} |~ "[0-9]{3}ms"[6h]))"#;

/// How many times each limit the tenant asks for.
#[derive(Clone, Copy)]
pub struct Load {
    pub pushes: u32,
    pub queries: u32,
}

/// What became of its requests. A push is about a megabyte.
#[derive(Clone, Copy, Default)]
pub struct Outcome {
    pub stored: u32,
    pub refused: u32,
    pub answered: u32,
    pub seconds: f64,
}

impl Outcome {
    pub fn add(&mut self, more: Self) {
        self.stored += more.stored;
        self.refused += more.refused;
        self.answered += more.answered;
        self.seconds += more.seconds;
    }
}

pub struct Noise {
    stop: oneshot::Sender<()>,
    thread: JoinHandle<Result<Outcome>>,
}

struct Tenant {
    client: Client,
    url: String,
    bodies: Vec<Bytes>,
    /// The end of its lines.
    time: i64,
    outcome: Cell<Outcome>,
}

impl Noise {
    /// Its ingest rate is `rate` megabytes a second.
    pub fn start(node: &Member, workload: &Workload, load: Load, rate: u32) -> Self {
        let (url, bodies, time) = (node.url(""), workload.bodies.clone(), workload.start + SPAN);
        let (stop, stopped) = oneshot::channel();
        let run = async move || {
            let (tenant, began) =
                (Tenant { client: client()?, url, bodies, time, outcome: Cell::default() }, Instant::now());
            let pushes = try_join_all((0..load.pushes).map(|lane| tenant.push(lane, load.pushes, rate)));
            let queries = try_join_all((0..load.queries).map(|_| tenant.ask()));
            tokio::select! {
                Err(error) = futures::future::try_join(pushes, queries) => Err(error),
                _ = stopped => Ok(Outcome { seconds: began.elapsed().as_secs_f64(), ..tenant.outcome.get() }),
            }
        };
        let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build();
        Self { stop, thread: std::thread::spawn(move || runtime()?.block_on(run())) }
    }

    pub fn stop(self) -> Result<Outcome> {
        drop(self.stop);
        self.thread.join().map_err(|_| anyhow!("the noisy tenant panicked"))?
    }
}

impl Tenant {
    fn count(&self, more: Outcome) {
        let mut outcome = self.outcome.get();
        outcome.add(more);
        self.outcome.set(outcome);
    }

    /// One of `lanes` shippers, evenly out of step, each of which alone would use the whole rate.
    async fn push(&self, lane: u32, lanes: u32, rate: u32) -> Result<()> {
        let period = Duration::from_secs(1) / rate;
        let mut pace = interval_at(tokio::time::Instant::now() + period * lane / lanes, period);
        for body in self.bodies.iter().cycle().skip(lane as usize) {
            pace.tick().await;
            let request = self.client.post(format!("{}/loki/api/v1/push", self.url)).header(TENANT_HEADER, TENANT);
            let response = request.header("Idempotency-Key", fastrand::u64(..)).body(body.clone()).send().await?;
            match response.status() {
                StatusCode::NO_CONTENT => self.count(Outcome { stored: 1, ..Outcome::default() }),
                StatusCode::TOO_MANY_REQUESTS => self.count(Outcome { refused: 1, ..Outcome::default() }),
                status => bail!("a noisy push got {status}: {}", response.text().await?),
            }
        }
        Ok(())
    }

    async fn ask(&self) -> Result<()> {
        loop {
            let request = self.client.get(format!("{}/loki/api/v1/query", self.url)).header(TENANT_HEADER, TENANT);
            success(request.query(&[("query", QUERY), ("time", &self.time.to_string())])).await?.bytes().await?;
            self.count(Outcome { answered: 1, ..Outcome::default() });
        }
    }
}
