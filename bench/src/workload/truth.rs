//! The answers that servers must give, worked out plainly from the lines as they are made.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use anyhow::{Context, Result};
use memchr::memmem::Finder;
use regex::Regex;
use serde::Deserialize;

use super::MINUTE;

/// The app whose JSON lines are filtered by status.
pub const JSON_APP: &str = "checkout";
/// How many lines a log query asks for.
pub const NEWEST: usize = 1000;

/// What the queries look for.
#[derive(Debug, Clone)]
pub struct Probes {
    /// Rare text.
    pub needle: String,
    /// Common text.
    pub phrase: String,
    /// Begins with a rare literal.
    pub regex: String,
}

impl Probes {
    /// The needle without its first and last eighth, so not a whole word.
    pub fn fragment(&self) -> String {
        let length = self.needle.chars().count();
        self.needle.chars().take(length - length / 8).skip(length / 8).collect()
    }
}

/// The [`NEWEST`] greatest timestamps of those that it is shown.
#[derive(Default)]
pub struct Newest(BinaryHeap<Reverse<i64>>);

impl Newest {
    fn observe(&mut self, timestamp: i64) {
        if self.0.len() < NEWEST {
            self.0.push(Reverse(timestamp));
        } else if let Some(mut oldest) = self.0.peek_mut().filter(|oldest| oldest.0 < timestamp) {
            oldest.0 = timestamp;
        }
    }

    /// In no order.
    pub fn timestamps(&self) -> Vec<i64> {
        self.0.iter().map(|timestamp| timestamp.0).collect()
    }
}

pub struct Truth {
    pub probes: Probes,
    pub lines: u64,
    pub line_bytes: u64,
    pub with_needle: Newest,
    pub with_fragment: Newest,
    pub newest: Newest,
    pub with_phrase: u64,
    pub with_regex: u64,
    /// JSON lines of [`JSON_APP`] with a status of 500 or more.
    pub server_errors: u64,
    /// Lines by app and by the start of their minute.
    pub volume: BTreeMap<String, BTreeMap<i64, u64>>,
    /// For the needle, the fragment and the phrase.
    finders: [Finder<'static>; 3],
    regex: Regex,
}

#[derive(Deserialize)]
struct Request {
    status: f64,
}

impl Truth {
    pub(super) fn new(probes: Probes) -> Result<Self> {
        Ok(Self {
            finders: [&probes.needle, &probes.fragment(), &probes.phrase].map(|text| Finder::new(text).into_owned()),
            regex: Regex::new(&probes.regex).context("the regex is not valid")?,
            probes,
            lines: 0,
            line_bytes: 0,
            with_needle: Newest::default(),
            with_fragment: Newest::default(),
            newest: Newest::default(),
            with_phrase: 0,
            with_regex: 0,
            server_errors: 0,
            volume: BTreeMap::new(),
        })
    }

    pub(super) fn observe(&mut self, app: &str, lines: &[(i64, String)]) {
        let volume = self.volume.entry(app.to_owned()).or_default();
        for &(timestamp, ref line) in lines {
            self.lines += 1;
            self.line_bytes += line.len() as u64;
            *volume.entry(timestamp - timestamp % MINUTE).or_default() += 1;
            self.newest.observe(timestamp);
            let [needle, fragment, phrase] = self.finders.each_ref().map(|it| it.find(line.as_bytes()).is_some());
            if needle {
                self.with_needle.observe(timestamp);
            }
            if fragment {
                self.with_fragment.observe(timestamp);
            }
            self.with_phrase += u64::from(phrase);
            self.with_regex += u64::from(self.regex.is_match(line));
            let failed = |request: Request| request.status >= 500.0;
            self.server_errors += u64::from(app == JSON_APP && serde_json::from_str(line).is_ok_and(failed));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_line_counts_where_it_belongs() {
        let probes = Probes { needle: "abcdefgh".into(), phrase: "a b".into(), regex: "x[0-9]".into() };
        let mut truth = Truth::new(probes).unwrap();
        let lines = ["-abcdefgh-", "bcdefg x1", "a b a b x", r#"{"status":503}"#, r#"{"status":499}"#];
        let lines: Vec<_> = (0..).map(|half| half * MINUTE / 2 + 1).zip(lines.map(String::from)).collect();
        truth.observe(JSON_APP, &lines);
        truth.observe("other", &lines[3..]);
        assert_eq!(truth.with_needle.timestamps(), [1]);
        assert_eq!(truth.with_fragment.timestamps().len(), 2);
        assert_eq!((truth.lines, truth.with_phrase, truth.with_regex, truth.server_errors), (7, 1, 1, 1));
        assert_eq!(truth.volume[JSON_APP], BTreeMap::from([(0, 2), (MINUTE, 2), (2 * MINUTE, 1)]));
    }

    #[test]
    fn only_the_newest_are_kept() {
        let mut newest = Newest::default();
        (0..3000).map(|step| step * 7 % 3000).for_each(|timestamp| newest.observe(timestamp));
        assert_eq!((newest.timestamps().len(), newest.timestamps().into_iter().min()), (NEWEST, Some(2000)));
    }
}
