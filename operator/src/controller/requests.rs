//! What requests to the API server have in common.

use kube::api::{ApiResource, DynamicObject, Patch, PatchParams};
use kube::{Api, Client};
use serde::Serialize;
use serde_json::json;

use super::Shell;
use crate::manifests::Cluster;
use crate::manifests::names::{Child, OPERATOR};

/// Makes the operator the manager of the fields that a patch sets.
pub(crate) fn as_operator() -> PatchParams {
    PatchParams::apply(OPERATOR)
}

pub(super) fn child_api(client: &Client, cluster: &Cluster, child: Child) -> Api<DynamicObject> {
    Api::namespaced_with(client.clone(), &cluster.namespace, &child.resource())
}

/// One life of an object. With the UID, one that was deleted and made again meanwhile does not inherit a status.
pub(super) struct Subject<'a> {
    pub resource: ApiResource,
    pub namespace: &'a str,
    pub name: &'a str,
    pub uid: &'a str,
}

impl Shell {
    /// It is no failure if the object has gone since it was read.
    pub(super) async fn apply_status(&self, subject: Subject<'_>, status: impl Serialize) -> kube::Result<()> {
        let Subject { resource, namespace, name, uid } = subject;
        let api = Api::<DynamicObject>::namespaced_with(self.client.clone(), namespace, &resource);
        let ApiResource { api_version, kind, .. } = resource;
        let patch = json!({"apiVersion": api_version, "kind": kind, "metadata": {"uid": uid}, "status": status});
        self.metrics.writes.inc();
        match api.patch_status(name, &as_operator().force(), &Patch::Apply(patch)).await {
            Err(kube::Error::Api(status)) if status.is_not_found() || status.is_conflict() => Ok(()),
            written => written.map(drop),
        }
    }
}
