//! The `--config` file. The operator renders these same types.
//!
//! Every key has a default, and an unknown key is an error. A member re-reads the file when it changes.

pub mod access;
mod intake;
mod limits;
mod metrics;
mod object_storage;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::intake::{Discovery, Listener, Protocol};
pub use self::limits::{
    Limits, MAX_REGEX_SIZE, MAX_STREAM_RULES, Overrides, StreamLimit, StreamRetention, TenantRetention,
};
pub use self::metrics::{Metrics, RemoteWrite, Rule};
pub use self::object_storage::{Deletion, ObjectStorage};
use crate::{ByteSize, Error, Period, Result, TenantId, yaml};

/// The largest body that any setting may admit; every hop between members carries this much.
pub const MAX_BODY_SIZE: ByteSize = ByteSize::mib(256);

/// Declares a group of settings, each with its default beside it.
macro_rules! settings {
    ($(#[$about:meta])* $name:ident { $($(#[$meta:meta])* $key:ident: $kind:ty = $default:expr,)* }) => {
        $(#[$about])*
        #[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
        #[serde(rename_all = "camelCase", deny_unknown_fields, default)]
        pub struct $name {
            $($(#[$meta])* pub $key: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}

pub(crate) use settings;

settings! {
    /// Everything that can be set.
    Settings {
        /// Who may read, write and administer.
        auth: access::Auth = access::Auth::default(),
        /// How connections are protected.
        tls: access::Tls = access::Tls::default(),
        /// When logs are deleted.
        retention: Retention = Retention::default(),
        /// How failed work is tried again.
        retry: Retry = Retry::default(),
        /// Bounds on what clients may ask.
        limits: Limits = Limits::default(),
        /// What differs for each tenant, by its name.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        tenants: BTreeMap<String, Overrides> = BTreeMap::new(),
        /// How ingesters log and hand over.
        ingester: Ingester = Ingester::default(),
        /// How stores consume, repair and scrub.
        store: Store = Store::default(),
        /// A bucket for long retention and restore.
        object_storage: ObjectStorage = ObjectStorage::default(),
        /// Deletion on request.
        deletion: Deletion = Deletion::default(),
        /// How much of the disk is left alone.
        disk: Disk = Disk::default(),
        /// Recording rules and remote write.
        metrics: Metrics = Metrics::default(),
        /// What is added to pushed lines.
        discovery: Discovery = Discovery::default(),
        /// Further ports that take logs.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = 16))]
        listeners: Vec<Listener> = Vec::new(),
    }
}

settings! {
    /// When logs are deleted, oldest first. With nothing set, none is.
    Retention {
        /// Lines with an older timestamp are deleted, and refused when pushed.
        #[serde(skip_serializing_if = "Option::is_none")]
        period: Option<Period> = None,
        /// Other periods, shorter or longer, for the streams that a selector takes. The first rule that takes a
        /// stream applies.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = MAX_STREAM_RULES))]
        streams: Vec<StreamRetention> = Vec::new(),
        /// When a store's segments pass this size, the cluster's oldest lines are deleted.
        #[serde(skip_serializing_if = "Option::is_none")]
        max_size: Option<ByteSize> = None,
        /// When a store's disk is fuller than this, the cluster's oldest lines are deleted.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schemars(range(min = 1, max = 99))]
        max_disk_percent: Option<u8> = None,
    }
}

settings! {
    /// The pauses between tries of anything that is tried again.
    Retry {
        /// The first pause.
        min: Period = Period::millis(100),
        /// The longest pause.
        max: Period = Period::secs(5),
        /// Each pause is this many times the one before.
        #[schemars(range(min = 1, max = 100))]
        factor: f64 = 2.0,
        /// How pauses are randomised: `none`; `full`, from zero to the pause; or `range`, from it to the next.
        jitter: Jitter = Jitter::Range,
        /// Fixed pauses, in place of `min`, `max` and `factor`. The last one repeats.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = 32))]
        steps: Vec<Period> = Vec::new(),
        /// How many retries are made before giving up; 0 is endless.
        #[schemars(range(max = 1_000_000))]
        limit: u32 = 0,
        /// After this long without a failure, pauses start from the first again.
        reset_after: Period = Period::secs(60),
    }
}

/// How a pause is randomised, so that many clients do not retry in step.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[expect(missing_docs, reason = "documented variants make a schema that Kubernetes refuses; see `Retry::jitter`")]
pub enum Jitter {
    None,
    Full,
    Range,
}

settings! {
    /// How ingesters log and hand over.
    Ingester {
        /// A log segment is sealed, and offered to the stores, at this size.
        segment_size: ByteSize = ByteSize::mib(8),
        /// A log segment is sealed at this age.
        segment_age: Period = Period::secs(5),
        /// The most that is spooled while stores are away. Beyond it, pushes get 503.
        max_backlog: ByteSize = ByteSize::mib(4096),
        /// How long a writer must be away before its followers offer their copies.
        takeover_after: Period = Period::secs(30),
        /// How long a retried push is recognised.
        key_window: Period = Period::secs(600),
    }
}

settings! {
    /// How stores consume, repair and scrub.
    Store {
        /// Consumed lines are written as segments once they reach this size.
        segment_size: ByteSize = ByteSize::mib(24),
        /// Consumed lines are written as segments after this long.
        segment_age: Period = Period::secs(5),
        /// The pause between passes of retention, compaction and repair.
        repair_interval: Period = Period::secs(10),
        /// Bytes a second that one store copies for repair and rebalancing, and that it reads for scrubbing.
        repair_rate: ByteSize = ByteSize::mib(64),
        /// How long a store must be away before others take over its share.
        replace_after: Period = Period::secs(600),
        /// How often every file's checksums are verified.
        scrub_interval: Period = Period::secs(24 * 3600),
    }
}

settings! {
    /// How much of the disk is left alone.
    Disk {
        /// With less than this free, a member takes no new data. It keeps room to finish, merge and delete.
        reserve: ByteSize = ByteSize::mib(256),
    }
}

impl Settings {
    /// Parses and validates a settings file.
    pub fn parse(text: &str) -> Result<Self> {
        let settings: Self = yaml::parse(text)?;
        settings.validate().map(|()| settings)
    }

    /// Fails on the first value that cannot work, and names its key.
    pub fn validate(&self) -> Result<()> {
        let Self { retention, retry, limits, tenants, ingester, store, listeners, .. } = self;
        self.auth.validate().and(self.tls.validate())?;
        self.metrics.validate()?;
        Listener::validate_all(listeners)?;
        self.object_storage.validate()?;
        limits.validate("limits")?;
        retention.with(&Overrides::default()).validate("retention")?;
        for (name, overrides) in tenants {
            name.parse::<TenantId>().map_err(|error| error.context("tenants"))?;
            limits.with(overrides).validate(&format!("tenants.{name}"))?;
            retention.with(overrides).validate(&format!("tenants.{name}.retention"))?;
        }
        let positive = |period: Period| !period.0.is_zero();
        let sized = |size: ByteSize| (1..=MAX_BODY_SIZE.0).contains(&size.0);
        let brief = |period: Period| positive(period) && period <= Period::secs(20);
        let rules = [
            (retention.max_size.is_none_or(|size| size.0 > 0), "retention.maxSize must be above 0"),
            (
                retention.max_disk_percent.is_none_or(|p| (1..100).contains(&p)),
                "retention.maxDiskPercent must be 1 to 99",
            ),
            (positive(retry.min) && retry.min <= retry.max, "retry.min must be above 0 and at most retry.max"),
            ((1.0..=100.0).contains(&retry.factor), "retry.factor must be 1 to 100"),
            (retry.steps.iter().copied().all(positive), "retry.steps must all be above 0"),
            (sized(ingester.segment_size), "ingester.segmentSize must be 1 to 256Mi"),
            (positive(ingester.segment_age), "ingester.segmentAge must be above 0"),
            (ingester.max_backlog.0 > 0, "ingester.maxBacklog must be above 0"),
            (positive(ingester.key_window), "ingester.keyWindow must be above 0"),
            (sized(store.segment_size), "store.segmentSize must be 1 to 256Mi"),
            (brief(store.segment_age), "store.segmentAge must be 1ms to 20s, to fit within a lease"),
            (positive(store.repair_interval), "store.repairInterval must be above 0"),
            (store.repair_rate.0 > 0, "store.repairRate must be above 0"),
            (positive(store.scrub_interval), "store.scrubInterval must be above 0"),
        ];
        rules.iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(Error::invalid(*rule)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_file_and_the_rendered_defaults_both_give_the_defaults() {
        for text in ["", "# nothing\n", "\u{feff}{}", &yaml::render(&Settings::default()).unwrap()] {
            assert_eq!(Settings::parse(text), Ok(Settings::default()), "{text:?}");
        }
    }

    #[test]
    fn mistakes_name_their_key() {
        for (text, want) in [
            ("retention: {perod: 1d}", "unknown field `perod`"),
            ("retention: {period: soon}", "\"soon\" is not a duration"),
            ("retention: {period: 0}", "retention.period must be above 0"),
            ("retry: {min: 1m, max: 1s}", "retry.min"),
            ("retry: {factor: .nan}", "retry.factor"),
            ("limits: {maxBodySize: 1Gi}", "limits.maxBodySize"),
        ] {
            let error = Settings::parse(text).unwrap_err();
            assert!(error.message.contains(want), "{text}: {error}");
        }
    }
}
