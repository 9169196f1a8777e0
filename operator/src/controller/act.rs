//! Turns one planned action into one request.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::api::{DeleteParams, DynamicObject, EvictParams, Patch, PatchParams, Preconditions};
use kube::{Api, Client};
use logboom_model::Result;
use serde_json::{Value, json};

use super::failure;
use crate::manifests::Cluster;
use crate::manifests::names::{CONFIG_DIGEST, DRAINED, OPERATOR, Seat};
use crate::plan::Action;

pub(super) async fn take(client: &Client, cluster: &Cluster, action: &Action) -> Result<()> {
    let pods = Api::<Pod>::namespaced(client.clone(), &cluster.namespace);
    let as_operator = PatchParams { field_manager: Some(OPERATOR.into()), ..PatchParams::default() };
    let annotate = |annotations: Value| Patch::Merge(json!({"metadata": {"annotations": annotations}}));
    let patch_claim = async |verb: &str, seat: &Seat, patch: Patch<Value>| {
        let (claims, name) =
            (Api::<PersistentVolumeClaim>::namespaced(client.clone(), &cluster.namespace), seat.claim(&cluster.name));
        (format!("{verb} claim {name}"), claims.patch_metadata(&name, &as_operator, &patch).await.map(drop))
    };
    let (attempt, outcome) = match action {
        Action::MarkClaim { seat, drained } => {
            patch_claim("annotate", seat, annotate(json!({DRAINED: drained.to_string()}))).await
        }
        Action::TieClaim { seat, uid, tied } => {
            let owner = match tied {
                true => json!({"apiVersion": "logboom.dev/v1", "kind": "LogCluster", "name": cluster.name, "uid": uid}),
                false => json!({"$patch": "delete", "uid": uid}),
            };
            patch_claim("set the owner of", seat, Patch::Strategic(json!({"metadata": {"ownerReferences": [owner]}})))
                .await
        }
        Action::GrowClaim { seat, size } => {
            patch_claim("grow", seat, Patch::Merge(json!({"spec": {"resources": {"requests": {"storage": size}}}})))
                .await
        }
        Action::Delete(child) => {
            let api = Api::<DynamicObject>::namespaced_with(client.clone(), &cluster.namespace, &child.resource());
            let deleted = api.delete(&child.name(&cluster.name), &DeleteParams::background()).await;
            (format!("delete {}", child.describe(&cluster.name)), deleted.map(drop))
        }
        Action::Apply(manifest) => {
            let api =
                Api::<DynamicObject>::namespaced_with(client.clone(), &cluster.namespace, &manifest.child.resource());
            let name = manifest.child.name(&cluster.name);
            let applied = api.patch_metadata(&name, &as_operator.clone().force(), &Patch::Apply(&manifest.body)).await;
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
        Action::Evict { pod: name, uid, .. } => {
            let this_pod =
                DeleteParams::default().preconditions(Preconditions { uid: Some(uid.clone()), resource_version: None });
            let eviction = EvictParams { delete_options: Some(this_pod), ..EvictParams::default() };
            (format!("evict pod {name}"), pods.evict(name, &eviction).await.map(drop))
        }
    };
    outcome.map_err(|error| failure(&attempt, error))?;
    tracing::info!(request = attempt, "wrote to the API server");
    Ok(())
}
