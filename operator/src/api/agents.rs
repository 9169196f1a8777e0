//! The part of a `LogCluster` that says who collects logs for it.

use logboom_model::Period;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{MAX_REPLICAS, PodOptions};

/// In `configNamespaces`, every namespace.
const ANY: &str = "*";

/// The pool of scrapers.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Scrapers {
    /// How many there are. When it is lowered, those that go hand their targets over first.
    #[schemars(range(max = MAX_REPLICAS))]
    pub replicas: u32,
    /// How often agents are told to work out their targets anew, even if nothing has changed.
    pub reshard_interval: Period,
    /// The namespaces, besides the cluster's own, whose `LogScrapeConfig` objects are served. `*` is any.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024), inner(pattern(r"^(\*|[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)$")))]
    pub config_namespaces: Vec<String>,
    /// Their pods.
    #[serde(flatten)]
    pub pod: PodOptions,
}

impl Default for Scrapers {
    fn default() -> Self {
        Self {
            replicas: 2,
            reshard_interval: Period::secs(60),
            config_namespaces: Vec::new(),
            pod: PodOptions::default(),
        }
    }
}

impl Scrapers {
    /// Whether a namespace other than the cluster's own may send it configs.
    pub fn admits(&self, namespace: &str) -> bool {
        self.config_namespaces.iter().any(|allowed| allowed == ANY || allowed == namespace)
    }
}

/// The agent on each node.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct NodeAgents {
    /// Has pods' logs read from the kubelets' files, and no longer through the API server. These pods run as root and
    /// mount host paths, so the cluster's namespace must allow the `privileged` Pod Security level.
    pub enabled: bool,
    /// Their pods.
    #[serde(flatten)]
    pub pod: PodOptions,
}
