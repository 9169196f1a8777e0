//! The lines around each match, in its own stream. As grep does with files, it prints one stream after another, no
//! line twice, and a mark wherever lines are left out.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use anyhow::{Result, bail};
use logboom_client::{Client, Event, Line, Read};
use logboom_logql::LogQuery;
use logboom_model::{Direction, Error, Labels};

use crate::output::lines::{Printer, Role};

/// Matches are held in memory, and each takes two further queries.
pub const MAX_MATCHES: usize = 10_000;

/// How far from a match its neighbours are looked for.
const REACH: Duration = Duration::from_secs(3600);

pub struct Around<'a> {
    pub client: &'a Client,
    pub query: &'a LogQuery,
    pub partial: bool,
    pub before: usize,
    pub after: usize,
}

impl Around<'_> {
    /// `matches` are oldest first.
    pub async fn print(&self, matches: &[Line], printer: &mut Printer) -> Result<()> {
        let (Some(first), Some(last)) = (matches.first(), matches.last()) else { return Ok(()) };
        let streams = self.client.series(&self.near(self.query.selector().to_string(), first, last)).await?.data;
        let names = BTreeSet::from_iter(streams.iter().flat_map(Labels::iter).map(|(name, _)| name));
        let mut started = false;
        for (stream, matches) in by_stream(matches, &streams)? {
            let pairs =
                names.iter().map(|name| format!("{name}={}", serde_json::json!(stream.get(name).unwrap_or(""))));
            let selector = format!("{{{}}}", pairs.collect::<Vec<_>>().join(", "));
            let centres: HashMap<_, _> = matches.iter().map(|line| (&line.cursor, *line)).collect();
            let mut printed = HashSet::new();
            for centre in matches {
                let read = self.near(selector.clone(), centre, centre);
                // One more than is shown, to see whether the lines follow on from the last.
                let mut before = self.beside(&read, centre, Direction::Backward, self.before + 1).await?;
                let follows = before.iter().any(|line| printed.contains(&line.cursor));
                if std::mem::replace(&mut started, true) && !follows {
                    printer.gap()?;
                }
                before.truncate(self.before);
                let after = self.beside(&read, centre, Direction::Forward, self.after).await?;
                for line in before.iter().rev().chain([centre]).chain(&after) {
                    match centres.get(&line.cursor) {
                        _ if !printed.insert(line.cursor.clone()) => {}
                        Some(centre) => printer.print(centre, Role::Centre)?,
                        None => printer.print(line, Role::Context)?,
                    }
                }
                printer.out.flush()?;
            }
        }
        Ok(())
    }

    fn near(&self, query: String, first: &Line, last: &Line) -> Read {
        let (start, end) = (Some(first.timestamp - REACH), Some(last.timestamp + REACH));
        Read { query, start, end, partial: self.partial, stats: false }
    }

    /// Up to `count` lines, nearest first.
    async fn beside(&self, read: &Read, centre: &Line, direction: Direction, count: usize) -> Result<Vec<Line>> {
        let mut lines = Vec::new();
        if count > 0 {
            let mut rows = self.client.export(read, direction, Some(count), Some(centre)).await?;
            while let Some(events) = rows.next().await? {
                lines.extend(events.into_iter().filter_map(Event::into_line));
            }
        }
        Ok(lines)
    }
}

/// A row's labels are those of its stream, and more. Streams come in the order of their first match.
fn by_stream<'a>(matches: &'a [Line], streams: &'a [Labels]) -> Result<Vec<(&'a Labels, Vec<&'a Line>)>> {
    let mut groups = Vec::<(_, Vec<_>)>::new();
    for line in matches {
        let labels = line.labels()?;
        let within = |stream: &&Labels| stream.iter().all(|(name, value)| labels.get(name) == Some(value));
        let Some(stream) = streams.iter().filter(within).max_by_key(|stream| stream.len()) else {
            bail!(Error::invalid("context lines need each line's labels; leave out drop, keep and label_format"));
        };
        match groups.iter_mut().find(|(known, _)| *known == stream) {
            Some((_, lines)) => lines.push(line),
            None => groups.push((stream, vec![line])),
        }
    }
    Ok(groups)
}
