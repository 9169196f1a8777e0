//! The names and labels of everything that a cluster owns. Data on kept claims is found by them, so they never change.

use std::fmt;

use k8s_openapi::api::apps::v1::{DaemonSet, StatefulSet};
use k8s_openapi::api::core::v1::{ConfigMap, Secret, Service, ServiceAccount};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::api::rbac::v1 as rbac;
use kube::api::ApiResource;
use logboom_model::topology::Role;

use crate::api::MAX_REPLICAS;

/// The field manager of every write, and the value of [`MANAGED_BY`].
pub const OPERATOR: &str = "logboom-operator";
/// A label on everything that the operator makes.
pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
/// A label with the cluster's name, on everything that the operator makes.
pub const INSTANCE: &str = "app.kubernetes.io/instance";
/// A label with the tier.
pub const COMPONENT: &str = "app.kubernetes.io/component";
/// A label with the cluster's name, on the pods and claims of ingesters and stores alone.
pub const MEMBER_OF: &str = "logboom.dev/member-of";
/// A label with the cluster's name, on the pods of scrapers and node agents.
pub const AGENT_OF: &str = "logboom.dev/agent-of";
/// A node's label with its failure domain.
pub const ZONE: &str = "topology.kubernetes.io/zone";

/// An annotation on each child, with a digest of its manifest.
pub const DIGEST: &str = "logboom.dev/digest";
/// An annotation on each pod, with the digest of the files that it mounts. A change makes the kubelet refresh the files.
pub const CONFIG_DIGEST: &str = "logboom.dev/config-digest";
/// An annotation on each agent's pod, with the digest of a file that it reads only once.
pub const AGENT_DIGEST: &str = "logboom.dev/agent-digest";
/// An annotation on each claim: `true` once its member has given all its data away and left.
pub const DRAINED: &str = "logboom.dev/drained";

/// The port for clients.
pub const HTTP_PORT: u16 = 3100;
/// The port for other members.
pub const GRPC_PORT: u16 = 9100;
/// The ConfigMap's key for the topology.
pub const TOPOLOGY_FILE: &str = "topology.yaml";
/// The name of each pod's volume, and so the start of its claim's name.
pub const DATA_VOLUME: &str = "data";

/// The tiers, in the order in which they are rolled: stores read what ingesters write, so they learn new formats first.
pub const ROLES: [Role; 2] = [Role::Store, Role::Ingester];

/// The Secret with a cluster's first tokens. It is no [`Child`]: once it exists, it is the user's to change.
pub fn first_tokens(cluster: &str) -> String {
    format!("{cluster}-tokens")
}

/// One of the objects that the operator keeps for a cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Child {
    Account,
    /// The Secret with the members' certificates, tokens and credentials.
    Keys,
    Config,
    /// The headless Service that gives each pod its name.
    Peers,
    /// The Service over all members.
    Clients,
    /// The Service over the ingesters.
    Ingest,
    Budget(Role),
    Set(Role),
    Agents(Part),
}

/// One of the objects that a cluster's agents need.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Account,
    /// Their rights in the cluster's own namespace.
    Rights,
    Binding,
    /// The Secret with their token, and the members' authority.
    Keys,
    /// The ConfigMap with the pool and their settings.
    Pool,
    Service,
    Scrapers,
    NodeAgents,
}

impl Child {
    /// Every child, each after those that it needs.
    pub const ALL: [Self; 18] = [
        Self::Account,
        Self::Keys,
        Self::Config,
        Self::Peers,
        Self::Clients,
        Self::Ingest,
        Self::Budget(Role::Store),
        Self::Budget(Role::Ingester),
        Self::Set(Role::Store),
        Self::Set(Role::Ingester),
        Self::Agents(Part::Account),
        Self::Agents(Part::Rights),
        Self::Agents(Part::Binding),
        Self::Agents(Part::Keys),
        Self::Agents(Part::Pool),
        Self::Agents(Part::Service),
        Self::Agents(Part::Scrapers),
        Self::Agents(Part::NodeAgents),
    ];

    pub fn name(self, cluster: &str) -> String {
        match self {
            Self::Clients => cluster.to_owned(),
            Self::Account | Self::Keys | Self::Peers => format!("{cluster}-members"),
            Self::Config => format!("{cluster}-topology"),
            Self::Ingest => format!("{cluster}-ingest"),
            Self::Budget(role) | Self::Set(role) => format!("{cluster}-{role}"),
            Self::Agents(Part::Account | Part::Rights | Part::Binding | Part::Keys) => format!("{cluster}-agents"),
            Self::Agents(Part::Pool) => format!("{cluster}-pool"),
            Self::Agents(Part::Service | Part::Scrapers) => format!("{cluster}-scraper"),
            Self::Agents(Part::NodeAgents) => format!("{cluster}-node-agent"),
        }
    }

    pub fn resource(self) -> ApiResource {
        match self {
            Self::Account | Self::Agents(Part::Account) => ApiResource::erase::<ServiceAccount>(&()),
            Self::Config | Self::Agents(Part::Pool) => ApiResource::erase::<ConfigMap>(&()),
            Self::Peers | Self::Clients | Self::Ingest | Self::Agents(Part::Service) => {
                ApiResource::erase::<Service>(&())
            }
            Self::Keys | Self::Agents(Part::Keys) => ApiResource::erase::<Secret>(&()),
            Self::Budget(_) => ApiResource::erase::<PodDisruptionBudget>(&()),
            Self::Set(_) | Self::Agents(Part::Scrapers) => ApiResource::erase::<StatefulSet>(&()),
            Self::Agents(Part::Rights) => ApiResource::erase::<rbac::Role>(&()),
            Self::Agents(Part::Binding) => ApiResource::erase::<rbac::RoleBinding>(&()),
            Self::Agents(Part::NodeAgents) => ApiResource::erase::<DaemonSet>(&()),
        }
    }

    /// Its kind and name, for messages.
    pub fn describe(self, cluster: &str) -> String {
        format!("{} {}", self.resource().kind, self.name(cluster))
    }
}

/// A member's place in its cluster. Its pod and its entry in the topology share one name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seat {
    pub role: Role,
    pub ordinal: u32,
}

impl Seat {
    /// The seat of the pod or member called `name`.
    pub fn of_member(cluster: &str, name: &str) -> Option<Self> {
        let (_, ordinal) = name.rsplit_once('-')?;
        let ordinal = ordinal.parse().ok().filter(|ordinal| *ordinal < MAX_REPLICAS)?;
        ROLES.map(|role| Self { role, ordinal }).into_iter().find(|seat| seat.member(cluster) == name)
    }

    /// The seat of the claim called `name`.
    pub fn of_claim(cluster: &str, name: &str) -> Option<Self> {
        Self::of_member(cluster, name.strip_prefix(DATA_VOLUME)?.strip_prefix('-')?)
    }

    pub fn member(self, cluster: &str) -> String {
        format!("{cluster}-{self}")
    }

    pub fn claim(self, cluster: &str) -> String {
        format!("{DATA_VOLUME}-{cluster}-{self}")
    }
}

impl fmt::Display for Seat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.role, self.ordinal)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_clusters_own_members_have_seats() {
        for (name, want) in [
            ("demo-store-12", Some(Seat { role: Role::Store, ordinal: 12 })),
            ("demo-ingester-0", Some(Seat { role: Role::Ingester, ordinal: 0 })),
            ("demo-store-store-0", None),
            ("other-store-0", None),
            ("demo-store-01", None),
            ("demo-store-", None),
            ("demo-store-4294967295", None),
        ] {
            assert_eq!(Seat::of_member("demo", name), want, "{name}");
            assert_eq!(Seat::of_claim("demo", &format!("data-{name}")), want, "{name}");
        }
    }
}
