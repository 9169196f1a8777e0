//! The chart's options, on the release that all tests share. It is put back as it was.

use anyhow::{Context, Result};
use logboom_operator::api::Reason;

use crate::cluster::{Cluster, SMALLEST, TOKEN_HEADER};
use crate::namespace::{Namespace, run, tool};
use crate::operator::{self, RELEASE};
use crate::until;
use crate::workload::{assert_counted, container, pod, scrape_config};

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn one_release_collects_the_namespaces_that_it_serves_and_leaves_nothing_behind() -> Result<()> {
    let (served, other) = (Namespace::create("served").await?, Namespace::create("unserved").await?);
    let home = Namespace { name: RELEASE.into(), client: served.client.clone() };
    let definition = "crd/logscrapeconfigs.logboom.dev";
    served.kubectl(&format!("annotate --overwrite {definition} logboom.dev/definition-digest=older")).await?;

    let spec = SMALLEST.replace("scraper: {replicas: 0}", "scraper: {replicas: 1}, claimPolicy: Delete");
    let options = "networkPolicies: {enabled: true}, grafana: {dataSource: {enabled: true}}";
    let watched = format!("watchNamespaces: [{RELEASE}, {}]", served.name);
    operator::release(&format!("{{{watched}, {options}, cluster: {{enabled: true, name: logs, spec: {spec}}}}}"))
        .await?;
    let cluster = Cluster { namespace: &home, name: "logs" };
    for namespace in [&served, &other] {
        namespace
            .feed("create -f -", &pod("counter", vec![container("main", "seq 0 99; sleep 600")?]).to_string())
            .await?;
    }
    Cluster::create(&other, "ignored", SMALLEST).await?;
    cluster.reach(Reason::Settled, "").await?;
    assert_eq!(assert_counted(&cluster, r#"{pod="counter"}"#, 100).await?, 100);
    run(tool("helm", RELEASE)?.args(["test", RELEASE]), "").await?;
    let source =
        Cluster { namespace: &home, name: "logboom" }.secret("data-source", "logboom-data-source.yaml").await?;
    let source = logboom_model::yaml::parse::<serde_json::Value>(&source)?["datasources"][0].take();
    let token = source["secureJsonData"]["httpHeaderValue1"].as_str().and_then(|value| value.strip_prefix("Bearer "));
    let as_grafana = http::Request::get("/").header(TOKEN_HEADER, token.context("the data source has no token")?);
    assert!(cluster.send(as_grafana, "/loki/api/v1/label/pod/values", "").await?.contains("counter"));
    assert!(
        !served.kubectl(&format!("get {definition} -o jsonpath={{.metadata.annotations}}")).await?.contains("older")
    );

    served
        .feed(
            "apply -f -",
            &scrape_config("own", &format!("{{cluster: {{name: logs, namespace: {RELEASE}}}, pods: {{}}}}")),
        )
        .await?;
    served
        .kubectl("wait --for=jsonpath={.status.conditions[0].reason}=NamespaceNotAllowed logscrapeconfig/own")
        .await?;
    assert_eq!(other.kubectl("get statefulsets -o name").await?, "");
    other.delete().await?;
    served.delete().await?;

    run(tool("helm", RELEASE)?.args(["uninstall", RELEASE, "--wait"]), "").await?;
    let kinds =
        "pods,pvc,services,secrets,roles,rolebindings,clusterroles,clusterrolebindings,mutatingwebhookconfigurations";
    until("everything to go", async || {
        let left = home.kubectl(&format!("get {kinds} -o name")).await?;
        Ok(!left.contains("logboom") && !left.contains("logs-"))
    })
    .await?;
    operator::release("{}").await
}
