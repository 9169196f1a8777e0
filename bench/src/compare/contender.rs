//! One measurement, the same for every server: push everything, let it come to rest, then ask each question.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use logboom_harness::{PATIENCE, Usage, folder_size, success};
use logboom_model::Settings;
use reqwest::RequestBuilder;
use tokio::time::sleep;

use super::question::{Answer, Question};
use crate::figures::{MB, median};
use crate::push;
use crate::workload::{Probes, Workload};

const TIMED_RUNS: usize = 5;
/// A spelling this many times slower than another is not timed again.
const HOPELESS_FACTOR: f64 = 10.0;
/// A process that uses more of a core than this is still at work.
const IDLE_CPU_SHARE: f64 = 0.05;
const MAX_SETTLING: Duration = Duration::from_secs(1800);

/// A running server with an empty data folder.
pub trait Contender {
    /// Takes one of Loki's push bodies.
    fn push(&self) -> RequestBuilder;
    /// Make it write what it holds in memory.
    fn flushes(&self) -> Vec<RequestBuilder>;
    /// How long after a flush it may wait before it begins its last merge.
    fn merge_delay(&self) -> Duration;
    fn usage(&mut self) -> Result<Usage>;
    fn processes(&self) -> u32 {
        1
    }
    fn data_dir(&self) -> PathBuf;
    /// Ways to put the question. The fastest that gives the right answer counts.
    fn spellings(&self, question: Question, probes: &Probes) -> Vec<String>;
    /// Asks about the span that begins at `start`.
    fn ask(&self, question: Question, spelling: &str, start: i64) -> RequestBuilder;
    fn understand(question: Question, body: &[u8]) -> Result<Answer>;

    /// Sends every body, and gives the time to the last acknowledgement.
    async fn push_all(&self, workload: &Workload) -> Result<Duration> {
        let began = Instant::now();
        push::send_all(&workload.bodies, |_| self.push()).await.map(|()| began.elapsed())
    }
}

pub struct Results {
    pub megabytes_per_second: f64,
    pub cpu_seconds_per_gigabyte: f64,
    pub peak_megabytes: f64,
    pub compression: f64,
    /// In the order of [`Question::all`].
    pub queries: Vec<Timing>,
}

pub struct Timing {
    pub spelling: String,
    pub millis: f64,
}

pub async fn measure(name: &str, mut server: impl Contender, workload: &Workload) -> Result<Results> {
    eprintln!("{name}: pushing");
    let (pushing, usage, stored_bytes) = ingest(&mut server, workload).await?;
    let mut queries = Vec::new();
    for question in Question::all(&workload.truth) {
        queries.push(best_timing(&server, question, workload).await.with_context(|| name.to_owned())?);
    }
    let line_bytes = workload.truth.line_bytes as f64;
    Ok(Results {
        megabytes_per_second: line_bytes / MB / pushing.as_secs_f64(),
        cpu_seconds_per_gigabyte: usage.cpu.as_secs_f64() / (line_bytes / 1e9),
        peak_megabytes: usage.peak_resident_bytes as f64 / MB,
        compression: line_bytes / stored_bytes as f64,
        queries,
    })
}

/// Pushes, and lets the server come to rest. Gives the time of the pushes, all that it has used, and its bytes on disk.
pub async fn ingest(server: &mut impl Contender, workload: &Workload) -> Result<(Duration, Usage, u64)> {
    let pushing = server.push_all(workload).await?;
    for flush in server.flushes() {
        success(flush.timeout(MAX_SETTLING)).await?;
    }
    settle(server).await.map(|(usage, stored_bytes)| (pushing, usage, stored_bytes))
}

/// Waits until the server is idle and its folder unchanged for longer than the pause between compaction passes.
async fn settle(server: &mut impl Contender) -> Result<(Usage, u64)> {
    const TICK: Duration = Duration::from_secs(1);
    let quiet_period = Settings::default().store.repair_interval.0 + 2 * TICK;
    let (began, mut last_busy) = (Instant::now(), Instant::now() + server.merge_delay());
    let (mut usage, mut size) = (server.usage()?, folder_size(&server.data_dir())?);
    while last_busy.elapsed() < quiet_period {
        ensure!(began.elapsed() < MAX_SETTLING, "still busy {MAX_SETTLING:?} after the flush");
        let (cpu_before, size_before) = (usage.cpu, size);
        sleep(TICK).await;
        (usage, size) = (server.usage()?, folder_size(&server.data_dir())?);
        if size != size_before || usage.cpu - cpu_before > TICK.mul_f64(IDLE_CPU_SHARE) * server.processes() {
            last_busy = last_busy.max(Instant::now());
        }
    }
    Ok((usage, size))
}

async fn best_timing(server: &impl Contender, question: Question, workload: &Workload) -> Result<Timing> {
    let (mut best, mut failures) = (None::<Timing>, Vec::new());
    for spelling in server.spellings(question, &workload.truth.probes) {
        let to_beat = best.as_ref().map_or(f64::INFINITY, |best| best.millis);
        match time(server, question, &spelling, workload, to_beat).await {
            Ok(millis) if millis < to_beat => best = Some(Timing { spelling, millis }),
            Ok(_) => {}
            Err(error) => failures.push(format!("{spelling}: {error:#}")),
        }
    }
    let best = best.with_context(|| format!("no right answer to \"{}\"\n{}", question.name(), failures.join("\n")))?;
    eprintln!("  {}: {:.1} ms", question.name(), best.millis);
    Ok(best)
}

/// The median milliseconds of the fastest spelling.
pub async fn median_millis(server: &impl Contender, question: Question, workload: &Workload) -> Result<f64> {
    best_timing(server, question, workload).await.map(|timing| timing.millis)
}

/// The milliseconds that the first spelling takes.
pub async fn ask_once(server: &impl Contender, question: Question, workload: &Workload) -> Result<f64> {
    ask(server, question, &server.spellings(question, &workload.truth.probes)[0], workload).await
}

/// The median milliseconds, after one run to warm up.
async fn time(
    server: &impl Contender,
    question: Question,
    spelling: &str,
    workload: &Workload,
    to_beat: f64,
) -> Result<f64> {
    let run = || ask(server, question, spelling, workload);
    run().await?;
    let mut millis = vec![run().await?];
    while millis.len() < TIMED_RUNS && millis[0] < to_beat * HOPELESS_FACTOR {
        millis.push(run().await?);
    }
    Ok(median(&millis))
}

/// The milliseconds to the answer's last byte. Every answer is checked.
async fn ask<C: Contender>(server: &C, question: Question, spelling: &str, workload: &Workload) -> Result<f64> {
    let request = server.ask(question, spelling, workload.start).timeout(PATIENCE);
    let began = Instant::now();
    let body = success(request).await?.bytes().await?;
    let millis = began.elapsed().as_secs_f64() * 1000.0;
    let (answer, right) = (C::understand(question, &body)?, question.answer(&workload.truth));
    ensure!(answer == right, "the answer is wrong: {answer}, and not {right}");
    Ok(millis)
}
