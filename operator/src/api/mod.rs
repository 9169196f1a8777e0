//! The `LogCluster` resource: what users write, what they read back, and the rules that the API server enforces.

mod definition;
mod rules;
mod spec;
mod status;

pub use definition::definition;
pub use spec::{
    Amounts, Ingesters, LogCluster, LogClusterSpec, MAX_REPLICAS, PullSecret, Quantity, Resources, Storage, Stores,
    Tier,
};
pub use status::{Condition, ConditionType, LogClusterStatus, Reason, Truth};
