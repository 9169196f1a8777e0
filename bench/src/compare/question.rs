//! The queries, apart from any language, and their right answers.

use std::collections::BTreeMap;
use std::fmt;

use crate::workload::{JSON_APP, Truth};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Question {
    Needle,
    Fragment,
    PhraseCount,
    RegexCount,
    JsonFilter,
    Volume,
    Newest,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Answer {
    /// Sorted timestamps. Lines cannot be compared, because VictoriaLogs takes JSON lines apart.
    Lines(Vec<i64>),
    Count(u64),
    /// Lines by app and by the start of their minute.
    Volume(BTreeMap<String, BTreeMap<i64, u64>>),
}

impl Question {
    /// Those that the workload can answer.
    pub fn all(truth: &Truth) -> Vec<Self> {
        use Question::*;
        let mut all = vec![Needle, Fragment, PhraseCount, RegexCount, JsonFilter, Volume, Newest];
        all.retain(|&question| question != JsonFilter || truth.volume.contains_key(JSON_APP));
        all
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Needle => "needle",
            Self::Fragment => "needle fragment",
            Self::PhraseCount => "phrase count",
            Self::RegexCount => "regex count",
            Self::JsonFilter => "json filter",
            Self::Volume => "volume by app",
            Self::Newest => "newest 1000",
        }
    }

    pub fn answer(self, truth: &Truth) -> Answer {
        match self {
            Self::Needle => Answer::lines(truth.with_needle.timestamps()),
            Self::Fragment => Answer::lines(truth.with_fragment.timestamps()),
            Self::PhraseCount => Answer::Count(truth.with_phrase),
            Self::RegexCount => Answer::Count(truth.with_regex),
            Self::JsonFilter => Answer::Count(truth.server_errors),
            Self::Volume => Answer::Volume(truth.volume.clone()),
            Self::Newest => Answer::lines(truth.newest.timestamps()),
        }
    }
}

impl Answer {
    pub fn lines(mut timestamps: Vec<i64>) -> Self {
        timestamps.sort_unstable();
        Self::Lines(timestamps)
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lines(times) => write!(f, "{} lines, from {:?} to {:?}", times.len(), times.first(), times.last()),
            Self::Count(count) => write!(f, "a count of {count}"),
            Self::Volume(apps) => {
                let counts = || apps.values().flat_map(BTreeMap::values);
                write!(f, "{} lines in {} points of {} apps", counts().sum::<u64>(), counts().count(), apps.len())
            }
        }
    }
}

/// A string literal that LogQL and LogsQL both understand.
pub fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
