//! What no single cluster's pass can do: says which agents may read pods' logs and which members may have tokens
//! reviewed, and answers configs without a cluster.
//!
//! A namespaced object cannot own a ClusterRoleBinding. So the chart owns one for each of the two rights, and the
//! operator keeps their subjects.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use k8s_openapi::api::rbac::v1::{ClusterRoleBinding, RoleBinding};
use kube::ResourceExt;
use kube::api::{ApiResource, DynamicObject, ListParams, Patch};
use kube::runtime::reflector::ObjectRef;
use logboom_model::{Error, Result};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::catalog::Catalog;
use super::watch::{self, Scope};
use super::{Shell, Watched, as_operator, failure, retry_policy};
use crate::api::{Auth, LogCluster, Reason, Scrapers};
use crate::manifests::names::{Child, Part};
use crate::plan::configs::Standing;

/// For the agents of each cluster that has a config to serve: one for the whole Kubernetes cluster, or one in each namespace that is served.
const AGENTS: &str = "logboom-agent";
/// For the members of each cluster that accepts the tokens of ServiceAccounts.
const MEMBERS: &str = "logboom-member";
/// The bindings are not watched, so this is how long drift in them may last. It is also the deadline of a round.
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
    for scope in &shell.scopes() {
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
            Some((scrapers, _)) if config.namespace == namespace || scrapers.admits(&config.namespace) => {
                accounts.insert((namespace, Child::Agents(Part::Account).name(&cluster.name)));
            }
            Some(_) => {}
            None => {
                let message = format!("the operator serves no LogCluster {} in namespace {namespace}", cluster.name);
                outcome = outcome.and(catalog.tell(config, Standing::refused(Reason::ClusterNotFound, &message)).await);
            }
        }
    }
    for scope in shell.scopes() {
        outcome = outcome.and(bind(shell, &scope, AGENTS, &accounts).await);
    }
    let reviewing = clusters.iter().filter(|(_, (_, auth))| auth.reviews_tokens());
    let accounts =
        reviewing.map(|(it, _)| (it.namespace.as_deref().unwrap_or_default(), Child::Account.name(&it.name)));
    outcome.and(bind(shell, &None, MEMBERS, &accounts.collect()).await)
}

async fn list_clusters(shell: &Shell, scope: &Scope) -> kube::Result<Vec<(ObjectRef<Watched>, (Scrapers, Auth))>> {
    let api = watch::untyped(&shell.client, scope, &ApiResource::erase::<LogCluster>(&()));
    let decode = |cluster: DynamicObject| {
        let key = ObjectRef::new(&cluster.name_any()).within(&cluster.namespace().unwrap_or_default());
        let spec = &cluster.data["spec"];
        (
            key,
            (
                Scrapers::deserialize(&spec["scraper"]).unwrap_or_default(),
                Auth::deserialize(&spec["auth"]).unwrap_or_default(),
            ),
        )
    };
    Ok(api.list(&ListParams::default()).await?.into_iter().map(decode).collect())
}

/// Each of `accounts` is a namespace and a name.
async fn bind(shell: &Shell, scope: &Scope, binding: &str, accounts: &BTreeSet<(&str, String)>) -> Result<()> {
    let subject = |(namespace, name): &(_, _)| json!({"kind": "ServiceAccount", "name": name, "namespace": namespace});
    let subjects: Vec<_> = accounts.iter().map(subject).collect();
    let resource = match scope {
        Some(_) => ApiResource::erase::<RoleBinding>(&()),
        None => ApiResource::erase::<ClusterRoleBinding>(&()),
    };
    let api = watch::untyped(&shell.client, scope, &resource);
    let live = api.get(binding).await.map_err(|error| failure(format_args!("read binding {binding}"), error))?;
    if live.data["subjects"].as_array().map_or(&[][..], Vec::as_slice) == subjects {
        return Ok(());
    }
    shell.metrics.writes.inc();
    let patched = api.patch(binding, &as_operator(), &Patch::Merge(json!({"subjects": subjects}))).await;
    patched.map(drop).map_err(|error| failure(format_args!("write binding {binding}"), error))
}
