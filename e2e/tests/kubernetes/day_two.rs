//! One cluster through the changes of its life, under pushes and queries, and with three copies to keep.

use anyhow::Result;
use logboom_operator::api::{ConditionType, Reason};

use crate::changes::spec;
use crate::cluster::Cluster;
use crate::namespace::Namespace;
use crate::traffic::Traffic;
use crate::{operator, until};

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn a_cluster_scales_grows_loses_a_claim_and_changes_its_factor() -> Result<()> {
    let namespace = Namespace::create("day-two").await?;
    let cluster = Cluster::create(&namespace, "demo", &spec(3, 3, 3)).await?;
    cluster.settle().await?;
    let traffic = Traffic::default();
    let change = async |spec: &str| {
        cluster.patch(spec).await?;
        traffic.around(&cluster, cluster.settle()).await
    };

    let lives = cluster.lives().await?;
    change("{store: {storage: {size: 60Gi}}}").await?;
    change("{store: {replicas: 5}, ingester: {replicas: 4}}").await?;
    let sizes = "get pvc -l app.kubernetes.io/component=store -o jsonpath={.items[*].status.capacity.storage}";
    assert_eq!(namespace.kubectl(sizes).await?, ["60Gi"; 5].join(" "));

    let shrink = async {
        cluster.patch("{store: {replicas: 3}, ingester: {replicas: 3}}").await?;
        cluster.reach(Reason::Draining, "removing").await?;
        operator::kubectl("delete pods --all --force --grace-period=0").await?;
        cluster.settle().await
    };
    traffic.around(&cluster, shrink).await?;
    assert_eq!(cluster.lives().await?, lives, "no member that stayed was restarted");

    let lose_a_claim = async {
        let claim = "get pvc data-demo-store-1 -o jsonpath={.metadata.uid}";
        let lost = namespace.kubectl(claim).await?;
        namespace.kubectl("delete pvc/data-demo-store-1 pod/demo-store-1 --wait=false").await?;
        cluster.say(ConditionType::Degraded, Reason::MemberUnavailable, "demo-store-1").await?;
        until("a new claim", async || Ok(namespace.kubectl(claim).await? != lost)).await?;
        cluster.settle().await
    };
    traffic.around(&cluster, lose_a_claim).await?;

    change("{replicationFactor: 1, store: {replicas: 1}, ingester: {replicas: 1}}").await?;
    change("{replicationFactor: 3, store: {replicas: 3}, ingester: {replicas: 3}}").await?;
    // What was on one store alone is now on the others too.
    cluster.flush().await?;
    namespace.kubectl("delete pvc/data-demo-store-0 pod/demo-store-0").await?;
    traffic.check(&cluster).await?;
    namespace.delete().await
}
