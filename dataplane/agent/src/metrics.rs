//! What an agent counts.

use logboom_model::Timestamp;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::Pushed;

#[derive(Debug, Clone, Default)]
pub(crate) struct Metrics {
    pub targets: Gauge,
    pub abandoned_entries: Counter,
    pub gaps: Counter,
    pub split_lines: Counter,
    entries: Counter,
    refused_batches: Counter,
    last_success: Gauge,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        let (metrics, registry) = (Self::default(), registry.sub_registry_with_prefix("logboom_agent"));
        registry.register("targets", "Targets that this agent owns", metrics.targets.clone());
        registry.register(
            "last_success_timestamp_seconds",
            "When a push was last answered",
            metrics.last_success.clone(),
        );
        for (name, help, counter) in [
            ("entries", "Entries in pushes that were answered", &metrics.entries),
            ("refused_batches", "Pushes of which the cluster refused some or all entries", &metrics.refused_batches),
            ("abandoned_entries", "Entries given up at the retry limit", &metrics.abandoned_entries),
            ("gaps", "Times that the place to resume from was gone, so that lines may be missing", &metrics.gaps),
            ("split_lines", "Pieces cut from lines that were too long", &metrics.split_lines),
        ] {
            registry.register(name, help, counter.clone());
        }
        metrics
    }

    pub fn note_push(&self, pushed: &Pushed, entries: u64, now: Timestamp) {
        self.entries.inc_by(entries);
        self.last_success.set(now.0 / 1_000_000_000);
        if let Some(reason) = &pushed.refused {
            self.refused_batches.inc();
            tracing::warn!(reason, "the cluster refused entries; they are passed over");
        }
    }

    pub fn note_gap(&self, target: &str) {
        self.gaps.inc();
        tracing::warn!(target, "the last line that was read is gone, and lines after it may be too");
    }
}
