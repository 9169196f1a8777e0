//! Turns one planned action into one request.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::api::{DeleteParams, DynamicObject, EvictParams, Patch, PatchParams, Preconditions};
use kube::{Api, Client};
use logboom_model::Result;
use serde_json::{Value, json};

use super::failure;
use crate::manifests::Cluster;
use crate::manifests::names::{CONFIG_DIGEST, DRAINED, OPERATOR, REPLICATION_FACTOR};
use crate::plan::Action;

pub(super) async fn take(client: &Client, cluster: &Cluster, action: &Action) -> Result<()> {
    let pods = Api::<Pod>::namespaced(client.clone(), &cluster.namespace);
    let as_operator = PatchParams { field_manager: Some(OPERATOR.into()), ..PatchParams::default() };
    let annotate = |annotations: Value| Patch::Merge(json!({"metadata": {"annotations": annotations}}));
    let (attempt, outcome) = match action {
        Action::MarkClaim { seat, drained } => {
            let claims = Api::<PersistentVolumeClaim>::namespaced(client.clone(), &cluster.namespace);
            let factor = cluster.spec.replication_factor.to_string();
            let (name, patch) = (
                seat.claim(&cluster.name),
                annotate(json!({REPLICATION_FACTOR: factor, DRAINED: drained.to_string()})),
            );
            (format!("annotate claim {name}"), claims.patch_metadata(&name, &as_operator, &patch).await.map(drop))
        }
        Action::Apply(manifest) => {
            let api =
                Api::<DynamicObject>::namespaced_with(client.clone(), &cluster.namespace, &manifest.child.resource());
            let name = manifest.child.name(&cluster.name);
            let applied = api.patch_metadata(&name, &as_operator.force(), &Patch::Apply(&manifest.body)).await;
            (format!("apply {}", manifest.child.describe(&cluster.name)), applied.map(drop))
        }
        Action::Refresh { seat, digest } => {
            let name = seat.member(&cluster.name);
            let patched =
                match pods.patch_metadata(&name, &as_operator, &annotate(json!({CONFIG_DIGEST: digest}))).await {
                    // Its successor starts with fresh files.
                    Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
                    other => other.map(drop),
                };
            (format!("annotate pod {name}"), patched)
        }
        Action::Evict { seat, uid } => {
            let name = seat.member(&cluster.name);
            let this_pod =
                DeleteParams::default().preconditions(Preconditions { uid: Some(uid.clone()), resource_version: None });
            let eviction = EvictParams { delete_options: Some(this_pod), ..EvictParams::default() };
            (format!("evict pod {name}"), pods.evict(&name, &eviction).await.map(drop))
        }
    };
    outcome.map_err(|error| failure(&attempt, error))?;
    tracing::info!(request = attempt, "wrote to the API server");
    Ok(())
}
