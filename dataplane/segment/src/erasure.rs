//! Records that must no longer be shown or kept: scans mask them, and merges drop them.

use logboom_logql::{LogQuery, Runner, Selector};
use logboom_model::{Labels, Metadata, Position, Run, TimeRange, Timestamp};

use crate::scan::selects;

/// Some records, named so that every copy, in any file, gives the same ones.
#[derive(Debug, Clone)]
pub struct Erasure {
    /// Their streams, and the filters that their lines pass.
    pub query: LogQuery,
    /// The streams that any of these takes are spared.
    pub except: Vec<Selector>,
    /// Their timestamps.
    pub range: TimeRange,
    /// Batches that arrived at or after this are spared.
    pub arrived_before: Timestamp,
}

impl Erasure {
    /// Whether it may take records of this time, from batches that arrived within `arrived`.
    pub(crate) fn reaches(&self, time: TimeRange, arrived: TimeRange) -> bool {
        self.range.overlaps(time) && arrived.start < self.arrived_before
    }

    pub(crate) fn takes_from(&self, labels: &Labels) -> bool {
        selects(self.query.selector(), labels) && !self.except.iter().any(|spared| spared.matches(labels))
    }
}

/// What some erasures take of one run.
pub(crate) enum Fate<'a> {
    Spared,
    Erased,
    /// Each record must be judged.
    Mixed(Judge<'a>),
}

impl<'a> Fate<'a> {
    /// For a run whose batches arrived within `arrived`.
    pub fn of(run: &Run, arrived: TimeRange, erasures: &'a [Erasure]) -> Self {
        let mut tests = Vec::new();
        for erasure in erasures.iter().filter(|it| it.reaches(run.time, arrived) && it.takes_from(&run.labels)) {
            if !erasure.query.prefilter().passes_every_line() {
                let mut runner = erasure.query.runner();
                runner.set_stream(&run.labels);
                tests.push((erasure, Some(runner)));
            } else if erasure.range.encloses(run.time) && arrived.end <= erasure.arrived_before {
                return Self::Erased;
            } else {
                tests.push((erasure, None));
            }
        }
        if tests.is_empty() { Self::Spared } else { Self::Mixed(Judge(tests)) }
    }

    /// Whether one record of the run is erased.
    pub fn takes(&mut self, position: Position, line: &[u8], metadata: Metadata<'_>) -> bool {
        let Self::Mixed(Judge(tests)) = self else { return matches!(self, Self::Erased) };
        tests.iter_mut().any(|(erasure, runner)| {
            erasure.range.contains(position.timestamp)
                && position.stamp.arrived < erasure.arrived_before
                && runner.as_mut().is_none_or(|runner| runner.process(position.timestamp, line, metadata).is_some())
        })
    }
}

/// The erasures that reach a run, each with its pipeline if it has one.
pub(crate) struct Judge<'a>(Vec<(&'a Erasure, Option<Runner>)>);
