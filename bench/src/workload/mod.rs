//! What is pushed: bodies encoded beforehand, and the true answers about them.

mod files;
mod generated;
mod lines;
mod truth;

use anyhow::Result;
use bytes::Bytes;

pub use lines::Author;
pub use truth::{JSON_APP, NEWEST, Probes, Truth};

use crate::push::{self, NANOS_PER_SECOND, Stream};

/// About how many bytes of lines a body holds.
const BODY_BYTES: usize = 1_000_000;
pub const MINUTE: i64 = 60 * NANOS_PER_SECOND;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;
/// How much time the lines cover.
pub const SPAN: i64 = 6 * HOUR;

pub struct Workload {
    pub bodies: Vec<Bytes>,
    pub truth: Truth,
    /// Lines lie between this and [`SPAN`] later, never on a whole minute, where query languages differ.
    pub start: i64,
}

/// The lines of one stream within one body.
struct Run {
    app: String,
    labels: String,
    lines: Vec<(i64, String)>,
}

impl Workload {
    /// Starts yesterday at 06:00 UTC: within any default retention, and within one day whenever it is run.
    fn empty(probes: Probes) -> Result<Self> {
        let start = (now() / DAY - 1) * DAY + 6 * HOUR;
        Ok(Self { bodies: Vec::new(), truth: Truth::new(probes)?, start })
    }

    fn add_body(&mut self, runs: Vec<Run>) -> Result<()> {
        let mut streams = Vec::new();
        for Run { app, labels, mut lines } in runs {
            // Whole minutes are even.
            lines.iter_mut().for_each(|(timestamp, _)| *timestamp |= 1);
            self.truth.observe(&app, &lines);
            streams.push(Stream::new(labels, lines));
        }
        self.bodies.push(push::encode(streams)?);
        Ok(())
    }
}

/// Nanoseconds since the epoch.
pub fn now() -> i64 {
    jiff::Timestamp::now().as_nanosecond() as i64
}
