//! How the operator treats the API server, other people's objects, and other operators.

use anyhow::Result;
use logboom_operator::api::Reason;
use serde_json::Value;

use crate::cluster::{Cluster, SMALLEST};
use crate::namespace::Namespace;
use crate::{eventually, operator, until};

const PASSES: &str = r#"reconciles_total{result="ok"}"#;

/// The operator's writes in a namespace, as the API server has logged them. Only the tests' own cluster has that log.
fn audited_writes(namespace: &Namespace) -> Result<Option<Vec<String>>> {
    let Some(log) = std::env::var_os("LOGBOOM_E2E_AUDIT_LOG") else { return Ok(None) };
    let log = std::fs::read_to_string(log)?;
    // The last line may be half written.
    let entries = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let ours = entries.filter(|entry| entry["objectRef"]["namespace"] == namespace.name);
    Ok(Some(ours.map(|entry| format!("{} {}", entry["verb"], entry["requestURI"])).collect()))
}

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn a_settled_cluster_causes_no_writes_whichever_operator_leads() -> Result<()> {
    let namespace = Namespace::create("settled").await?;
    // The API server rewrites both of these amounts, which must not look like drift.
    let spec = SMALLEST.replace("store: {", "store: {resources: {requests: {cpu: '0.05', memory: 0.125Gi}}, ");
    let cluster = Cluster::create(&namespace, "demo", &spec.replace("replicas: 0", "replicas: 1")).await?;
    let mut pods = operator::scale(2).await?;
    cluster.settle().await?;

    let leader = operator::leader().await?;
    pods.retain(|pod| *pod != leader);
    let standby = &pods[0];
    assert_eq!((operator::metric(&leader, "leader").await?, operator::metric(standby, "leader").await?), (1, 0));
    assert_eq!(operator::metric(standby, "reconcile_duration_seconds_count").await?, 0);
    let (lives, audited) = (cluster.lives().await?, audited_writes(&namespace)?);
    assert!(audited.as_ref().is_none_or(|writes| !writes.is_empty()), "the audit log misses the operator");

    operator::kubectl(&format!("annotate pod {leader} controller.kubernetes.io/pod-deletion-cost=-1")).await?;
    operator::scale(1).await?;
    let ready = format!(r#"cluster_ready{{cluster_namespace="{}",cluster_name="demo"}}"#, namespace.name);
    until("the standby to take over", async || Ok(operator::metric(standby, &ready).await? == 1)).await?;
    // Each annotation wakes the operator, and is none of its business.
    for child in ["service/demo", "statefulset/demo-store", "configmap/demo-topology", "pod/demo-store-0"] {
        let passes = operator::metric(standby, PASSES).await?;
        namespace.kubectl(&format!("annotate {child} example.com/note=mine")).await?;
        until("another pass", async || Ok(operator::metric(standby, PASSES).await? > passes)).await?;
    }
    assert_eq!(operator::metric(standby, "writes_total").await?, 0);
    assert_eq!((cluster.lives().await?, audited_writes(&namespace)?), (lives, audited));

    // Nothing holds up a deletion while the operator is away.
    operator::scale(0).await?;
    namespace.kubectl("delete logcluster demo").await?;
    namespace.kubectl("wait --for=delete statefulset/demo-store service/demo --timeout=150s").await?;
    assert_eq!(namespace.kubectl("get pvc -o name").await?.lines().count(), 2);
    operator::scale(1).await?;
    namespace.delete().await
}

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn drift_is_repaired_and_settings_apply_without_a_restart() -> Result<()> {
    let namespace = Namespace::create("drift").await?;
    let cluster = Cluster::create(&namespace, "demo", SMALLEST).await?;
    cluster.settle().await?;
    let lives = cluster.lives().await?;

    let remove_probe = r#"[{"op":"remove","path":"/spec/template/spec/containers/0/livenessProbe"}]"#;
    for (damage, child, field) in [
        ("delete service demo-ingest", "service/demo-ingest", ".spec.selector"),
        ("set selector service demo app=other", "service/demo", ".spec.selector"),
        ("label service demo app.kubernetes.io/managed-by-", "service/demo", ".metadata.labels"),
        ("delete configmap demo-topology", "configmap/demo-topology", ".data"),
        (r#"patch configmap demo-topology -p {"data":{"topology.yaml":"?"}}"#, "configmap/demo-topology", ".data"),
        ("set image statefulset/demo-store logboom=Other", "statefulset/demo-store", ".spec.template"),
        (
            &format!("patch statefulset demo-store --type=json -p {remove_probe}"),
            "statefulset/demo-store",
            ".spec.template",
        ),
    ] {
        let read = format!("get {child} -o jsonpath={{{field}}}");
        let before = namespace.kubectl(&read).await?;
        namespace.kubectl(damage).await?;
        until(&format!("the repair of: {damage}"), async || Ok(namespace.kubectl(&read).await? == before)).await?;
    }

    // While it is paused, drift stays.
    cluster.patch("{paused: true}").await?;
    cluster.reach(Reason::Paused, "").await?;
    namespace.kubectl("delete service demo-ingest").await?;
    cluster.patch("{retention: {period: 2d}}").await?;
    cluster.reach(Reason::Paused, "").await?;
    assert_eq!(namespace.kubectl("get service demo-ingest --ignore-not-found").await?, "");
    cluster.patch("{paused: false}").await?;
    eventually("the Service", || namespace.kubectl("get service demo-ingest")).await?;

    let push = || cluster.request(http::Request::post("/"), "/api/v1/push?label=a=b", "more than eight bytes");
    eventually("a push", push).await?;
    cluster.apply(&SMALLEST.replacen('{', "{limits: {maxBodySize: '8'}, ", 1)).await?;
    eventually("the new limit", async || match push().await.map_err(anyhow::Error::downcast) {
        Err(Ok(kube::Error::Api(refusal))) if refusal.code == 413 => Ok(()),
        other => anyhow::bail!("a push gives {other:?}"),
    })
    .await?;
    cluster.settle().await?;
    assert_eq!(cluster.lives().await?, lives);
    namespace.delete().await
}

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn a_cluster_that_cannot_be_run_says_why_and_holds_up_no_other() -> Result<()> {
    let namespace = Namespace::create("broken").await?;

    // A definition that is newer than the operator admits a field that the operator cannot decode.
    let field = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/retry/properties/newer";
    let patch_definition = async |change: &str| {
        let patch = format!(r#"[{{"path":"{field}",{change}}}]"#);
        namespace.kubectl(&format!("patch crd logclusters.logboom.dev --type=json -p {patch}")).await
    };
    patch_definition(r#""op":"add","value":{"type":"boolean"}"#).await?;
    let undecodable =
        eventually("the newer field", || Cluster::create(&namespace, "newer", "{retry: {newer: true}}")).await?;
    undecodable.reach(Reason::InvalidSpec, "unknown field `newer`").await?;

    Cluster::create(&namespace, "invalid", "{retry: {max: 0d}}").await?.reach(Reason::InvalidSpec, "retry.min").await?;

    namespace.kubectl("create service clusterip shop --tcp=80").await?;
    Cluster::create(&namespace, "shop", SMALLEST).await?.reach(Reason::NameTaken, "Service shop exists").await?;
    assert_eq!(namespace.kubectl("get service shop -o jsonpath={.spec.selector}").await?, r#"{"app":"shop"}"#);

    // The longest name there may be, held up by a quota and then by its own appetite.
    let longest = "x".repeat(43);
    namespace.kubectl("create quota none --hard=count/statefulsets.apps=0").await?;
    namespace.kubectl("wait --for=jsonpath={.status.hard} quota/none --timeout=150s").await?;
    let greedy = SMALLEST.replace("replicas: 1", "replicas: 2, resources: {requests: {cpu: 100000}}");
    let cluster = Cluster::create(&namespace, &longest, &greedy).await?;
    cluster.reach(Reason::RequestFailed, "quota").await?;
    namespace.kubectl("delete quota none").await?;
    cluster.reach(Reason::WaitingForMembers, "Insufficient cpu").await?;
    // Members that never had a volume go without a drain, and pods that never ran do not hold up their correction.
    cluster.apply(SMALLEST).await?;
    cluster.settle().await?;

    patch_definition(r#""op":"remove""#).await?;
    namespace.delete().await
}
