//! `logboom query`, `tail` and `labels`.
//!
//! A query that does not parse here is the node's to judge: it may be of a later release.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use logboom_client::{Answer, Client, Event, Line, Read, Rows, Stats};
use logboom_host::Host;
use logboom_logql::LogQuery;
use logboom_model::{Direction, Error, Timestamp};
use rustix::fs::{FileType, fstat};

use super::context::{Around, MAX_MATCHES};
use super::{FEW_RETRIES, samples};
use crate::failure::point_at;
use crate::flags::{Extent, Labels, Order, Query, Search, Tail};
use crate::output::lines::{Printer, Role};
use crate::output::{self, NAME, Output, PLAIN, size, tell};

/// How many lines a query prints when no limit is given.
const DEFAULT_LIMIT: usize = 1000;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

pub async fn query(Query { search, target, query }: Query) -> Result<()> {
    let route = target.open().await?;
    let (client, read) = (route.client(FEW_RETRIES)?, Read { stats: search.stats, ..search.extent.read(query) });
    let began = Instant::now();
    let (count, noun, stats) = match logboom_logql::parse(&read.query) {
        Ok(logboom_logql::Query::Metric(_)) => {
            let for_lines = search.limit.is_some() || search.context() != (0, 0);
            ensure!(!for_lines, Error::invalid("--limit and context lines are for log queries; see topk"));
            let (samples, stats) = warned(client.metric(&read, search.step).await?);
            samples::print(&samples, read.start.is_some() || search.step.is_some(), &search.look)?;
            (samples.len(), "value", Some(stats))
        }
        parsed => {
            let remedy = "--step is for metric queries, such as count_over_time({job=\"demo\"}[1m])";
            ensure!(search.step.is_none() || parsed.is_err(), Error::invalid(remedy));
            let (count, stats) = lines(&client, &read, &search).await?;
            (count, "line", stats)
        }
    };
    if search.stats {
        let (plural, seconds) = (if count == 1 { "" } else { "s" }, began.elapsed().as_secs_f64());
        let cost = stats.map(cost).unwrap_or_default();
        tell(format_args!("{} {noun}{plural} in {seconds:.3} s{cost}", HumanCount(count as u64)));
    } else if count == 0 && io::stdout().is_terminal() {
        tell("nothing matches; `logboom labels` shows what there is");
    }
    Ok(())
}

async fn lines(client: &Client, read: &Read, search: &Search) -> Result<(usize, Option<Stats>)> {
    let direction = match search.direction {
        Order::Forward => Direction::Forward,
        Order::Backward => Direction::Backward,
    };
    let limit = Some(search.limit.unwrap_or(DEFAULT_LIMIT)).filter(|limit| *limit > 0);
    let (before, after) = search.context();
    let fits = before + after == 0 || limit.is_some_and(|limit| limit <= MAX_MATCHES);
    ensure!(fits, Error::invalid(format!("with context lines, --limit must be 1 to {MAX_MATCHES}")));

    let progress = progress(search.progress)?;
    let mut rows = client.export(read, direction, limit, None).await.map_err(|error| point_at(&read.query, error))?;
    let query = LogQuery::parse(&read.query);
    let (mut printer, mut matches) = (Printer::new(&search.look, query.as_ref().ok()), Vec::new());
    let count = take_rows(&mut rows, &mut printer, &progress, |printer, line| {
        if before + after == 0 {
            return printer.print(&line, Role::Match);
        }
        matches.push(line);
        Ok(())
    })
    .await?;
    if !matches.is_empty() {
        if direction == Direction::Backward {
            matches.reverse();
        }
        Around { client, query: &query?, partial: read.partial, before, after }.print(&matches, &mut printer).await?;
    }
    progress.finish_and_clear();
    if search.limit.is_none() && count == DEFAULT_LIMIT {
        tell(format_args!("stopped at {DEFAULT_LIMIT} lines; see --limit 0, --since and --direction backward"));
    }
    Ok((count, rows.stats()))
}

pub async fn tail(flags: Tail) -> Result<()> {
    let is_metric = matches!(logboom_logql::parse(&flags.query), Ok(logboom_logql::Query::Metric(_)));
    ensure!(!is_metric, Error::invalid("tail prints lines; give a metric query to `logboom query`"));
    let route = flags.target.open().await?;
    let (client, limit) = (route.client(0)?, Some(flags.limit).filter(|limit| *limit > 0));
    let rows = client.tail(&flags.query, flags.since, flags.window, limit).await;
    let mut rows = rows.map_err(|error| point_at(&flags.query, error))?;
    let mut printer = Printer::new(&flags.look, LogQuery::parse(&flags.query).as_ref().ok());
    let (progress, print) = (ProgressBar::hidden(), |printer: &mut Printer, line| printer.print(&line, Role::Match));
    tokio::select! {
        printed = take_rows(&mut rows, &mut printer, &progress, print) => printed.map(drop),
        closed = output::closed() => Err(closed.into()),
    }
}

pub async fn labels(flags: Labels) -> Result<()> {
    let read = flags.extent.read(flags.selector.unwrap_or_default());
    let route = flags.target.open().await?;
    let answer = route.client(FEW_RETRIES)?.labels(&read, flags.name.as_deref()).await;
    let (mut out, style) = (Output::coloured(flags.colour.color), if flags.name.is_some() { PLAIN } else { NAME });
    warned(answer.map_err(|error| point_at(&read.query, error))?).iter().try_for_each(|item| out.line(style, item))?;
    out.flush()
}

impl Extent {
    /// `since` becomes a moment here, so that a read that is resumed still begins at the same one.
    fn read(&self, query: String) -> Read {
        let last = self.to.unwrap_or(Timestamp::MAX).min(Host::real().now());
        let start = self.from.or(self.since.map(|since| last - since.0));
        Read { query, start, end: self.to, partial: self.partial, stats: false }
    }
}

/// Hands lines to `take` as they come, tells notices, and counts the lines.
async fn take_rows(
    rows: &mut Rows<'_>,
    printer: &mut Printer,
    progress: &ProgressBar,
    mut take: impl FnMut(&mut Printer, Line) -> Result<()>,
) -> Result<usize> {
    let (mut count, mut bytes, mut reached) = (0, 0, Timestamp(0));
    while let Some(events) = rows.next().await? {
        for event in events {
            match event {
                Event::Line(line) => {
                    (count, bytes, reached) = (count + 1, bytes + line.line.len() as u64, line.timestamp);
                    take(printer, line)?;
                }
                Event::Notice(text) => {
                    printer.out.flush()?;
                    progress.suspend(|| tell(format_args!("notice: {text}")));
                }
            }
        }
        printer.out.flush()?;
        if !progress.is_hidden() {
            progress.set_message(format!("{} lines, {}, at {reached}", HumanCount(count as u64), size(bytes)));
        }
    }
    Ok(count)
}

/// It shows only on a terminal, and unasked only if the lines go to a file: a pipe may end on that same terminal.
fn progress(asked: bool) -> Result<ProgressBar> {
    let to_file = fstat(io::stdout()).is_ok_and(|file| FileType::from_raw_mode(file.st_mode).is_file());
    if !to_file && (!asked || io::stdout().is_terminal()) {
        return Ok(ProgressBar::hidden());
    }
    let progress = ProgressBar::new_spinner().with_style(ProgressStyle::with_template("{spinner} {elapsed} {msg}")?);
    let progress = progress.with_message("searching").with_finish(ProgressFinish::AndClear);
    progress.enable_steady_tick(PROGRESS_INTERVAL);
    Ok(progress)
}

fn warned<T>(answer: Answer<T>) -> T {
    answer.warnings.iter().for_each(|warning| tell(format_args!("notice: {warning}")));
    answer.data
}

fn cost(Stats { lines_read, bytes_read, blocks_read, blocks_skipped }: Stats) -> String {
    let [lines, read, skipped] = [lines_read, blocks_read, blocks_skipped].map(HumanCount);
    format!("; lines read: {lines} ({}); blocks read: {read}, skipped: {skipped}", size(bytes_read))
}
