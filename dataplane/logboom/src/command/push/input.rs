//! Turns one input of `logboom push` into entries. It blocks, so it has a thread of its own.

use std::io::Read;

use anyhow::{Result, bail};
use logboom_agent::text::{CONTINUED, Charset, Lines, MAX_LINE_BYTES, gunzipped};
use logboom_agent::{Entry, TimeFormat};
use logboom_host::Host;
use logboom_model::{Labels, Timestamp};
use regex::bytes::Regex;
use tokio::sync::mpsc;

use crate::output::size;

/// If this much of an input has no time, the format is wrong. Nothing has been sent by then.
const MAX_PREAMBLE_BYTES: u64 = 1 << 20;

/// No way of writing a time is longer.
const MAX_TIME_BYTES: usize = 256;

const EXCERPT_BYTES: usize = 120;

/// Where lines have their times, and how they write them.
#[derive(Clone)]
pub struct Times {
    pub format: TimeFormat,
    pub place: Option<Regex>,
}

impl Times {
    fn find(&self, line: &[u8], now: Timestamp) -> Option<Timestamp> {
        let text = match &self.place {
            Some(place) => place.captures(line).map(|groups| groups.get(1).unwrap_or(groups.get_match()).as_bytes())?,
            None => line,
        };
        let text = String::from_utf8_lossy(&text[..text.len().min(MAX_TIME_BYTES)]);
        let mut text = &*text;
        while let Some((_colour, rest)) = text.strip_prefix("\x1b[").and_then(|code| code.split_once('m')) {
            text = rest;
        }
        self.format.parse(text, now).or_else(|| self.format.parse(text.strip_prefix('[')?, now))
    }
}

/// How to read an input.
pub struct Reading {
    pub host: Host,
    pub labels: Labels,
    /// Without one, nothing is unpacked or decoded.
    pub charset: Option<Charset>,
    /// Without them, lines get the time at which they are read.
    pub times: Option<Times>,
}

/// What an input turned out to be.
#[derive(Default)]
pub struct Summary {
    pub bytes: u64,
    untimed: u64,
    cuts: u64,
    foreign: bool,
    /// It is one line, with carriage returns in it.
    old_mac: bool,
}

impl Summary {
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let Self { untimed, cuts, foreign, old_mac, .. } = *self;
        let longest = size(MAX_LINE_BYTES as u64);
        let warnings = [
            foreign.then(|| "it is not all UTF-8, and its bytes are kept; name its code page with --encoding".into()),
            old_mac.then(|| "carriage returns end no line, so it is stored as one; see `tr '\\r' '\\n'`".into()),
            (untimed > 0).then(|| format!("lines without a time, which got that of the line before: {untimed}")),
            (cuts > 0).then(|| format!("very long lines are stored in pieces of up to {longest}; cuts made: {cuts}")),
        ];
        warnings.into_iter().flatten()
    }
}

impl Reading {
    /// Feeds the entries of each read, until the input ends or nobody takes them.
    pub fn run(self, input: impl Read + Send, feed: &mpsc::Sender<Vec<Entry>>) -> Result<Summary> {
        let (mut input, mut lines): (Box<dyn Read + Send>, _) = match self.charset {
            Some(charset) => (gunzipped(input)?, Lines::new(charset)),
            None => (Box::new(input), Lines::exact()),
        };
        let (mut summary, mut entries, mut time) = (Summary::default(), Vec::<Entry>::new(), None);
        let mut line_begins = true;
        loop {
            let (ended, now) = (lines.read_from(&mut input)? == 0, self.host.now());
            while let Some(line) = lines.next(ended) {
                let found = match &self.times {
                    Some(times) if line_begins => times.find(&line.text, now),
                    Some(_) => time,
                    // Never earlier than the line before, whatever the clock does.
                    None => time.max(Some(now)),
                };
                if let (None, Some(first)) = (time, found) {
                    entries.iter_mut().for_each(|preamble| preamble.timestamp = first);
                }
                (time, line_begins) = (found.or(time), !line.continued);
                summary.old_mac =
                    summary.bytes == 0 && self.charset.is_some() && line.text.trim_ascii().contains(&b'\r');
                summary.bytes += line.raw.len() as u64;
                summary.untimed += u64::from(found.is_none());
                summary.cuts += u64::from(line.continued);
                let metadata = line.continued.then(|| (CONTINUED.0.into(), CONTINUED.1.into())).into_iter().collect();
                let (labels, timestamp) = (self.labels.clone(), time.unwrap_or(now));
                entries.push(Entry { labels, timestamp, line: line.text.into_owned(), metadata });
            }
            match entries.first() {
                Some(_) if time.is_some() => feed.blocking_send(std::mem::take(&mut entries))?,
                Some(Entry { line, .. }) if ended || summary.bytes > MAX_PREAMBLE_BYTES => {
                    let first = String::from_utf8_lossy(&line[..line.len().min(EXCERPT_BYTES)]);
                    let count = entries.len();
                    bail!("none of its first {count} lines has a time that fits --time-format; line 1 is {first:?}");
                }
                _ => {}
            }
            if ended {
                return Ok(Summary { foreign: lines.kept_foreign_bytes(), ..summary });
            }
        }
    }
}
