//! The main job, by the commands of the quick start.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::core::v1::Node;
use kube::{Api, ResourceExt};
use logboom_harness::{Rows, success};

use crate::cluster::{Cluster, Forward};
use crate::corpus::Corpus;
use crate::eventually;
use crate::namespace::Namespace;

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn logs_come_back_once_and_byte_for_byte_before_and_after_pods_are_deleted() -> Result<()> {
    let corpus = Corpus::open()?;
    let namespace = Namespace::create("journey").await?;
    let demo = Cluster::create(&namespace, "demo", "{}").await?;
    namespace.kubectl("wait --for=condition=Ready logcluster/demo --timeout=150s").await?;

    // Ready is a promise: from here on nothing is tried twice.
    let service = demo.forward("svc/demo").await?;
    corpus.push(&service).await?;
    corpus.check(&service).await?;
    a_new_line_arrives_on_an_open_stream(&service).await?;

    demo.settle().await?;
    let table = namespace.kubectl("get logclusters --no-headers").await?;
    let mut columns: Vec<_> = table.split_whitespace().take(6).collect();
    assert!(columns.remove(4).ends_with("MB"), "{table}");
    assert_eq!(columns, ["demo", "True", "3/3", "3/3", "Settled"]);
    members_have_the_zones_of_their_nodes(&demo).await?;
    let (topology, before) = (demo.topology().await?, demo.lives().await?);

    // A port-forward ends with its pod, so this one goes to a member that stays.
    let survivor = demo.forward("pod/demo-store-0").await?;
    success(survivor.post("/admin/v1/flush")).await?;
    namespace.kubectl("delete pod demo-store-1 demo-ingester-1").await?;
    corpus.check(&survivor).await.context("while two pods are being recreated")?;
    assert_eq!(demo.topology().await?, topology);

    for name in ["demo-store-1", "demo-ingester-1"] {
        eventually(&format!("{name} to be back and to find the others"), async || {
            ensure!(demo.lives().await?.get(name).is_some_and(|life| *life != before[name]), "it has no new pod");
            namespace.kubectl(&format!("wait --for=condition=Ready pod/{name} --timeout=150s")).await?;
            ensure!(demo.status().await?.members.iter().all(|member| member.report.is_some()), "a member is missing");
            Ok(())
        })
        .await?;
    }
    demo.settle().await?;
    corpus.check(&demo.forward("pod/demo-store-1").await?).await.context("at the recreated store")?;
    corpus.check(&demo.forward("svc/demo").await?).await?;
    assert!(demo.lives().await?.values().all(|(_, restarts)| *restarts == 0), "a member has crashed");
    namespace.delete().await
}

async fn a_new_line_arrives_on_an_open_stream(at: &Forward) -> Result<()> {
    let mut stream = Rows::open(at.get("/api/v1/stream").query(&[("query", r#"{job="live"} |= "wanted""#)])).await?;
    success(at.post("/api/v1/push?label=job=live").body("passed over\nwanted, and live\n")).await?;
    loop {
        if let Some(line) = stream.next().await?.context("the stream has ended")?.line {
            assert_eq!(line, "wanted, and live");
            return Ok(());
        }
    }
}

async fn members_have_the_zones_of_their_nodes(cluster: &Cluster<'_>) -> Result<()> {
    let nodes = Api::<Node>::all(cluster.namespace.client.clone());
    let mut wanted = BTreeSet::new();
    for pod in cluster.pods().await? {
        let node = nodes.get(pod.spec.as_ref().and_then(|spec| spec.node_name.as_ref()).context("no node")?).await?;
        wanted.insert((pod.name_any(), node.labels().get("topology.kubernetes.io/zone").cloned().unwrap_or_default()));
    }
    eventually("members to know their zones", async || {
        let known = cluster.status().await?.members.into_iter().map(|member| (member.name, member.zone));
        let known: BTreeSet<_> = known.collect();
        ensure!(known == wanted, "they know {known:?}, and their nodes have {wanted:?}");
        Ok(())
    })
    .await
}
