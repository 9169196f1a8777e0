//! Who is in a cluster: the `--topology` file, which the operator publishes in a ConfigMap.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Error, Result, yaml};

/// The most copies that a cluster may keep.
pub const MAX_REPLICATION_FACTOR: u32 = 9;

/// A number of copies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Factor(pub u32);

impl Factor {
    /// How many copies there are.
    pub fn copies(self) -> usize {
        self.0.max(1) as usize
    }

    /// How many of them make data safe.
    pub fn majority(self) -> usize {
        self.copies() / 2 + 1
    }

    /// How many members of a tier may be missing while every majority keeps a member that is not.
    pub fn tolerated(self) -> usize {
        self.copies() - self.majority()
    }
}

/// The members of one cluster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Topology {
    /// Checked on every call between members, and recorded in each data folder.
    pub cluster: String,
    /// How many copies of each line are kept.
    pub replication_factor: u32,
    /// The ingesters and stores.
    pub members: Vec<Member>,
}

/// One ingester or store.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Member {
    /// Unique in the cluster.
    pub name: String,
    /// Its tier.
    pub role: Role,
    /// `host:port` for clients. The member listens on that address if the host is an IP address or `localhost`, and
    /// on that port of every interface if it is any other name.
    pub http: String,
    /// `host:port` for other members, listened on in the same way.
    pub grpc: String,
    /// Its failure domain. Copies are spread over zones.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub zone: String,
    /// What it is asked to do.
    #[serde(default)]
    pub state: State,
}

/// The tier of a member.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Role {
    /// Takes pushes and holds them until the stores have them.
    Ingester,
    /// Keeps segments.
    Store,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ingester => "ingester",
            Self::Store => "store",
        })
    }
}

/// Whether a member takes new data, from least to most restricted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum State {
    /// Takes new data.
    #[default]
    Active,
    /// Keeps and serves what it has, and takes nothing new.
    ReadOnly,
    /// Takes nothing new, and gives what it has to others.
    Draining,
}

impl Topology {
    /// Parses and validates a topology file.
    pub fn parse(text: &str) -> Result<Self> {
        let topology: Self = yaml::parse(text)?;
        topology.validate().map(|()| topology)
    }

    /// The member called `name`.
    pub fn member(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.name == name)
    }

    /// The members of one tier.
    pub fn tier(&self, role: Role) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| member.role == role)
    }

    /// How many copies are to be kept.
    pub fn factor(&self) -> Factor {
        Factor(self.replication_factor)
    }

    fn validate(&self) -> Result<()> {
        check_name("cluster", &self.cluster)?;
        let copies = self.replication_factor;
        if !(1..=MAX_REPLICATION_FACTOR).contains(&copies) {
            return Err(Error::invalid(format!("replicationFactor is {copies}; use 1 to {MAX_REPLICATION_FACTOR}")));
        }
        let (mut names, mut addresses) = (BTreeSet::new(), BTreeSet::new());
        for Member { name, http, grpc, .. } in &self.members {
            check_name("member", name)?;
            if !names.insert(name) {
                return Err(Error::invalid(format!("member {name} appears twice")));
            }
            for address in [http, grpc] {
                check_address(address).map_err(|error| error.context(format!("member {name}")))?;
                if !addresses.insert(address) {
                    return Err(Error::invalid(format!("member {name}: address {address} appears twice")));
                }
            }
        }
        for role in [Role::Ingester, Role::Store] {
            let count = self.tier(role).count();
            if count < self.factor().copies() {
                let remedy = format!("add {role}s or lower replicationFactor");
                return Err(Error::invalid(format!("{count} {role}s cannot hold {copies} copies; {remedy}")));
            }
        }
        Ok(())
    }
}

fn check_name(what: &str, name: &str) -> Result<()> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if (1..=253).contains(&name.len()) && name.chars().all(allowed) {
        return Ok(());
    }
    Err(Error::invalid(format!("{what} name {name:?} is not valid: use 1 to 253 letters, digits and -_.")))
}

fn check_address(address: &str) -> Result<()> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.:[]".contains(c);
    match address.rsplit_once(':').map(|(host, port)| (host, port.parse::<u16>())) {
        Some(("0.0.0.0" | "[::]", _)) => {
            Err(Error::invalid(format!("{address} is a wildcard; give an address that other members can reach")))
        }
        Some((host, Ok(1..))) if !host.is_empty() && host.chars().all(allowed) => Ok(()),
        _ => Err(Error::invalid(format!("{address:?} is not an address such as 127.0.0.1:3101"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE_OF_EACH: &str = r#"
cluster: demo
replicationFactor: 1
members:
  - {name: ingester-0, role: ingester, http: "127.0.0.1:3101", grpc: "127.0.0.1:9101", zone: a, state: Active}
  - {name: store-0, role: store, http: "127.0.0.1:3102", grpc: "127.0.0.1:9102"}
"#;

    #[test]
    fn a_topology_survives_rendering() {
        let topology = Topology::parse(ONE_OF_EACH).unwrap();
        assert_eq!(Topology::parse(&yaml::render(&topology).unwrap()), Ok(topology));
    }

    #[test]
    fn mistakes_are_named() {
        for (from, to, want) in [
            ("Factor: 1", "Factor: 3", "1 ingesters cannot hold 3 copies"),
            ("Factor: 1", "Factor: 0", "replicationFactor is 0"),
            ("store-0", "ingester-0", "member ingester-0 appears twice"),
            ("9102", "9101", "address 127.0.0.1:9101 appears twice"),
            ("127.0.0.1:9102", "0.0.0.0:9102", "is a wildcard"),
            ("127.0.0.1:9102", "nowhere", "is not an address"),
            ("zone:", "zome:", "unknown field `zome`"),
            ("demo", "de mo", "cluster name"),
        ] {
            let error = Topology::parse(&ONE_OF_EACH.replace(from, to)).unwrap_err();
            assert!(error.message.contains(want), "{error}");
        }
    }

    #[test]
    fn every_majority_outnumbers_the_tolerated() {
        for (factor, majority, tolerated) in [(1, 1, 0), (2, 2, 0), (3, 2, 1), (4, 3, 1), (5, 3, 2)] {
            assert_eq!((Factor(factor).majority(), Factor(factor).tolerated()), (majority, tolerated));
        }
    }
}
