//! Decides which entries of a push are stored. The valid ones are, and the answer says why the others were not.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use logboom_model::{Batch, BatchBuilder, Day, Labels, MetadataBuf, Settings, TenantId, TimeRange, Timestamp};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;

use crate::discovery::Discovery;

const MAX_LABELS: usize = 64;
const MAX_LABEL_NAME_BYTES: usize = 1024;
const MAX_LABEL_VALUE_BYTES: usize = 4096;
const MAX_METADATA_BYTES: usize = 64 << 10;

/// What an entry counts for against `limits.maxBodySize`, so that a body of empty lines cannot take all memory.
const MIN_ENTRY_BYTES: u64 = 16;

/// Each day of a push becomes a file on the stores.
const MAX_DAYS: usize = 400;

/// How much of a stream's labels an answer quotes.
const MAX_QUOTED_CHARS: usize = 200;

/// Refused entries, by reason.
pub type Discards = Family<[(&'static str, &'static str); 1], Counter>;

/// Collects the entries of one push.
#[derive(Debug)]
pub struct Admission {
    tenant: TenantId,
    settings: Arc<Settings>,
    horizon: Timestamp,
    latest: Timestamp,
    discards: Discards,
    builder: BatchBuilder,
    /// The last labels that were seen to be valid.
    valid_labels: Labels,
    /// It is in the stream of `valid_labels`.
    discovery: Discovery,
    accepted: u64,
    days: BTreeSet<Day>,
    /// The day of the last entry, which is most often that of the next.
    last_day: TimeRange,
    /// For each reason, how many entries it refused and what was wrong with the first.
    refused: BTreeMap<&'static str, (u64, String)>,
}

/// The outcome of admission.
#[derive(Debug)]
pub struct Admitted {
    /// The entries to store, if there are any.
    pub batch: Option<Batch>,
    /// What to tell the client, if any entry was refused.
    pub refused: Option<String>,
}

/// Why an entry is refused.
#[derive(Clone, Copy)]
enum Fault {
    TooOld,
    TooFarAhead,
    LineTooLong,
    Metadata,
    Labels,
    TooMany,
    TooManyDays,
}

impl Admission {
    /// For a push that arrives at `now`, when retention has reached `horizon`.
    pub fn new(
        tenant: TenantId,
        settings: Arc<Settings>,
        now: Timestamp,
        horizon: Timestamp,
        discards: Discards,
    ) -> Self {
        Self {
            tenant,
            latest: (now + settings.limits.max_future.0).min(Timestamp(i64::MAX - 1)),
            discovery: Discovery::new(&settings.discovery),
            settings,
            horizon,
            discards,
            builder: BatchBuilder::default(),
            valid_labels: Labels::default(),
            accepted: 0,
            days: BTreeSet::new(),
            last_day: TimeRange::EMPTY,
            refused: BTreeMap::new(),
        }
    }

    /// Takes an entry, or notes why not.
    #[inline]
    pub fn push(&mut self, labels: &Labels, timestamp: Timestamp, line: &[u8], metadata: &MetadataBuf) {
        match self.fault(labels, timestamp, line, metadata) {
            None => {
                let (labels, metadata) = self.discovery.complete(line, metadata.as_metadata());
                self.builder.push(labels, timestamp, line, metadata);
                self.accepted += 1;
            }
            Some(fault) => self.refuse(fault, labels, timestamp, line),
        }
    }

    /// Encodes the accepted entries, which keeps a core busy for a large push.
    pub fn finish(self) -> Admitted {
        let count: u64 = self.refused.values().map(|(count, _)| count).sum();
        let reasons = self.refused.iter().map(|(reason, (count, first))| {
            self.discards.get_or_create(&[("reason", reason)]).inc_by(*count);
            format!("{count} {first}")
        });
        let reasons = reasons.collect::<Vec<_>>().join("; ");
        let refused = (count > 0).then(|| format!("refused {count} of {} entries: {reasons}", count + self.accepted));
        Admitted { batch: self.builder.finish(self.tenant), refused }
    }

    #[inline]
    fn fault(&mut self, labels: &Labels, timestamp: Timestamp, line: &[u8], metadata: &MetadataBuf) -> Option<Fault> {
        if !self.valid_labels.same_as(labels) {
            let fits = |(name, value): (&str, &str)| {
                name.len() <= MAX_LABEL_NAME_BYTES && value.len() <= MAX_LABEL_VALUE_BYTES
            };
            if labels.len() > MAX_LABELS || !labels.iter().all(fits) {
                return Some(Fault::Labels);
            }
            self.valid_labels = labels.clone();
            self.discovery.enter(labels);
        }
        let limits = &self.settings.limits;
        if timestamp < self.horizon {
            Some(Fault::TooOld)
        } else if timestamp > self.latest {
            Some(Fault::TooFarAhead)
        } else if line.len() > limits.max_line_size.as_usize() {
            Some(Fault::LineTooLong)
        } else if metadata.pairs() > MetadataBuf::MAX_PAIRS || metadata.as_metadata().0.len() > MAX_METADATA_BYTES {
            Some(Fault::Metadata)
        } else if self.accepted >= self.max_entries() {
            Some(Fault::TooMany)
        } else if self.last_day.contains(timestamp) {
            None
        } else if self.days.len() < MAX_DAYS || self.days.contains(&timestamp.day()) {
            self.days.insert(timestamp.day());
            self.last_day = timestamp.day().range();
            None
        } else {
            Some(Fault::TooManyDays)
        }
    }

    fn max_entries(&self) -> u64 {
        (self.settings.limits.max_body_size.0 / MIN_ENTRY_BYTES).max(1 << 16)
    }

    #[cold]
    fn refuse(&mut self, fault: Fault, labels: &Labels, timestamp: Timestamp, line: &[u8]) {
        let reason = match fault {
            Fault::TooOld => "too_old",
            Fault::TooFarAhead => "too_far_ahead",
            Fault::LineTooLong => "line_too_long",
            Fault::Metadata => "metadata_too_large",
            Fault::Labels => "labels_too_large",
            Fault::TooMany => "too_many_entries",
            Fault::TooManyDays => "too_many_days",
        };
        if let Some((count, _)) = self.refused.get_mut(reason) {
            *count += 1;
            return;
        }
        let limits = &self.settings.limits;
        let rule = match fault {
            Fault::TooOld => format!("older than retention, which begins at {}", self.horizon),
            Fault::TooFarAhead => format!("more than {} ahead of the clock (limits.maxFuture)", limits.max_future),
            Fault::LineTooLong => {
                format!("longer than {} (limits.maxLineSize), at {} bytes", limits.max_line_size, line.len())
            }
            Fault::Metadata => {
                format!("with more than {} pairs or {MAX_METADATA_BYTES} bytes of metadata", MetadataBuf::MAX_PAIRS)
            }
            Fault::Labels => format!(
                "with more than {MAX_LABELS} labels, a label name over {MAX_LABEL_NAME_BYTES} bytes or a value over \
                 {MAX_LABEL_VALUE_BYTES}"
            ),
            Fault::TooManyDays => format!("past the {MAX_DAYS} different days that one push may have"),
            Fault::TooMany => format!("past the {} entries that one push may have", self.max_entries()),
        };
        let stream: String = labels.to_string().chars().take(MAX_QUOTED_CHARS).collect();
        self.refused.insert(reason, (1, format!("{rule} (the first at {timestamp} in {stream})")));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: i64 = 1_000_000_000;

    #[test]
    fn one_push_cannot_make_a_file_for_every_day_since_1970() {
        let mut admission = Admission::new(
            TenantId::default(),
            Arc::default(),
            Day(20_000).range().start,
            Timestamp(0),
            Discards::default(),
        );
        for day in (0..500).chain([7]) {
            admission.push(&Labels::default(), Day(day).range().start, b"", &MetadataBuf::default());
        }
        assert!(
            admission
                .finish()
                .refused
                .unwrap()
                .starts_with("refused 100 of 501 entries: 100 past the 400 different days")
        );
    }

    #[test]
    fn valid_entries_are_kept_and_each_refusal_is_explained_and_counted() {
        let settings = Arc::new(Settings::parse("limits: {maxLineSize: 4, maxFuture: 10s}").unwrap());
        let discards = Discards::default();
        let mut admission = Admission::new(
            TenantId::default(),
            settings,
            Timestamp(100 * SECOND),
            Timestamp(50 * SECOND),
            discards.clone(),
        );
        let (app, huge) = (Labels::from_iter([("app", "a")]), Labels::from_iter([("app", "x".repeat(5000))]));
        let (none, mut many) = (MetadataBuf::default(), MetadataBuf::default());
        (0..129).for_each(|pair| many.set(&format!("k{pair}"), "v"));
        for (labels, second, line, metadata) in [
            (&app, 50, "ok", &none),
            (&app, 110, "four", &none),
            (&app, 49, "old", &none),
            (&app, 0, "old", &none),
            (&app, 111, "soon", &none),
            (&app, 60, "fiver", &none),
            (&app, 60, "meta", &many),
            (&huge, 60, "wide", &none),
        ] {
            admission.push(labels, Timestamp(second * SECOND), line.as_bytes(), metadata);
        }
        let Admitted { batch, refused } = admission.finish();
        assert_eq!(batch.unwrap().rows(), 2);
        let refused = refused.unwrap();
        for want in [
            "refused 6 of 8 entries",
            r#"2 older than retention, which begins at 1970-01-01T00:00:50Z (the first at 1970-01-01T00:00:49Z in {app="a"})"#,
            "1 more than 10s ahead",
            "1 longer than 4 (limits.maxLineSize)",
            "1 with more than 128 pairs",
            "1 with more than 64 labels",
        ] {
            assert!(refused.contains(want), "{want} is not in {refused}");
        }
        assert!(refused.len() < 1000);
        assert_eq!(discards.get_or_create(&[("reason", "too_old")]).get(), 2);
    }
}
