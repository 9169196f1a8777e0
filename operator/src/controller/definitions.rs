//! Waits for the custom resources' definitions, and brings them to this operator's version, which Helm never does.

use kube::api::{ApiResource, DynamicObject, GroupVersionKind, ListParams, Patch, PatchParams};
use kube::{Api, ResourceExt};
use logboom_model::Result;
use serde_json::Value;

use super::{Shell, Watched, failure, retry_policy, watch};
use crate::api::{DEFINITION_DIGEST, definition, scrape_config_definition};
use crate::manifests::names::OPERATOR;

/// Ends once the API server serves LogClusters in some scope. A namespace of the list may have been deleted.
pub(super) async fn wait(shell: &Shell) {
    let mut retrier = shell.host.retrier(&retry_policy(), "start");
    for scope in shell.scopes().iter().cycle() {
        match watch::api::<Watched>(&shell.client, scope).list(&ListParams::default().limit(1)).await {
            Ok(_) => return,
            Err(error) => retrier.persist(&failure("list LogClusters (is their definition installed?)", error)).await,
        }
    }
}

/// Only for the holder of the lease, so that two versions never take turns.
pub(super) async fn upgrade(shell: &Shell) {
    let mut retrier = shell.host.retrier(&retry_policy(), "upgrade definitions");
    for definition in [definition(), scrape_config_definition()] {
        while let Err(error) = apply(shell, &definition).await {
            retrier.persist(&error).await;
        }
    }
}

async fn apply(shell: &Shell, definition: &Value) -> Result<()> {
    let kind = GroupVersionKind::gvk("apiextensions.k8s.io", "v1", "CustomResourceDefinition");
    let api = Api::<DynamicObject>::all_with(shell.client.clone(), &ApiResource::from_gvk(&kind));
    let metadata = &definition["metadata"];
    let name = metadata["name"].as_str().unwrap_or_default();
    let live =
        api.get_metadata_opt(name).await.map_err(|error| failure(format_args!("read definition {name}"), error))?;
    let digest = live.as_ref().and_then(|live| live.annotations().get(DEFINITION_DIGEST));
    if digest.is_some_and(|digest| metadata["annotations"][DEFINITION_DIGEST] == **digest) {
        return Ok(());
    }
    shell.metrics.writes.inc();
    let applied = api.patch_metadata(name, &PatchParams::apply(OPERATOR).force(), &Patch::Apply(definition)).await;
    applied.map_err(|error| failure(format_args!("apply definition {name}"), error))?;
    tracing::info!(name, "upgraded a definition");
    Ok(())
}
