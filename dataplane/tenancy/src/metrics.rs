//! The tenants' Prometheus metrics on one member. They are read from its accounts when scraped, and so are as bounded.

use std::fmt;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use logboom_ingester::Reason;
use logboom_model::statistics::Discarded;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::Tenancy;

/// A name, its help, whether it counts refusals or what the settings ask to drop, and its value.
type Counter = (&'static str, &'static str, bool, fn(&Discarded) -> u64);

const COUNTERS: [Counter; 5] = [
    ("logboom_refused_pushes", "Pushes that were refused, whole or in part", true, |count| count.pushes),
    ("logboom_refused_lines", "Entries that were refused after decoding", true, |count| count.lines),
    ("logboom_refused_bytes", "Bytes of those entries, and of bodies refused unread", true, |count| count.bytes),
    ("logboom_dropped_lines", "Entries dropped or cut because the settings say so", false, |count| count.lines),
    ("logboom_dropped_bytes", "Bytes that were dropped or cut off", false, |count| count.bytes),
];

impl Tenancy {
    /// Adds the metrics of the pushes that this member receives.
    pub fn register(self: &Arc<Self>, registry: &mut Registry) {
        registry.register_collector(Box::new(Accounts(Arc::downgrade(self))));
    }
}

#[derive(Debug)]
struct Accounts(Weak<Tenancy>);

impl Collector for Accounts {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let Some(tenancy) = self.0.upgrade() else { return Ok(()) };
        let accounts = tenancy.accounts();
        let mut discards = vec![("", Reason::TooManyTenants, *tenancy.turned_away.lock())];
        for (tenant, account) in &accounts {
            discards.extend(account.lock().discards.iter().map(|(reason, count)| (tenant.as_str(), *reason, *count)));
        }
        for (name, help, refusals, read) in COUNTERS {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            for (tenant, reason, count) in &discards {
                if reason.is_refusal() == refusals && read(count) > 0 {
                    let labels = [("tenant", *tenant), ("reason", reason.name())];
                    family.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&read(count), None)?;
                }
            }
        }
        for (name, help, value) in [
            ("logboom_member_tenants", "Tenants that count against limits.maxTenants", accounts.len()),
            (
                "logboom_member_streams",
                "Streams that count against limits.maxMemberStreams",
                tenancy.streams.load(Ordering::Relaxed),
            ),
        ] {
            encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&(value as i64))?;
        }
        Ok(())
    }
}
