//! Reads one cluster from the API server and from its members.

use std::collections::BTreeMap;
use std::fmt::Debug;

use futures::future::try_join_all;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1 as core;
use kube::api::{DynamicObject, ListParams, PartialObjectMeta};
use kube::runtime::reflector::{ObjectRef, Store};
use kube::{Api, Client, Resource, ResourceExt};
use logboom_model::{Error, Result, Topology};
use serde::de::DeserializeOwned;

use super::failure;
use super::probe::Prober;
use crate::manifests::Cluster;
use crate::manifests::names::{Child, MEMBER_OF, Seat, TOPOLOGY_FILE, ZONE};
use crate::observed::{Observed, Pod, Stage};

pub(super) struct Observer {
    client: Client,
    nodes: Store<PartialObjectMeta<core::Node>>,
    prober: Prober,
}

impl Observer {
    pub fn new(client: Client, nodes: Store<PartialObjectMeta<core::Node>>) -> Self {
        Self { client, nodes, prober: Prober::new() }
    }

    pub async fn observe(&self, cluster: &Cluster) -> Result<Observed> {
        self.nodes.wait_until_ready().await.map_err(|_| Error::unavailable("the watch on nodes has ended"))?;
        let (children, pods, claims) = tokio::try_join!(
            try_join_all(Child::ALL.map(|child| self.get(cluster, child))),
            self.list::<core::Pod>(cluster),
            self.list::<core::PersistentVolumeClaim>(cluster),
        )?;

        let mut observed = Observed::default();
        for (child, object) in Child::ALL.into_iter().zip(children) {
            let Some(object) = object else { continue };
            observed.children.insert(child, object.metadata.clone());
            if child == Child::Config {
                observed.topology =
                    object.data["data"][TOPOLOGY_FILE].as_str().and_then(|text| Topology::parse(text).ok());
            } else if let Child::Set(role) = child {
                let set: StatefulSet = object.try_parse().map_err(|error| Error::invalid(error.to_string()))?;
                observed.sets.insert(role, (&set).into());
            }
        }
        for claim in &claims {
            observed.claims.extend(Seat::of_claim(&cluster.name, &claim.name_any()).map(|seat| (seat, claim.into())));
        }

        let mut addresses = BTreeMap::new();
        for live in &pods {
            let Some(seat) = seat_of(cluster, &observed, live) else { continue };
            let pod = Pod::new(live, |node| self.nodes.get(&ObjectRef::new(node))?.labels().get(ZONE).cloned());
            // A member that has left no longer speaks for the cluster.
            let listed = observed.topology.as_ref().is_none_or(|topology| topology.member(&live.name_any()).is_some());
            let address = live.status.as_ref().and_then(|status| status.pod_ip.as_ref()?.parse().ok());
            addresses.extend(address.filter(|_| listed && pod.stage == Stage::Ready).map(|address| (seat, address)));
            observed.pods.insert(seat, pod);
        }
        observed.views = self.prober.ask_all(cluster, addresses).await;
        Ok(observed)
    }

    async fn get(&self, cluster: &Cluster, child: Child) -> Result<Option<DynamicObject>> {
        let api = Api::namespaced_with(self.client.clone(), &cluster.namespace, &child.resource());
        let object = api.get_opt(&child.name(&cluster.name)).await;
        object.map_err(|error| failure(format_args!("read {}", child.describe(&cluster.name)), error))
    }

    async fn list<K>(&self, cluster: &Cluster) -> Result<Vec<K>>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned,
    {
        let members = ListParams::default().labels(&format!("{MEMBER_OF}={}", cluster.name));
        let list = Api::<K>::namespaced(self.client.clone(), &cluster.namespace).list(&members).await;
        list.map(|list| list.items).map_err(|error| failure(format_args!("list {}", K::plural(&())), error))
    }
}

/// A pod's seat, unless it is left over from an earlier StatefulSet.
fn seat_of(cluster: &Cluster, observed: &Observed, pod: &core::Pod) -> Option<Seat> {
    let seat = Seat::of_member(&cluster.name, &pod.name_any())?;
    let set = observed.children.get(&Child::Set(seat.role))?.uid.as_ref()?;
    pod.owner_references().iter().any(|owner| owner.uid == *set).then_some(seat)
}
