//! Joins the lines of one entry, such as a stack trace. An entry is bounded in lines, bytes and time.

use std::time::Duration;

use logboom_model::{Error, Result, scrape};
use regex::bytes::Regex;
use tokio::time::Instant;

use super::Raw;
use crate::text::MAX_LINE_BYTES;

#[derive(Debug, Clone)]
pub(crate) struct Rule {
    first_line: Regex,
    max_wait: Duration,
    max_lines: u32,
}

impl Rule {
    pub fn new(settings: &scrape::Multiline) -> Result<Self> {
        if settings.first_line.is_empty() {
            return Err(Error::invalid("multiline needs firstLine"));
        }
        Ok(Self {
            first_line: logboom_policy::pattern::compile(&settings.first_line)?,
            max_wait: settings.max_wait.0,
            max_lines: settings.max_lines,
        })
    }
}

pub(super) struct Group<M> {
    rule: Rule,
    /// With the time of its first line, and the mark of its last.
    open: Option<Raw<M>>,
    lines: u32,
    last_line: Instant,
}

impl<M> Group<M> {
    pub fn new(rule: Rule) -> Self {
        Self { rule, open: None, lines: 0, last_line: Instant::now() }
    }

    /// Takes a line, and returns the entry before it if that has ended.
    pub fn push(&mut self, raw: Raw<M>) -> Option<Raw<M>> {
        self.last_line = Instant::now();
        let has_room =
            |open: &Raw<M>| self.lines < self.rule.max_lines && open.text.len() + raw.text.len() < MAX_LINE_BYTES;
        match &mut self.open {
            Some(open) if has_room(open) && !open.continued && !self.rule.first_line.is_match(&raw.text) => {
                open.text.push(b'\n');
                open.text.extend(raw.text);
                (open.mark, open.continued) = (raw.mark, raw.continued);
                self.lines += 1;
                None
            }
            open => {
                self.lines = 1;
                open.replace(raw)
            }
        }
    }

    pub fn due(&self) -> Option<Instant> {
        self.open.as_ref().map(|_| self.last_line + self.rule.max_wait)
    }

    pub fn take(&mut self) -> Option<Raw<M>> {
        self.open.take()
    }
}
