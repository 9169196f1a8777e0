//! What a real API server makes of the generated definition.

use anyhow::Result;
use logboom_operator::api::{LogCluster, LogClusterSpec};

use crate::cluster::{Cluster, manifest};
use crate::namespace::Namespace;

/// Warnings count as errors, so that a schema which is only tolerated does not pass.
const DRY_RUN: &str = "apply --dry-run=server --warnings-as-errors -o json -f -";

async fn assert_refused(namespace: &Namespace, name: &str, spec: &str, wanted: &str) {
    let refusal = namespace.feed(DRY_RUN, &manifest(name, spec)).await.expect_err(spec).to_string();
    assert!(refusal.contains(wanted), "{name} {spec}: {refusal}");
}

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn sense_is_accepted_and_nonsense_is_refused_in_plain_words() -> Result<()> {
    let namespace = Namespace::create("validation").await?;
    namespace
        .feed(
            DRY_RUN,
            include_str!("../../../crds/logclusters.yaml").replace("logboom.dev", "trial.logboom.dev").as_str(),
        )
        .await?;

    for spec in ["", "null", "{}", "{store: null, retention: {}, ingester: {storage: {}}}"] {
        let stored: LogCluster = serde_json::from_str(&namespace.feed(DRY_RUN, &manifest("demo", spec)).await?)?;
        assert_eq!(stored.spec.settings(), LogClusterSpec::default().settings(), "{spec}");
    }
    for spec in [
        "{retention: {maxSize: 40Gi}}",
        "{retry: {min: 1m, max: 1d, factor: 1.5, jitter: full, steps: [1s, 1h30m]}}",
        "{store: {resources: {requests: {cpu: 500m, memory: 1.5Gi}, limits: {cpu: 1, memory: 2Gi}}}}",
        "{ingester: {storage: {size: 1Gi, storageClassName: ''}, maxBacklog: 512Mi}}",
    ] {
        let stored: LogCluster = serde_json::from_str(&namespace.feed(DRY_RUN, &manifest("demo", spec)).await?)?;
        stored.spec.settings().validate()?;
        assert_eq!(stored.spec.retention.period, Some("30d".parse()?), "{spec}");
    }
    let guides = [include_str!("../../../docs/kubernetes.md"), include_str!("../../../docs/collecting.md")];
    let examples = guides.iter().flat_map(|guide| guide.split("```yaml\n").skip(1));
    for example in examples.filter_map(|rest| rest.split("```").next()) {
        namespace.feed(DRY_RUN, example).await?;
    }

    assert_refused(&namespace, &"x".repeat(44), "{}", "at most 43 characters").await;
    assert_refused(&namespace, "a.b", "", "have no dots").await;
    assert_refused(&namespace, "1st", "", "start with a letter").await;
    for (spec, wanted) in [
        ("{store: {replicas: 2}}", "store.replicas must be at least replicationFactor"),
        ("{replicationFactor: 4, store: {replicas: 4}}", "ingester.replicas must be at least replicationFactor"),
        ("{replicationFactor: 0}", "greater than or equal to 1"),
        ("{store: {replica: 5}}", "unknown field \"spec.store.replica\""),
        ("{retention: {period: a month}}", "spec.retention.period"),
        ("{retention: {period: 0d}}", "must be above 0"),
        ("{retention: {maxDiskPercent: 100}}", "less than or equal to 99"),
        ("{retry: {min: 1m}}", "retry.min must be at most retry.max"),
        ("{retry: {min: 1d, max: 1h}}", "retry.min must be at most retry.max"),
        ("{retry: {steps: [1s, 0s]}}", "each step must be above 0"),
        ("{retry: {jitter: some}}", "supported values"),
        ("{limits: {maxBodySize: 1Gi}}", "at most 256Mi"),
        ("{limits: {maxBodySize: 200Mi}}", "maxPushMemory must be at least maxBodySize"),
        ("{limits: {maxSeries: 5000000000}}", "spec.limits.maxSeries"),
        ("{scraper: {reshardInterval: 10ms}}", "at least 1s"),
        ("{scraper: {configNamespaces: [Shop]}}", "spec.scraper.configNamespaces"),
        ("{claimPolicy: Sometimes}", "supported values"),
        ("{store: {segmentAge: 1m}}", "at most 20s"),
        ("{store: {storage: {size: 5GB}}}", "spec.store.storage.size"),
        ("{store: {storage: {size: 900Mi}}}", "at least 1Gi"),
        ("{ingester: {maxBacklog: 6Gi}}", "maxBacklog must fit in storage.size"),
        ("{disk: {reserve: 3Gi}}", "at most half of ingester.storage.size"),
        ("{store: {resources: {requests: {cpu: 2}, limits: {cpu: 500m}}}}", "requests.cpu must be at most limits.cpu"),
        ("{store: {resources: {limits: {memory: lots}}}}", "spec.store.resources.limits.memory"),
    ] {
        assert_refused(&namespace, "demo", spec, wanted).await;
    }

    let sourceless = crate::workload::scrape_config("empty", "{cluster: {name: demo}}");
    let refusal = namespace.feed(DRY_RUN, &sourceless).await.expect_err("a config without a source").to_string();
    assert!(refusal.contains("name a source"), "{refusal}");

    // With its name taken, this cluster starts no pods.
    namespace.kubectl("create service clusterip demo --tcp=80").await?;
    let cluster = Cluster::create(&namespace, "demo", "").await?;
    for (spec, wanted) in [
        ("{store: {storage: {size: 40Gi}}}", "a volume cannot shrink"),
        ("{ingester: {storage: {storageClassName: fast}}}", "storageClassName cannot be changed"),
    ] {
        assert_refused(&namespace, "demo", spec, wanted).await;
    }
    cluster.apply("{store: {replicas: 5, storage: {size: 51200Mi}}}").await?;
    namespace.delete().await
}
