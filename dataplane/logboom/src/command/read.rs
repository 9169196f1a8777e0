//! `logboom query`, `tail` and `labels`.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use logboom_client::{Answer, Event, Read, Rows, Sample};
use logboom_host::Host;
use logboom_model::{Direction, Timestamp};

use super::FEW_RETRIES;
use crate::flags::{Extent, Labels, LineFormat, Order, Query, Tail};
use crate::output::{Output, tell};

/// How many lines a query prints when no limit is given.
const DEFAULT_LIMIT: usize = 1000;

pub async fn query(flags: Query) -> Result<()> {
    let route = flags.target.open().await?;
    let client = route.client(FEW_RETRIES)?;
    let read = flags.extent.read(flags.query);
    // A query that does not parse here is the node's to judge: it may be of a later release.
    if let Ok(logboom_logql::Query::Metric(_)) = logboom_logql::parse(&read.query) {
        return print_all(client.metric(&read, flags.step).await?, |sample| sample_text(sample, flags.output));
    }
    ensure!(flags.step.is_none(), "--step is for metric queries, such as count_over_time({{job=\"demo\"}}[1m])");
    let direction = match flags.direction {
        Order::Forward => Direction::Forward,
        Order::Backward => Direction::Backward,
    };
    let limit = Some(flags.limit.unwrap_or(DEFAULT_LIMIT)).filter(|limit| *limit > 0);
    let printed = print_rows(client.export(&read, direction, limit).await?, flags.output).await?;
    if flags.limit.is_none() && printed == DEFAULT_LIMIT {
        tell(format_args!("stopped at {DEFAULT_LIMIT} lines; see --limit 0, --since and --direction backward"));
    }
    Ok(())
}

pub async fn tail(flags: Tail) -> Result<()> {
    let route = flags.target.open().await?;
    let client = route.client(0)?;
    let limit = Some(flags.limit).filter(|limit| *limit > 0);
    print_rows(client.tail(&flags.query, flags.since, flags.window, limit).await?, flags.output).await.map(drop)
}

pub async fn labels(flags: Labels) -> Result<()> {
    let read = flags.extent.read(flags.selector.unwrap_or_default());
    let route = flags.target.open().await?;
    print_all(route.client(FEW_RETRIES)?.labels(&read, flags.name.as_deref()).await?, |label| label)
}

impl Extent {
    /// `since` becomes a moment here, so that a read that is resumed still begins at the same one.
    fn read(&self, query: String) -> Read {
        let last = self.end.unwrap_or(Timestamp::MAX).min(Host::real().now());
        let start = self.start.or(self.since.map(|since| last - since.0));
        Read { query, start, end: self.end, partial: self.partial }
    }
}

/// Prints rows as they come, and counts the lines.
async fn print_rows(mut rows: Rows<'_>, format: LineFormat) -> Result<usize> {
    let (mut out, mut printed) = (Output::new(), 0);
    while let Some(events) = rows.next().await? {
        for event in events {
            match event {
                Event::Line(row) => {
                    printed += 1;
                    match format {
                        LineFormat::Raw => out.line(&[&row.line])?,
                        LineFormat::Json => out.line(&[&row.json])?,
                        LineFormat::Text => {
                            out.line(&[format!("{} {} ", millis(row.timestamp), row.labels()?).as_bytes(), &row.line])?;
                        }
                    }
                }
                Event::Notice(text) => {
                    out.flush()?;
                    tell(format_args!("notice: {text}"));
                }
            }
        }
        out.flush()?;
    }
    Ok(printed)
}

fn print_all<T>(answer: Answer<Vec<T>>, text: impl Fn(T) -> String) -> Result<()> {
    answer.warnings.iter().for_each(|warning| tell(format_args!("notice: {warning}")));
    let mut out = Output::new();
    answer.data.into_iter().try_for_each(|item| out.text(text(item)))?;
    out.flush()
}

fn sample_text(Sample { labels, timestamp, value }: Sample, format: LineFormat) -> String {
    match format {
        LineFormat::Text => format!("{} {labels} {value}", millis(timestamp)),
        LineFormat::Raw => value,
        LineFormat::Json => {
            let labels = BTreeMap::from_iter(labels.iter());
            serde_json::json!({"timestamp": timestamp.0.to_string(), "labels": labels, "value": value}).to_string()
        }
    }
}

/// RFC 3339 of a fixed width, so that lines align.
fn millis(time: Timestamp) -> String {
    jiff::Timestamp::from_nanosecond(time.0.into()).map_or_else(|_| time.to_string(), |time| format!("{time:.3}"))
}
