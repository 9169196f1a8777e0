//! What clients may ask: of one member, and as one tenant.
//!
//! [`Limits`] has every key. [`Overrides`] has an optional twin of each key that a tenant may have its own value of.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{MAX_BODY_SIZE, Retention, settings};
use crate::scrape::Relabel;
use crate::{ByteSize, Error, Period, Result, is_label_name};

/// The most rules in `streamLimits`, and in a retention's `streams`.
pub const MAX_STREAM_RULES: usize = 16;

/// The query language takes no longer regex from anybody.
pub const MAX_REGEX_SIZE: ByteSize = ByteSize(32 << 10);

/// An error must fit in a call between members, whatever it ends with.
const MAX_CONTACT_BYTES: usize = 256;

/// Declares [`Limits`] and [`Overrides`] from one list, so that they cannot differ.
macro_rules! limits {
    (
        member { $($(#[$member_meta:meta])* $member_key:ident: $member_kind:ty = $member_default:expr,)* }
        tenant { $($(#[$meta:meta])* $key:ident: $kind:ty = $default:expr,)* }
    ) => {
        settings! {
            /// Bounds on what clients may ask, of one member and as one tenant.
            Limits {
                $($(#[$member_meta])* $member_key: $member_kind = $member_default,)*
                $($(#[$meta])* $key: $kind = $default,)*
            }
        }

        settings! {
            /// What differs for one tenant. A key that is left out has its value in `limits` or `retention`.
            Overrides {
                $($(#[$meta])* #[serde(skip_serializing_if = "Option::is_none")] $key: Option<$kind> = None,)*
                /// When the tenant's logs are deleted.
                #[serde(skip_serializing_if = "Option::is_none")]
                retention: Option<TenantRetention> = None,
            }
        }

        impl Limits {
            /// The limits of a tenant that has these overrides.
            #[must_use]
            pub fn with(&self, overrides: &Overrides) -> Self {
                Self { $($key: overrides.$key.as_ref().unwrap_or(&self.$key).clone(),)* ..self.clone() }
            }
        }

        impl Overrides {
            /// Whether the tenant has its own value of `key`, which is spelled as in the file.
            pub fn sets(&self, key: &str) -> bool {
                let is_key = |field: &str| field.replace('_', "").eq_ignore_ascii_case(key);
                [$((stringify!($key), self.$key.is_some()),)*].into_iter().any(|(field, set)| set && is_key(field))
            }
        }
    };
}

limits! {
    member {
        /// The largest push, before and after decompression. A larger one gets 413.
        max_body_size: ByteSize = ByteSize::mib(64),
        /// Pushes being decoded or written, in all. More wait briefly, then get 429.
        max_push_memory: ByteSize = ByteSize::mib(128),
        /// Pushes under way at once. One more gets 429.
        max_pushes: u32 = 10_000,
        /// Bytes a second that one member takes from all tenants; 0 is no limit. Beyond it, pushes get 429.
        max_member_ingest_rate: ByteSize = ByteSize(0),
        /// Active streams, of all tenants, that one member takes pushes for. Lines of further ones are refused.
        max_member_streams: u32 = 2_000_000,
        /// Active tenants that one member takes pushes for. One more gets 429.
        max_tenants: u32 = 10_000,
        /// How long a stream or a tenant counts as active after a push.
        active_window: Period = Period::secs(1200),
        /// How long a query, or one page of an export, may run.
        query_timeout: Period = Period::secs(60),
        /// Queries running at once. More wait their turn, within `queryTimeout`.
        max_queries: u32 = 16,
        /// The memory that one query's results may take.
        max_query_memory: ByteSize = ByteSize::mib(128),
        /// The most series that a query may return.
        max_series: u32 = 100_000,
        /// Live streams open at once. One more gets 429.
        max_open_streams: u32 = 4096,
    }
    tenant {
        /// The most labels of a stream.
        #[schemars(range(min = 1, max = 1024))]
        max_labels: u32 = 64,
        /// The longest name of a label.
        max_label_name_size: ByteSize = ByteSize(1 << 10),
        /// The longest value of a label.
        max_label_value_size: ByteSize = ByteSize(4 << 10),
        /// The most structured metadata of one line.
        max_metadata_size: ByteSize = ByteSize(64 << 10),
        /// The longest line. A longer one is refused, and the rest of its push is stored.
        max_line_size: ByteSize = ByteSize::mib(4),
        /// Cuts a line at `maxLineSize` and stores it, in place of refusing it.
        truncate_long_lines: bool = false,
        /// How far behind the clock a timestamp may be; 0 is as far as retention.
        max_age: Period = Period::secs(0),
        /// How far ahead of the clock a timestamp may be.
        max_future: Period = Period::secs(600),
        /// Rules that change or drop each pushed stream, as in Prometheus. If there are any, labels that begin with
        /// `__` are removed afterwards.
        #[schemars(length(max = 64))]
        relabel: Vec<Relabel> = Vec::new(),
        /// Labels that are removed from each pushed stream, after `relabel`.
        #[schemars(length(max = 64))]
        drop_labels: Vec<String> = Vec::new(),
        /// Bytes of lines and metadata a second, over the whole cluster; 0 is no limit. Beyond it, pushes get 429.
        ingest_rate: ByteSize = ByteSize(0),
        /// How much may come at once before `ingestRate` applies; 0 is five seconds' worth.
        ingest_burst: ByteSize = ByteSize(0),
        /// Active streams, over the whole cluster. The lines of further ones are refused.
        max_active_streams: u32 = 1_000_000,
        /// Limits on the active streams that a selector takes. Every rule that takes a stream applies.
        #[schemars(length(max = MAX_STREAM_RULES))]
        stream_limits: Vec<StreamLimit> = Vec::new(),
        /// Of the shippers that send streams with one `haClusterLabel`, stores only those of one elected replica.
        ha_deduplication: bool = false,
        /// The label that names a set of shippers which send the same logs.
        ha_cluster_label: String = "cluster".into(),
        /// The label that tells those shippers apart. It is not stored.
        ha_replica_label: String = "__replica__".into(),
        /// How long the elected replica may be silent before another takes its place.
        ha_failover_timeout: Period = Period::secs(30),
        /// Active sets of such shippers. The lines of further ones are refused.
        #[schemars(range(min = 1, max = 10_000))]
        max_ha_clusters: u32 = 100,
        /// How many ingesters take the tenant's pushes; 0 is all. It counts as no less than the replication factor.
        ingester_shard_size: u32 = 0,
        /// How many stores keep the tenant's logs; 0 is all. It counts as no less than the replication factor.
        store_shard_size: u32 = 0,
        /// The longest span of time that a query may read; 0 is no limit.
        max_query_range: Period = Period::secs(0),
        /// The longest regex in a query, up to 32Ki.
        max_regex_size: ByteSize = MAX_REGEX_SIZE,
        /// The tenant's queries running at once on one member; 0 is as many as `maxQueries`. More wait their turn.
        max_queries_per_tenant: u32 = 0,
        /// The tenant's queries waiting their turn on one member. One more gets 429.
        max_queued_queries: u32 = 1024,
        /// The tenant's live streams open at once on one member. One more gets 429.
        max_open_streams_per_tenant: u32 = 1024,
        /// Added to the errors of these limits, to say whom to ask for more.
        #[schemars(length(max = MAX_CONTACT_BYTES))]
        contact: String = String::new(),
    }
}

/// A limit on some of a tenant's active streams.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct StreamLimit {
    /// Which streams, as in `{namespace="dev"}`.
    #[schemars(length(max = 1024))]
    pub selector: String,
    /// How many of them may be active.
    pub max_active_streams: u32,
}

/// A period of retention for some of a tenant's streams.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StreamRetention {
    /// Which streams, as in `{namespace="dev"}`.
    #[schemars(length(max = 1024))]
    pub selector: String,
    /// How long their lines are kept.
    pub period: Period,
}

settings! {
    /// When one tenant's logs are deleted.
    TenantRetention {
        /// In place of `retention.period`.
        #[serde(skip_serializing_if = "Option::is_none")]
        period: Option<Period> = None,
        /// In place of `retention.streams`.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schemars(length(max = MAX_STREAM_RULES))]
        streams: Option<Vec<StreamRetention>> = None,
    }
}

impl Retention {
    /// The retention by age of a tenant that has these overrides.
    pub fn with(&self, overrides: &Overrides) -> TenantRetention {
        let TenantRetention { period, streams } = overrides.retention.clone().unwrap_or_default();
        TenantRetention { period: period.or(self.period), streams: streams.or_else(|| Some(self.streams.clone())) }
    }
}

impl TenantRetention {
    /// Fails on the first value that cannot work, and names its key within `group`.
    pub(super) fn validate(&self, group: &str) -> Result<()> {
        let streams = self.streams.as_deref().unwrap_or_default();
        let rules = [
            (self.period.is_none_or(is_positive), "period must be above 0; leave it out to keep all"),
            (streams.len() <= MAX_STREAM_RULES, "streams may have 16 rules"),
            (streams.iter().all(|rule| is_positive(rule.period)), "streams must have periods above 0"),
        ];
        first_broken(group, rules)
    }
}

impl Limits {
    /// Fails on the first value that cannot work, and names its key within `group`.
    pub(super) fn validate(&self, group: &str) -> Result<()> {
        let up_to = |size: ByteSize, most: ByteSize| (1..=most.0).contains(&size.0);
        let rules = [
            (up_to(self.max_body_size, MAX_BODY_SIZE), "maxBodySize must be 1 to 256Mi"),
            (self.max_push_memory >= self.max_body_size, "maxPushMemory must be at least limits.maxBodySize"),
            (self.max_pushes > 0, "maxPushes must be above 0"),
            (self.max_member_streams > 0, "maxMemberStreams must be above 0"),
            (self.max_tenants > 0, "maxTenants must be above 0"),
            (self.active_window >= Period::secs(1), "activeWindow must be at least 1s"),
            (is_positive(self.query_timeout), "queryTimeout must be above 0"),
            (self.max_queries > 0, "maxQueries must be above 0"),
            (self.max_query_memory.0 > 0, "maxQueryMemory must be above 0"),
            (self.max_series > 0, "maxSeries must be above 0"),
            ((1..=1024).contains(&self.max_labels), "maxLabels must be 1 to 1024"),
            (up_to(self.max_label_name_size, ByteSize(64 << 10)), "maxLabelNameSize must be 1 to 64Ki"),
            (up_to(self.max_label_value_size, ByteSize(64 << 10)), "maxLabelValueSize must be 1 to 64Ki"),
            (self.max_metadata_size <= ByteSize::mib(1), "maxMetadataSize must be at most 1Mi"),
            (up_to(self.max_line_size, MAX_BODY_SIZE), "maxLineSize must be 1 to 256Mi"),
            (self.relabel.len() <= 64, "relabel may have 64 rules"),
            (self.drop_labels.len() <= 64, "dropLabels may have 64 names"),
            (self.drop_labels.iter().all(|name| is_label_name(name)), "dropLabels must be names of labels"),
            (self.stream_limits.len() <= MAX_STREAM_RULES, "streamLimits may have 16 rules"),
            (is_label_name(&self.ha_cluster_label), "haClusterLabel must be the name of a label"),
            (is_label_name(&self.ha_replica_label), "haReplicaLabel must be the name of a label"),
            (self.ha_replica_label != self.ha_cluster_label, "haReplicaLabel must differ from haClusterLabel"),
            (self.ha_failover_timeout >= Period::secs(1), "haFailoverTimeout must be at least 1s"),
            ((1..=10_000).contains(&self.max_ha_clusters), "maxHaClusters must be 1 to 10000"),
            (up_to(self.max_regex_size, MAX_REGEX_SIZE), "maxRegexSize must be 1 to 32Ki"),
            (self.contact.len() <= MAX_CONTACT_BYTES, "contact may have 256 bytes"),
        ];
        first_broken(group, rules)
    }
}

fn is_positive(period: Period) -> bool {
    !period.0.is_zero()
}

fn first_broken<const N: usize>(group: &str, rules: [(bool, &str); N]) -> Result<()> {
    rules.iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(Error::invalid(format!("{group}.{rule}"))))
}

#[cfg(test)]
mod tests {
    use crate::{ByteSize, Period, Settings};

    #[test]
    fn a_tenant_has_its_own_values_and_otherwise_the_defaults() {
        let text = "
            limits: {ingestRate: 1Mi, maxLabels: 9}
            retention: {period: 1h, streams: [{selector: '{a=\"b\"}', period: 1m}]}
            tenants: {shop: {ingestRate: 0, retention: {period: 2h}}}";
        let settings = Settings::parse(text).unwrap();
        let shop = &settings.tenants["shop"];
        let (limits, retention) = (settings.limits.with(shop), settings.retention.with(shop));
        assert_eq!((limits.ingest_rate, limits.max_labels), (ByteSize(0), 9));
        assert_eq!((retention.period, retention.streams.unwrap().len()), (Some(Period::secs(7200)), 1));
        assert!(shop.sets("ingestRate") && !shop.sets("maxLabels"));
    }

    #[test]
    fn mistakes_name_their_tenant_and_key() {
        for (text, want) in [
            ("tenants: {a: {maxLabels: 0}}", "tenants.a.maxLabels must be 1 to 1024"),
            ("tenants: {a: {maxBodySize: 1}}", "unknown field `maxBodySize`"),
            ("tenants: {a: {retention: {period: 0}}}", "tenants.a.retention.period must be above 0"),
            ("tenants: {a/b: {}}", "tenants: tenant \"a/b\" is not valid"),
            ("limits: {dropLabels: [a-b]}", "limits.dropLabels"),
            ("limits: {streamLimits: [{selector: '{}'}]}", "missing field `maxActiveStreams`"),
        ] {
            let error = Settings::parse(text).unwrap_err();
            assert!(error.message.contains(want), "{text}: {error}");
        }
    }
}
