//! What a user asks for. The doc comments here become `kubectl explain` and the reference page.

use std::borrow::Cow;

use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::CustomResource;
use logboom_model::topology::{MAX_REPLICATION_FACTOR, Role};
use logboom_model::{ByteSize, Period, Settings, settings};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::LogClusterStatus;

/// The most members of one tier. A pass asks every member about every other, so its cost grows with the square.
pub const MAX_REPLICAS: u32 = 64;

/// Unlike a lone process, a cluster always has a period, because its volumes have an end.
pub(super) const DEFAULT_RETENTION: Period = Period::secs(30 * 24 * 3600);

pub(super) const fn default_volume_size(role: Role) -> ByteSize {
    match role {
        Role::Ingester => ByteSize::mib(5 << 10),
        Role::Store => ByteSize::mib(50 << 10),
    }
}

/// The cluster that is wanted. Every field has a default.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(
    group = "logboom.dev",
    version = "v1",
    kind = "LogCluster",
    namespaced,
    doc = "A Logboom cluster: ingesters that take logs, and stores that keep them.",
    status = "LogClusterStatus"
)]
#[serde(rename_all = "camelCase", default)]
pub struct LogClusterSpec {
    /// How many copies of each line are kept. With 3, any one member of each tier may be away.
    #[schemars(range(min = 1, max = MAX_REPLICATION_FACTOR))]
    pub replication_factor: u32,
    /// The members' image. By default it is the operator's own, and members are upgraded with the operator.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512), pattern(r"^\S+$"))]
    pub image: Option<String>,
    /// Secrets in the cluster's namespace that the image is pulled with.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub image_pull_secrets: Vec<PullSecret>,
    /// The members that take pushes and hold them until the stores have them.
    pub ingester: Ingesters,
    /// The members that keep logs.
    pub store: Stores,
    /// When logs are deleted, oldest first.
    pub retention: settings::Retention,
    /// The pauses between a member's tries of anything that it tries again.
    pub retry: settings::Retry,
    /// Bounds on what clients may ask of one member.
    pub limits: settings::Limits,
    /// How much of each volume is left alone.
    pub disk: settings::Disk,
}

/// The ingesters' pods and settings.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Ingesters {
    /// Their pods.
    #[serde(flatten)]
    pub tier: Tier,
    /// Their settings.
    #[serde(flatten)]
    pub settings: settings::Ingester,
    /// Takes the key from `settings`, whose fixed default knows nothing of the volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(skip)]
    pub max_backlog: Option<ByteSize>,
}

/// The stores' pods and settings.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Stores {
    /// Their pods.
    #[serde(flatten)]
    pub tier: Tier,
    /// Their settings.
    #[serde(flatten)]
    pub settings: settings::Store,
}

/// The pods of one tier.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Tier {
    /// How many members there are. When it is lowered, each one that goes is drained first.
    #[schemars(range(min = 1, max = MAX_REPLICAS))]
    pub replicas: u32,
    /// Each member's volume. Its claim outlives both the member and the cluster.
    pub storage: Storage,
    /// Each member's processor time and memory. Left out, it requests `100m` and `256Mi` and has no limits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,
    /// The disruption budget: how many members node maintenance may evict at once. By default as many as
    /// `replicationFactor` can spare, and at least one. A value of `replicas` or more lifts the budget.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = MAX_REPLICAS))]
    pub max_unavailable: Option<u32>,
}

/// One member's volume.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Storage {
    /// Its size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<ByteSize>,
    /// Its storage class. Left out, it is the default class.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(r"^([a-z0-9]([-.a-z0-9]*[a-z0-9])?)?$"))]
    pub storage_class_name: Option<String>,
}

/// A container's requests and limits.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Resources {
    /// What is set aside for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requests: Option<Amounts>,
    /// The most that it may use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limits: Option<Amounts>,
}

/// Processor time and memory.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Amounts {
    /// Cores, such as `2` or `500m`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<Quantity>,
    /// Bytes, such as `512Mi` or `1.5Gi`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory: Option<Quantity>,
}

/// An amount of a resource, passed on to the pod as it was written.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Quantity(IntOrString);

impl JsonSchema for Quantity {
    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "pattern": r"^[0-9]{1,15}(\.[0-9]{1,3})?(m|k|M|G|T|Ki|Mi|Gi|Ti)?$",
            "maxLength": 24,
            "minimum": 0,
            "maximum": i32::MAX,
        })
    }
}

/// A Secret with a registry's credentials.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PullSecret {
    /// The Secret's name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

impl Default for LogClusterSpec {
    fn default() -> Self {
        let Settings { retention, retry, limits, disk, .. } = Settings::default();
        Self {
            replication_factor: 3,
            image: None,
            image_pull_secrets: Vec::new(),
            ingester: Ingesters::default(),
            store: Stores::default(),
            retention,
            retry,
            limits,
            disk,
        }
    }
}

impl Default for Tier {
    fn default() -> Self {
        Self { replicas: 3, storage: Storage::default(), resources: None, max_unavailable: None }
    }
}

impl LogClusterSpec {
    /// The pods of one tier.
    pub fn tier(&self, role: Role) -> &Tier {
        match role {
            Role::Ingester => &self.ingester.tier,
            Role::Store => &self.store.tier,
        }
    }

    /// The size of each volume of one tier.
    pub fn volume_size(&self, role: Role) -> ByteSize {
        self.tier(role).storage.size.unwrap_or(default_volume_size(role))
    }

    /// The members' `--config` file.
    pub fn settings(&self) -> Settings {
        // The last quarter is for the file system itself, and for what is being written when the bound is reached.
        let usable = self.volume_size(Role::Ingester).0.saturating_sub(self.disk.reserve.0);
        let max_backlog = self.ingester.max_backlog.unwrap_or(ByteSize::mib((usable >> 20) * 3 / 4));
        let period = self.retention.period.or(Some(DEFAULT_RETENTION));
        Settings {
            retention: settings::Retention { period, ..self.retention.clone() },
            retry: self.retry.clone(),
            limits: self.limits.clone(),
            ingester: settings::Ingester { max_backlog, ..self.ingester.settings.clone() },
            store: self.store.settings.clone(),
            disk: self.disk.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use logboom_model::yaml;

    use super::*;

    fn settings(spec: &str) -> Settings {
        let settings = yaml::parse::<LogClusterSpec>(spec).unwrap().settings();
        settings.validate().map(|()| settings).unwrap()
    }

    #[test]
    fn logs_are_kept_for_thirty_days_unless_a_period_is_given() {
        for (spec, want) in [("{}", "30d"), ("retention: {maxSize: 1Gi}", "30d"), ("retention: {period: 2d}", "2d")] {
            assert_eq!(settings(spec).retention.period.unwrap().to_string(), want, "{spec}");
        }
    }

    #[test]
    fn the_backlog_follows_the_volume_unless_it_is_given() {
        for (spec, want) in [
            ("{}", "3648Mi"),
            ("ingester: {storage: {size: 1Gi}}", "576Mi"),
            ("{ingester: {storage: {size: 101Gi}}, disk: {reserve: 1Gi}}", "75Gi"),
            ("ingester: {maxBacklog: 2Gi}", "2Gi"),
        ] {
            assert_eq!(settings(spec).ingester.max_backlog.to_string(), want, "{spec}");
        }
    }

    #[test]
    fn a_tier_holds_its_pods_and_its_settings_side_by_side() {
        let spec: LogClusterSpec = yaml::parse("store: {replicas: 5, segmentAge: 2s}").unwrap();
        assert_eq!((spec.tier(Role::Store).replicas, spec.settings().store.segment_age), (5, Period::secs(2)));
    }
}
