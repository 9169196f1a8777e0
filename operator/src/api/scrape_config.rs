//! The `LogScrapeConfig` resource. Agents read its spec; the operator only routes it and writes its status.

use std::collections::BTreeMap;

use kube::CustomResource;
use logboom_model::scrape::Scrape;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Condition;

/// What to collect, what to do to each line, and where it goes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(
    group = "logboom.dev",
    version = "v1",
    kind = "LogScrapeConfig",
    namespaced,
    doc = "Logs of pods, or Kubernetes events, that a LogCluster is to collect.",
    status = "LogScrapeConfigStatus"
)]
pub struct LogScrapeConfigSpec {
    /// The LogCluster that collects them.
    pub cluster: ClusterRef,
    /// Its sources and its pipeline.
    #[serde(flatten)]
    pub scrape: Scrape,
}

/// A LogCluster.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ClusterRef {
    /// Its name.
    #[schemars(length(min = 1, max = 63))]
    pub name: String,
    /// Its namespace. Left out, the config's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub namespace: Option<String>,
}

/// What the agents last reported.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LogScrapeConfigStatus {
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// How many containers and feeds of events are read for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub targets: Option<u32>,
    /// How many of those each scraper, or the agent of each node, reads.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub members: BTreeMap<String, u32>,
    /// What is wrong with a target that is failing now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_error: Option<String>,
    /// `Accepted`: the cluster exists, admits the config, and can use it. `Ready`: every target is being read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}
