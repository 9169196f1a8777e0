//! `logboom agent`, held to one core, reading container log files into `logboom serve`.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use logboom_harness::{Cluster, PATIENCE, Process, Usage, success, wait_for};
use logboom_model::Settings;
use serde_json::{Value, json};
use tokio::time::{interval, sleep};

use crate::figures::{MB, rounded, table};
use crate::workload::Author;

const FILES: usize = 10;
/// Lines that are written to a file at once.
const LINES_PER_WRITE: usize = 100;
const STEADY_LINES_PER_SECOND: usize = 10_000;
/// Counting takes the server's time, so it is not done more often.
const COUNT_INTERVAL: Duration = Duration::from_millis(75);

#[derive(clap::Args)]
pub struct Options {
    /// Lines that wait in the files when the agent starts.
    #[arg(long, default_value_t = 3_000_000)]
    backlog: usize,
    /// For how long lines are written at a steady rate.
    #[arg(long, default_value_t = 30)]
    seconds: usize,
    /// A logboom binary. bench/run builds one unless this is given.
    #[arg(long, value_name = "FILE")]
    logboom: PathBuf,
}

pub async fn run(options: &Options) -> Result<String> {
    eprintln!("a backlog");
    let mut node = Node::new(&options.logboom).await?;
    (0..options.backlog.div_ceil(LINES_PER_WRITE)).try_for_each(|turn| node.write(turn))?;
    node.files.iter().try_for_each(File::sync_all)?;
    let (agent, began) = (node.start_agent(&options.logboom)?, Instant::now());
    let backlog = node.finish(agent, began, format!("a backlog of {} lines", options.backlog)).await?;

    eprintln!("a steady rate");
    let mut node = Node::new(&options.logboom).await?;
    let (agent, began) = (node.start_agent(&options.logboom)?, Instant::now());
    let writes_per_second = STEADY_LINES_PER_SECOND / LINES_PER_WRITE;
    let mut pace = interval(Duration::from_secs(1) / writes_per_second as u32);
    for turn in 0..options.seconds * writes_per_second {
        pace.tick().await;
        node.write(turn)?;
    }
    let title = format!("{STEADY_LINES_PER_SECOND} lines a second for {} s", options.seconds);
    let steady = node.finish(agent, began, title).await?;

    let header = ["Input", "Lines stored a second", "Lines per CPU-second", "Peak resident memory, MB"];
    Ok(table(&header, [backlog, steady]))
}

/// Log files as a container runtime writes them, and a server to send them to.
struct Node {
    server: Cluster,
    files: Vec<File>,
    author: Author,
    lines: u64,
    line_bytes: u64,
}

impl Node {
    async fn new(binary: &Path) -> Result<Self> {
        let server = Cluster::serve(binary, &Settings::default()).await?;
        let create = |index| Ok(File::create(server.folder().join(format!("container-{index}.cri")))?);
        let files = (0..FILES).map(create).collect::<Result<_>>()?;
        Ok(Self { server, files, author: Author::new(1), lines: 0, line_bytes: 0 })
    }

    /// Appends to the file whose turn it is.
    fn write(&mut self, turn: usize) -> Result<()> {
        let mut text = Vec::new();
        for _ in 0..LINES_PER_WRITE {
            let time = Timestamp::now();
            let line = self.author.any_line(time);
            writeln!(text, "{time:.9} stdout F {line}")?;
            self.lines += 1;
            self.line_bytes += line.len() as u64;
        }
        Ok(self.files[turn % FILES].write_all(&text)?)
    }

    fn start_agent(&self, binary: &Path) -> Result<Process> {
        let folder = self.server.folder();
        let files = json!({"paths": [folder.join("*.cri")], "cri": true});
        let config = json!({
            "client": {"urls": [self.server.member("serve").url("")]},
            "stateDir": folder.join("agent"),
            "configs": {"containers": {"files": files, "labels": {"job": "containers"}}},
        });
        fs::write(folder.join("agent.yaml"), config.to_string())?;
        let mut command = Command::new("taskset");
        command.args(["--cpu-list", &first_core()?]).arg(binary);
        Process::spawn(command.args(["agent", "--config"]).arg(folder.join("agent.yaml")), &self.agent_log())
    }

    fn agent_log(&self) -> PathBuf {
        self.server.folder().join("agent.log")
    }

    /// Waits until the server has every line, checks that it has no more, and gives the row of the table.
    async fn finish(self, mut agent: Process, began: Instant, title: String) -> Result<Vec<String>> {
        let arrived = wait_for("the lines to arrive", || async {
            sleep(COUNT_INTERVAL).await;
            let count = self.total("count_over_time").await?;
            ensure!(count >= self.lines, "the server has {count} of {}", self.lines);
            Ok(began.elapsed())
        });
        let elapsed = arrived.await.with_context(|| fs::read_to_string(self.agent_log()).unwrap_or_default())?;
        let Usage { cpu, peak_resident_bytes, .. } = agent.usage()?;
        ensure!(agent.terminate().await?.success(), "the agent did not shut down cleanly");
        let stored = (self.total("count_over_time").await?, self.total("bytes_over_time").await?);
        let written = (self.lines, self.line_bytes);
        ensure!(stored == written, "the server has {stored:?} lines and bytes, and not {written:?}");
        let rate = |time: Duration| rounded(self.lines as f64 / time.as_secs_f64());
        Ok(vec![title, rate(elapsed), rate(cpu), rounded(peak_resident_bytes as f64 / MB)])
    }

    async fn total(&self, function: &str) -> Result<u64> {
        let query = format!("sum({function}({{job=\"containers\"}} [1d]))");
        let request = self.server.member("serve").get("/loki/api/v1/query").query(&[("query", query)]);
        let answer: Value = serde_json::from_slice(&success(request.timeout(PATIENCE)).await?.bytes().await?)?;
        Ok(answer["data"]["result"][0]["value"][1].as_str().map_or(Ok(0), str::parse)?)
    }
}

/// A core that this process may use.
fn first_core() -> Result<String> {
    let status = fs::read_to_string("/proc/self/status")?;
    let cores = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).context("no list of cores")?;
    Ok(cores.trim().chars().take_while(char::is_ascii_digit).collect())
}
