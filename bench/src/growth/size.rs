//! Ten times the bytes, and a hundred thousand streams.

use std::fs::{self, File};
use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use rustix::fs::{Advice, fadvise};

use super::{Options, expect_lines, millis_since};
use crate::compare::{Contender, Logboom, Question, ask_once, ingest, measure, median_millis};
use crate::figures::{MB, rounded, table};
use crate::workload::Workload;

const LOADS: u64 = 10;
const MANY_STREAMS: usize = 100_000;

/// The needle is in the first load. The others have other lines and other pods, in the same six hours.
pub async fn tenfold(options: &Options, first: &Workload) -> Result<String> {
    let mut server = Logboom::start(&options.logboom, true).await?;
    let (mut rows, mut lines) = (Vec::new(), first.truth.lines);
    ingest(&mut server, first).await?;
    rows.push(at_rest(&server, 1, options, first).await?);
    for seed in 2..=LOADS {
        // On a thread of its own, or the client would not notice that the server has closed its idle connections.
        let megabytes = options.megabytes;
        let load = tokio::task::spawn_blocking(move || Workload::generate(seed, megabytes)).await??;
        lines += load.truth.lines;
        if seed < LOADS {
            server.push_all(&load).await?;
        } else {
            ingest(&mut server, &load).await?;
        }
    }
    rows.push(at_rest(&server, LOADS, options, first).await?);
    expect_lines(server.member(), lines).await?;
    let header =
        ["Stored, MB of lines", "Peak memory, MB", "Needle, ms", "Start-up, ms", "Needle with a cold page cache, ms"];
    Ok(table(&header, rows))
}

async fn at_rest(server: &Logboom, loads: u64, options: &Options, first: &Workload) -> Result<Vec<String>> {
    let member = server.member();
    let needle = median_millis(server, Question::Needle, first).await?;
    let peak = member.usage()?.peak_resident_bytes as f64 / MB;
    member.terminate().await?;
    evict(member.data_dir())?;
    let began = Instant::now();
    member.restart().await?;
    let start_up = millis_since(began);
    let cold = ask_once(server, Question::Needle, first).await?;
    Ok([(loads * options.megabytes as u64) as f64, peak, needle, start_up, cold].map(rounded).into())
}

/// Has the kernel forget its copies of the files under `folder`.
fn evict(folder: &Path) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() { evict(&path)? } else { fadvise(File::open(path)?, 0, None, Advice::DontNeed)? }
    }
    Ok(())
}

pub async fn many_streams(options: &Options) -> Result<String> {
    let workload = Workload::of_streams(1, options.megabytes, MANY_STREAMS)?;
    let results = measure("Logboom", Logboom::start(&options.logboom, true).await?, &workload).await?;
    Ok(crate::compare::figures(&Question::all(&workload.truth), &[("100,000 streams", results)]))
}
