//! What tenants use, over the whole cluster and without counting copies. These types are the JSON of the API.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Labels;
use crate::settings::{Limits, TenantRetention};

/// How many of a tenant's streams are listed.
pub const TOP_STREAMS: usize = 20;

/// The statistics of one tenant or of all.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Statistics {
    /// By name.
    pub tenants: Vec<TenantStatistics>,
    /// The members whose share is not counted, each with the reason.
    pub missing: Vec<String>,
}

/// What one tenant uses, and what it may.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TenantStatistics {
    /// Its name.
    pub tenant: String,
    /// Bytes of lines that were stored, averaged over the last minute.
    pub bytes_per_second: f64,
    /// Lines that were stored, likewise.
    pub lines_per_second: f64,
    /// Streams that had a push within `limits.activeWindow`.
    pub active_streams: u64,
    /// The size of one copy of its segments. A reader of some namespaces is not told.
    pub stored_bytes: Option<u64>,
    /// What was not stored since the members started, by reason.
    pub discards: BTreeMap<String, Discarded>,
    /// An estimate of the distinct streams that queries read, by the window that ends now.
    pub queried_streams: BTreeMap<String, u64>,
    /// The streams with the most bytes in the last minute, largest first.
    pub top_streams: Vec<TopStream>,
    /// The elected replica of each set of shippers.
    pub ha_clusters: BTreeMap<String, String>,
    /// When its logs are deleted.
    pub retention: TenantRetention,
    /// Its limits, with its overrides applied.
    pub limits: Limits,
}

/// What was not stored for one reason.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Discarded {
    /// The pushes that lost all or some of their lines.
    pub pushes: u64,
    /// Those lines. A push that is refused unread adds none.
    pub lines: u64,
    /// The size of those lines, or of the body of a push that is refused unread.
    pub bytes: u64,
}

impl std::ops::AddAssign for Discarded {
    fn add_assign(&mut self, more: Self) {
        self.pushes = self.pushes.saturating_add(more.pushes);
        self.lines = self.lines.saturating_add(more.lines);
        self.bytes = self.bytes.saturating_add(more.bytes);
    }
}

/// One of a tenant's busiest streams.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TopStream {
    /// The stream.
    pub labels: BTreeMap<String, String>,
    /// Averaged over the last minute.
    pub bytes_per_second: f64,
    /// Likewise.
    pub lines_per_second: f64,
}

impl TopStream {
    /// The stream with these labels.
    pub fn new(labels: &Labels, bytes_per_second: f64, lines_per_second: f64) -> Self {
        let labels = labels.iter().map(|(name, value)| (name.into(), value.into())).collect();
        Self { labels, bytes_per_second, lines_per_second }
    }
}
