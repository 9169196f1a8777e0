//! Log lines in each `--output`. In a pipe, `text` has the time in UTC and every label. On a terminal it has local
//! time and the level, leaves out the labels that say nothing new, and marks what the filters found.

use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::Result;
use clap::builder::styling::{AnsiColor, Style};
use jiff::tz::TimeZone;
use logboom_client::Line;
use logboom_logql::LogQuery;
use logboom_model::{Labels, Timestamp};
use regex::bytes::Regex;

use super::{BAD, DOUBTFUL, FAINT, GOOD, Output, PLAIN};
use crate::flags::{LineFormat, Look};

const FOUND: Style = BAD.bold();

/// Streams are told apart by these. Red and yellow are for levels.
const STREAM_COLOURS: [AnsiColor; 6] = {
    use AnsiColor::*;
    [Cyan, Magenta, Blue, BrightCyan, BrightMagenta, BrightBlue]
};

const LEVEL_LABEL: &str = "detected_level";

/// Why a line is printed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It matches, like all others.
    Match,
    /// It matches, and is among lines that do not.
    Centre,
    /// It is near one that matches.
    Context,
}

/// Writes times so that they align.
pub struct Clock(TimeZone);

impl Clock {
    pub fn of(out: &Output) -> Self {
        Self(if out.is_terminal() { TimeZone::system() } else { TimeZone::UTC })
    }

    /// RFC 3339, to the millisecond.
    pub fn show(&self, time: Timestamp) -> String {
        let Ok(exact) = jiff::Timestamp::from_nanosecond(time.0.into()) else { return time.to_string() };
        match self.0.to_offset(exact) {
            offset if offset.is_zero() => format!("{exact:.3}"),
            offset => format!("{:.3}", exact.display_with_offset(offset)),
        }
    }
}

pub struct Printer {
    pub out: Output,
    format: LineFormat,
    clock: Clock,
    /// The labels whose value the query gives.
    pinned: Labels,
    /// The texts that its line filters demand.
    sought: Option<Regex>,
}

impl Printer {
    /// `query` is absent if it does not parse here.
    pub fn new(look: &Look, query: Option<&LogQuery>) -> Self {
        let out = Output::coloured(look.colour.color);
        let matchers = query.iter().flat_map(|query| query.selector().matchers());
        let pinned = matchers.filter_map(|matcher| Some((matcher.name(), matcher.equal_to()?))).collect();
        let literals = query.iter().flat_map(|query| query.prefilter().clauses()).flatten();
        let mut texts: Vec<_> = literals.filter_map(|literal| str::from_utf8(literal).ok()).collect();
        texts.sort_by_key(|text| std::cmp::Reverse(text.len()));
        let sought = texts.into_iter().map(regex::escape).reduce(|all, text| format!("{all}|{text}"));
        let sought = sought.and_then(|pattern| Regex::new(&pattern).ok());
        Self { clock: Clock::of(&out), out, format: look.output, pinned, sought }
    }

    pub fn print(&mut self, row: &Line, role: Role) -> Result<()> {
        match self.format {
            LineFormat::Json if role == Role::Context => {
                self.out.part(PLAIN, r#"{"context":true,"#)?;
                return self.out.line(PLAIN, &row.json[1..]);
            }
            LineFormat::Json => return self.out.line(PLAIN, &row.json),
            LineFormat::Text => self.heading(row, role)?,
            LineFormat::Raw => {}
        }
        let mut at = 0;
        if let Some(sought) = self.sought.as_ref().filter(|_| self.out.is_terminal() && role != Role::Context) {
            for found in sought.find_iter(&row.line) {
                self.out.part(PLAIN, &row.line[at..found.start()])?;
                self.out.part(FOUND, found.as_bytes())?;
                at = found.end();
            }
        }
        self.out.line(if role == Role::Context { FAINT } else { PLAIN }, &row.line[at..])
    }

    /// Parts two runs of lines that do not follow each other.
    pub fn gap(&mut self) -> Result<()> {
        if matches!(self.format, LineFormat::Json) { Ok(()) } else { self.out.line(FAINT, "--") }
    }

    fn heading(&mut self, row: &Line, role: Role) -> Result<()> {
        let (time, labels, out) = (self.clock.show(row.timestamp), row.labels()?, &mut self.out);
        match role {
            Role::Match => {}
            Role::Centre => out.part(FOUND, "> ")?,
            Role::Context => out.part(PLAIN, "  ")?,
        }
        if !out.is_terminal() {
            return out.part(PLAIN, format!("{time} {labels} "));
        }
        out.part(FAINT, format!("{time} "))?;
        if let Some(level) = labels.get(LEVEL_LABEL) {
            let (style, word) = match level {
                "fatal" | "critical" => (BAD.bold(), "FATAL"),
                "error" => (BAD, "ERROR"),
                "warn" => (DOUBTFUL, "WARN"),
                "info" => (GOOD, "INFO"),
                "debug" => (FAINT, "DEBUG"),
                "trace" => (FAINT, "TRACE"),
                _ => (FAINT, "-"),
            };
            out.part(style, format!("{word:5} "))?;
        }
        let copied = |name: &str, value: &str| {
            name == "service_name" && labels.iter().filter(|(_, of)| *of == value).count() > 1
        };
        let telling = |(name, value): &(&str, &str)| {
            *name != LEVEL_LABEL && self.pinned.get(name) != Some(*value) && !copied(name, value)
        };
        let (shown, mut hasher) = (Labels::from_iter(labels.iter().filter(telling)), DefaultHasher::new());
        shown.hash(&mut hasher);
        let colour = STREAM_COLOURS[hasher.finish() as usize % STREAM_COLOURS.len()];
        if shown.is_empty() { Ok(()) } else { out.part(colour.on_default(), format!("{shown} ")) }
    }
}
