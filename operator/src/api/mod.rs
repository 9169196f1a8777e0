//! The custom resources: what users write, what they read back, and the rules that the API server enforces.

mod access;
mod agents;
mod definition;
mod outlets;
mod pods;
mod rules;
mod scrape_config;
mod spec;
mod status;

pub use access::{Auth, ClientTls, MemberTls, SecretKey, ServiceAccounts, Tls};
pub use agents::{NodeAgents, Scrapers};
pub use definition::{DEFINITION_DIGEST, definition, scrape_config_definition};
pub use outlets::{BasicAuth, Metrics, ObjectStorage, RemoteTls, RemoteWrite};
pub use pods::{Amounts, PodOptions, PullSecret, Quantity, Resources, Toleration};
pub use scrape_config::{ClusterRef, LogScrapeConfig, LogScrapeConfigSpec, LogScrapeConfigStatus};
pub use spec::{ClaimPolicy, Ingesters, LogCluster, LogClusterSpec, MAX_REPLICAS, Storage, Stores, Tier};
pub use status::{Condition, ConditionType, LogClusterStatus, Reason, Truth};
