//! Changes to a running cluster, under pushes and queries: nothing is lost, and nothing is doubled.

use anyhow::{Result, bail, ensure};
use futures::TryStreamExt;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::runtime::{WatchStreamExt, reflector, watcher};
use logboom_model::topology::{Role, State};
use logboom_operator::api::{ConditionType, Reason, Truth};

use crate::cluster::Cluster;
use crate::namespace::Namespace;
use crate::traffic::Traffic;
use crate::{eventually, operator, until};

/// Enough that each of three stores all but certainly gets one.
const TENANTS: u32 = 40;

/// Data reaches the stores quickly, and moves between them quickly.
pub fn spec(copies: u32, ingesters: u32, stores: u32) -> String {
    format!(
        "{{replicationFactor: {copies}, scraper: {{replicas: 0}}, ingester: {{replicas: {ingesters}, segmentAge: 1s}}, \
         store: {{replicas: {stores}, segmentAge: 1s, repairInterval: 1s}}}}"
    )
}

async fn bytes_held_by(cluster: &Cluster<'_>, name: &str) -> Result<u64> {
    let member = cluster.status().await?.members.into_iter().find(|member| member.name == name);
    Ok(member.and_then(|member| member.report).map_or(0, |report| report.held_bytes))
}

/// With one copy, no other member can cover for one that was removed too early.
#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn members_are_drained_before_they_are_removed() -> Result<()> {
    let namespace = Namespace::create("scale").await?;
    let cluster = Cluster::create(&namespace, "demo", &spec(1, 2, 3)).await?;
    cluster.settle().await?;

    // Tenants are placed independently, so some of these land on the stores that are to go.
    let for_tenant =
        |request: http::request::Builder, tenant: u32| request.header("X-Scope-OrgID", format!("t{tenant}"));
    for tenant in 0..TENANTS {
        cluster
            .request(for_tenant(http::Request::post("/"), tenant), "/api/v1/push?label=a=b", "a tenant's line")
            .await?;
    }
    cluster.flush().await?;
    until("the last store to hold data", async || Ok(bytes_held_by(&cluster, "demo-store-2").await? > 0)).await?;

    let traffic = Traffic::default();
    let shrink = async {
        cluster.apply(&spec(1, 1, 1)).await?;
        // A new operator carries on from wherever the old one got to.
        eventually("the first step", || cluster.condition(ConditionType::Progressing)).await?;
        operator::kubectl("delete pods --all --wait=false").await?;
        cluster.settle().await
    };
    traffic.around(&cluster, shrink).await?;
    assert_eq!(cluster.lives().await?.keys().collect::<Vec<_>>(), ["demo-ingester-0", "demo-store-0"]);
    for tenant in 0..TENANTS {
        let path = "/api/v1/query?query=%7Ba%3D%22b%22%7D";
        let answer = cluster.request(for_tenant(http::Request::get("/"), tenant), path, "").await?;
        assert_eq!(answer.matches("a tenant's line").count(), 1, "tenant {tenant}");
    }
    let drained =
        r#"get pvc -o jsonpath={.items[?(@.metadata.annotations.logboom\.dev/drained=="true")].metadata.name}"#;
    assert_eq!(namespace.kubectl(drained).await?, "data-demo-ingester-1 data-demo-store-1 data-demo-store-2");

    // A member returns to the claim that it left.
    traffic
        .around(&cluster, async {
            cluster.apply(&spec(1, 1, 2)).await?;
            cluster.settle().await
        })
        .await?;

    // Claims outlive the cluster, and applying it again does not get around the drain.
    namespace.kubectl("delete logcluster demo --cascade=foreground").await?;
    cluster.apply(&spec(1, 1, 1)).await?;
    cluster.settle().await?;
    traffic.check(&cluster).await?;

    cluster.patch("{claimPolicy: Delete}").await?;
    cluster.settle().await?;
    namespace.kubectl("delete logcluster demo").await?;
    until("the claims to go", async || Ok(namespace.kubectl("get pvc -o name").await?.is_empty())).await?;
    namespace.delete().await
}

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn pods_are_replaced_one_at_a_time_and_a_bad_image_stops_at_the_first() -> Result<()> {
    let namespace = Namespace::create("roll").await?;
    let cluster = Cluster::create(&namespace, "demo", &spec(3, 3, 4)).await?;
    cluster.settle().await?;
    let before = cluster.lives().await?;

    let changes = async {
        // No registry is asked for an image whose name is not valid.
        cluster.patch("{image: Not/An/Image}").await?;
        cluster.reach(Reason::Rolling, "demo-store-3 does not run").await?;
        assert_eq!(cluster.condition(ConditionType::Ready).await?.status, Truth::True);
        cluster.say(ConditionType::Degraded, Reason::ImageUnavailable, "correct spec.image").await?;

        // A member that is down cannot drain, which leaves time for a change of mind.
        let state =
            async || Ok::<_, anyhow::Error>(cluster.topology().await?.tier(Role::Store).last().map(|it| it.state));
        cluster.patch("{store: {replicas: 3}}").await?;
        cluster.reach(Reason::Draining, "removing demo-store-3: demo-store-3 does not run").await?;
        assert_eq!(state().await?, Some(State::Draining));
        cluster.patch("{store: {replicas: 4}}").await?;
        cluster.reach(Reason::Rolling, "demo-store-3 does not run").await?;
        assert_eq!(state().await?, Some(State::Active));

        let now = cluster.lives().await?;
        assert_eq!(before.keys().filter(|name| now[*name] != before[*name]).collect::<Vec<_>>(), ["demo-store-3"]);
        cluster.patch("{image: null, ingester: {resources: {requests: {cpu: 50m, memory: 64Mi}}}}").await?;
        cluster.settle().await?;
        cluster.patch("{store: {replicas: 3}}").await?;
        cluster.settle().await
    };
    let traffic = Traffic::default();
    tokio::select! {
        outcome = traffic.around(&cluster, changes) => outcome?,
        outcome = never_two_down(&namespace) => outcome?,
    }
    let after = cluster.lives().await?;
    for (name, life) in before.iter().filter(|(name, _)| *name != "demo-store-3") {
        assert_eq!(after[name] != *life, name.contains("ingester"), "{name}: only a changed template replaces a pod");
    }
    namespace.delete().await
}

/// Follows every change of every pod, and ends only with an error.
async fn never_two_down(namespace: &Namespace) -> Result<()> {
    let (pods, writer) = reflector::store();
    let changes = watcher(namespace.api::<Pod>(), watcher::Config::default()).reflect(writer).touched_objects();
    let mut changes = std::pin::pin!(changes);
    let is_up = |pod: &Pod| {
        let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
        pod.metadata.deletion_timestamp.is_none() && conditions.any(|it| it.type_ == "Ready" && it.status == "True")
    };
    let mut most = 0;
    while changes.try_next().await?.is_some() {
        let up: Vec<String> = pods.state().iter().filter(|pod| is_up(pod)).map(|pod| pod.name_any()).collect();
        most = most.max(pods.len());
        ensure!(up.len() + 1 >= most, "only {up:?} are up");
    }
    bail!("the watch on pods has ended")
}
