//! Why entries are not stored, how many, and how that is told to their sender.

use std::collections::BTreeMap;
use std::ops::Range;

use logboom_model::statistics::Discarded;
use logboom_model::{Batch, BatchBuilder, Entries, Metadata, Result};

/// Declares [`Reason`], with the name that each has in statistics and metrics.
macro_rules! reasons {
    ($($(#[$about:meta])* $reason:ident = $name:literal,)*) => {
        /// Why a push or an entry is not stored as it was sent.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Reason {
            $($(#[$about])* $reason,)*
        }

        impl Reason {
            /// Every reason.
            pub const ALL: &[Self] = &[$(Self::$reason,)*];

            /// Its name in statistics and metrics.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$reason => $name,)*
                }
            }
        }
    };
}

reasons! {
    /// The body does not decode, or did not arrive.
    Malformed = "malformed",
    /// The caller may not write one of the streams.
    Forbidden = "forbidden",
    /// `maxBodySize`
    BodyTooLarge = "body_too_large",
    /// `maxPushMemory`
    PushMemory = "push_memory",
    /// `maxPushes`
    TooManyPushes = "too_many_pushes",
    /// `maxTenants`
    TooManyTenants = "too_many_tenants",
    /// `maxMemberIngestRate`
    MemberRate = "member_rate_limited",
    /// `maxMemberStreams`
    MemberStreams = "too_many_member_streams",
    /// `ingestRate`
    RateLimited = "rate_limited",
    /// `maxActiveStreams`
    TooManyStreams = "too_many_streams",
    /// `streamLimits`
    TooManySelectedStreams = "too_many_selected_streams",
    /// `maxHaClusters`
    TooManyHaClusters = "too_many_ha_clusters",
    /// `maxLabels`
    TooManyLabels = "too_many_labels",
    /// `maxLabelNameSize`
    LabelNameTooLong = "label_name_too_long",
    /// `maxLabelValueSize`
    LabelValueTooLong = "label_value_too_long",
    /// `maxMetadataSize`
    MetadataTooLarge = "metadata_too_large",
    /// `maxLineSize`
    LineTooLong = "line_too_long",
    /// `maxAge`, or retention.
    TooOld = "too_old",
    /// `maxFuture`
    TooFarAhead = "too_far_ahead",
    /// One push has too many entries.
    TooManyEntries = "too_many_entries",
    /// One push has entries of too many days.
    TooManyDays = "too_many_days",
    /// `truncateLongLines` cut the line.
    Truncated = "truncated",
    /// `relabel` or `dropLabels` dropped the stream.
    Relabelled = "relabelled",
    /// Another replica is elected.
    Standby = "ha_standby",
}

impl Reason {
    /// Whether the sender is told. The other reasons are what the settings ask for.
    pub fn is_refusal(self) -> bool {
        !matches!(self, Self::Truncated | Self::Relabelled | Self::Standby)
    }
}

/// What one push has lost, by reason.
#[derive(Debug, Default)]
pub struct Discards(BTreeMap<Reason, (Discarded, Option<String>)>);

impl Discards {
    /// Counts entries.
    pub fn add(&mut self, reason: Reason, lines: u64, bytes: u64) {
        let (count, _) = self.0.entry(reason).or_default();
        *count = Discarded { pushes: 1, lines: count.lines + lines, bytes: count.bytes + bytes };
    }

    /// Says what is wrong with the entries of a refusal, in words that follow their number. The first call counts.
    pub fn explain(&mut self, reason: Reason, rule: impl FnOnce() -> String) {
        self.0.entry(reason).or_default().1.get_or_insert_with(rule);
    }

    /// What was lost for one reason.
    pub fn of(&self, reason: Reason) -> Discarded {
        self.0.get(&reason).map(|(count, _)| *count).unwrap_or_default()
    }

    /// What was lost for each reason.
    pub fn counts(&self) -> impl Iterator<Item = (Reason, Discarded)> {
        self.0.iter().map(|(reason, (count, _))| (*reason, *count))
    }

    /// What to tell the sender of `entries`, if any was refused.
    pub(super) fn refusal(&self, entries: u64) -> Option<String> {
        let explained = || self.0.values().filter_map(|(count, rule)| Some((count.lines, rule.as_ref()?)));
        let refused: u64 = explained().map(|(lines, _)| lines).sum();
        let rules: Vec<_> = explained().map(|(lines, rule)| format!("{lines} {rule}")).collect();
        (refused > 0).then(|| format!("refused {refused} of {entries} entries: {}", rules.join("; ")))
    }
}

/// Encodes `batch` again, without some spans of rows.
pub fn without(batch: &Batch, spans: Vec<Range<usize>>) -> Result<Option<Batch>> {
    let (mut entries, mut builder, mut kept) = (Entries::default(), BatchBuilder::default(), vec![true; batch.rows()]);
    batch.unpack(&mut entries)?;
    spans.into_iter().for_each(|rows| kept[rows].fill(false));
    for run in batch.runs() {
        for row in run.rows.clone().filter(|row| kept[*row]) {
            let (line, metadata) = (entries.lines.get(row), Metadata(entries.metadata.get(row)));
            builder.push(&run.labels, entries.timestamps[row], line, metadata);
        }
    }
    Ok(builder.finish(batch.tenant().clone()))
}
