//! What no single cluster's pass can do: says which agents may read pods' logs, and answers configs without a cluster.
//!
//! A namespaced object cannot own a ClusterRoleBinding. So there is one, which the chart owns, and the operator keeps
//! its subjects: the agents of each cluster that has a config to serve.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use k8s_openapi::api::rbac::v1::{ClusterRoleBinding, RoleBinding};
use kube::ResourceExt;
use kube::api::{ApiResource, DynamicObject, ListParams, Patch, PatchParams};
use kube::runtime::reflector::ObjectRef;
use logboom_model::{Error, Result};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::catalog::Catalog;
use super::watch::{self, Scope};
use super::{Shell, Watched, failure, retry_policy};
use crate::api::{LogCluster, Reason, Scrapers};
use crate::manifests::names::{Child, OPERATOR, Part};
use crate::plan::configs::Standing;

/// The chart's binding: one for the whole Kubernetes cluster, or one in each namespace that is served.
const BINDING: &str = "logboom-agent";
/// The binding is not watched, so this is how long drift in it may last. It is also the deadline of a round.
const INTERVAL: Duration = Duration::from_secs(60);
/// Changes come in bursts; one round serves them all.
const DEBOUNCE: Duration = Duration::from_millis(500);

/// Runs until it is dropped. `changed` is told when a cluster or a config comes, changes or goes.
pub(super) async fn keep(shell: &Shell, catalog: &Catalog, changed: &Notify) {
    let mut retrier = shell.host.retrier(&retry_policy(), "grant");
    loop {
        let outcome = timeout(INTERVAL, round(shell, catalog)).await;
        if let Err(error) = outcome.unwrap_or_else(|_| Err(Error::unavailable("the API server is silent"))) {
            let _ = timeout(retrier.pause_after(&error), changed.notified()).await;
            continue;
        }
        retrier.reset();
        let _ = timeout(INTERVAL, changed.notified()).await;
        sleep(DEBOUNCE).await;
    }
}

/// A namespace that fails holds up no other.
async fn round(shell: &Shell, catalog: &Catalog) -> Result<()> {
    let (configs, mut clusters, mut outcome) = (catalog.all(), HashMap::new(), Ok(()));
    for scope in shell.scopes().iter().filter(|_| !configs.is_empty()) {
        match list_clusters(shell, scope).await {
            Ok(listed) => clusters.extend(listed),
            // The namespace has gone, and the operator's rights with it.
            Err(kube::Error::Api(status)) if status.code == 403 && scope.is_some() => {}
            Err(error) => return Err(failure("list LogClusters", error)),
        }
    }
    let mut accounts = BTreeSet::new();
    for (cluster, config) in &configs {
        let namespace = cluster.namespace.as_deref().unwrap_or_default();
        match clusters.get(cluster) {
            Some(scrapers) if config.namespace == namespace || scrapers.admits(&config.namespace) => {
                accounts.insert((namespace, Child::Agents(Part::Account).name(&cluster.name)));
            }
            Some(_) => {}
            None => {
                let message = format!("the operator serves no LogCluster {} in namespace {namespace}", cluster.name);
                outcome = outcome.and(catalog.tell(config, Standing::refused(Reason::ClusterNotFound, &message)).await);
            }
        }
    }
    let subject = |(namespace, name)| json!({"kind": "ServiceAccount", "name": name, "namespace": namespace});
    let subjects: Vec<_> = accounts.into_iter().map(subject).collect();
    for scope in shell.scopes() {
        outcome = outcome.and(bind(shell, &scope, &subjects).await);
    }
    outcome
}

async fn list_clusters(shell: &Shell, scope: &Scope) -> kube::Result<Vec<(ObjectRef<Watched>, Scrapers)>> {
    let api = watch::untyped(&shell.client, scope, &ApiResource::erase::<LogCluster>(&()));
    let decode = |cluster: DynamicObject| {
        let key = ObjectRef::new(&cluster.name_any()).within(&cluster.namespace().unwrap_or_default());
        (key, Scrapers::deserialize(&cluster.data["spec"]["scraper"]).unwrap_or_default())
    };
    Ok(api.list(&ListParams::default()).await?.into_iter().map(decode).collect())
}

async fn bind(shell: &Shell, scope: &Scope, subjects: &[Value]) -> Result<()> {
    let resource = match scope {
        Some(_) => ApiResource::erase::<RoleBinding>(&()),
        None => ApiResource::erase::<ClusterRoleBinding>(&()),
    };
    let api = watch::untyped(&shell.client, scope, &resource);
    let live = api.get(BINDING).await.map_err(|error| failure(format_args!("read binding {BINDING}"), error))?;
    if live.data["subjects"].as_array().map_or(&[][..], Vec::as_slice) == subjects {
        return Ok(());
    }
    shell.metrics.writes.inc();
    let as_operator = PatchParams { field_manager: Some(OPERATOR.into()), ..PatchParams::default() };
    let patched = api.patch(BINDING, &as_operator, &Patch::Merge(json!({"subjects": subjects}))).await;
    patched.map(drop).map_err(|error| failure(format_args!("write binding {BINDING}"), error))
}
