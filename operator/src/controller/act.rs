//! Turns one planned action into one request.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, Secret};
use kube::api::{DeleteParams, EvictParams, Patch, PostParams, Preconditions};
use kube::{Api, Client};
use logboom_model::Result;
use serde_json::{Value, json};

use super::failure;
use super::requests::{as_operator, child_api};
use crate::manifests::Cluster;
use crate::manifests::names::{CONFIG_DIGEST, DRAINED, OPERATOR, Seat, first_tokens};
use crate::plan::Action;

pub(super) async fn take(client: &Client, cluster: &Cluster, action: &Action) -> Result<()> {
    let pods = Api::<Pod>::namespaced(client.clone(), &cluster.namespace);
    let as_operator = as_operator();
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
            let api = child_api(client, cluster, *child);
            let deleted = api.delete(&child.name(&cluster.name), &DeleteParams::background()).await;
            (format!("delete {}", child.describe(&cluster.name)), deleted.map(drop))
        }
        Action::CreateTokens(tokens) => {
            let name = first_tokens(&cluster.name);
            let secret = json!({"metadata": cluster.owning(name.clone()), "data": tokens.encode()});
            let secret: Secret = serde_json::from_value(secret).expect("that is the shape of a Secret");
            let parameters = PostParams { field_manager: Some(OPERATOR.into()), ..PostParams::default() };
            let created = Api::namespaced(client.clone(), &cluster.namespace).create(&parameters, &secret).await;
            (format!("create Secret {name}"), created.map(drop))
        }
        Action::Apply(manifest) => {
            let api = child_api(client, cluster, manifest.child);
            let name = manifest.child.name(&cluster.name);
            let applied = api.patch_metadata(&name, &as_operator.clone().force(), &Patch::Apply(&manifest.body)).await;
            (format!("apply {}", manifest.child.describe(&cluster.name)), applied.map(drop))
        }
        Action::Refresh { pod: name, digest, .. } => {
            let patched = match pods.patch_metadata(name, &as_operator, &annotate(json!({CONFIG_DIGEST: digest}))).await
            {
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
