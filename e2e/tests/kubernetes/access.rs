//! The secure defaults, the tokens of ServiceAccounts, and TLS through its changes.

use anyhow::{Context, Result, ensure};
use logboom_harness::{Rows, success};
use logboom_model::access::TlsReport;
use logboom_model::settings::access::TlsMode;
use logboom_operator::api::{ConditionType, Reason};
use serde_json::json;

use crate::changes::spec;
use crate::cluster::{Cluster, SMALLEST, TOKEN_HEADER};
use crate::namespace::Namespace;
use crate::operator::RELEASE;
use crate::sidecar::asking;
use crate::traffic::Traffic;
use crate::workload::{COUNT_ON, assert_counted, container, pod, scrape_config};
use crate::{eventually, operator, until};

const NAMESPACES: &str = "/loki/api/v1/label/namespace/values";

/// The status and the text of the answer to a request from elsewhere in the Kubernetes cluster. With a line, it is a push.
async fn answer(cluster: &Cluster<'_>, token: &str, path: &str, line: &str) -> Result<(u16, String)> {
    let request = http::Request::builder().method(if line.is_empty() { "GET" } else { "POST" });
    match cluster.send(request.header(TOKEN_HEADER, token), path, line).await.map_err(anyhow::Error::downcast) {
        Ok(text) => Ok((200, text)),
        Err(Ok(kube::Error::Api(refusal))) => Ok((refusal.code, refusal.message)),
        Err(other) => anyhow::bail!("{other:?}"),
    }
}

async fn until_answered(cluster: &Cluster<'_>, token: &str, path: &str, status: u16, words: &str) -> Result<String> {
    eventually(&format!("{status} {words:?} from {path}"), async || {
        let (got, text) = answer(cluster, token, path, "").await?;
        ensure!(got == status && text.contains(words), "it answers {got} {text}");
        Ok(text)
    })
    .await
}

async fn apply_secret(namespace: &Namespace, name: &str, texts: serde_json::Value) -> Result<()> {
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": texts});
    namespace.feed("apply -f -", &secret.to_string()).await.map(drop)
}

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn clients_need_a_token_and_a_service_account_gets_only_its_namespaces() -> Result<()> {
    let (home, shop) = (Namespace::create("tokens").await?, Namespace::create("tokens-shop").await?);
    let cluster = Cluster::create(&home, "demo", SMALLEST).await?;
    cluster.settle().await?;
    let (read, write) = (cluster.secret("tokens", "read").await?, cluster.secret("tokens", "write").await?);
    let push = |namespace: &str| format!("/api/v1/push?label=job=a&label=namespace={namespace}");

    until_answered(&cluster, "", "/metrics", 200, "logboom").await?;
    until_answered(&cluster, "", NAMESPACES, 401, "a token is needed").await?;
    assert_eq!(answer(&cluster, &read, &push("bank"), "x").await?.0, 403);
    assert_eq!(answer(&cluster, &write, &push("bank"), "the bank's").await?.0, 200);
    let forward = cluster.forward("svc/demo").await?;
    success(forward.get("/admin/v1/status")).await?;

    // The token of a sidecar, one for another cluster, and an ordinary one.
    let token = async |words: &str| shop.kubectl(&format!("create token {words}")).await.map(|it| it.trim().to_owned());
    shop.kubectl("create serviceaccount reader").await?;
    shop.kubectl("create role logs --verb=get --resource=pods/log").await?;
    shop.kubectl(&format!("create rolebinding logs --role=logs --serviceaccount={}:reader", shop.name)).await?;
    let sidecar = token(&format!("default --audience=logboom.dev/{}/demo", home.name)).await?;
    let (astray, reader) = (token("reader --audience=logboom.dev/other/demo").await?, token("reader").await?);

    until_answered(&cluster, &sidecar, NAMESPACES, 403, "may read no namespace").await?;
    assert_eq!(answer(&cluster, &sidecar, &push("bank"), "forged").await?.0, 403);
    assert_eq!(answer(&cluster, &sidecar, &push(&shop.name), "the shop's").await?.0, 200);
    assert_eq!(answer(&cluster, &astray, NAMESPACES, "").await?.0, 401);
    assert!(!until_answered(&cluster, &reader, NAMESPACES, 200, &shop.name).await?.contains("bank"));
    let query = |path| forward.get(path).query(&[("query", r#"{job="a"}"#), ("since", "1h")]).bearer_auth(&reader);
    assert_eq!(Rows::open(query("/api/v1/query")).await?.lines().await?, ["the shop's"]);
    let (mut stream, mut first) = (Rows::open(query("/api/v1/stream")).await?, None);
    while first.is_none() {
        first = stream.next().await?.context("the stream has ended")?.line;
    }
    assert_eq!(first.as_deref(), Some("the shop's"));

    let (lives, team) = (cluster.lives().await?, "a-token-of-the-bank-team");
    cluster
        .patch("{auth: {trustPortForward: false, tokenSecrets: [team], serviceAccounts: {reviewInterval: 1s}}}")
        .await?;
    cluster.say(ConditionType::Degraded, Reason::InvalidSecret, "Secret team does not exist").await?;
    let tokens = format!("tokens: [{{name: team, token: {team}, scopes: [read], namespaces: [bank]}}]");
    apply_secret(&home, "team", json!({"tokens.yaml": tokens})).await?;
    assert!(!until_answered(&cluster, team, NAMESPACES, 200, "bank").await?.contains(&shop.name));
    until("a port-forward to need a token", async || Ok(forward.get(NAMESPACES).send().await?.status() == 401)).await?;
    shop.kubectl("delete rolebinding logs").await?;
    until_answered(&cluster, &reader, NAMESPACES, 403, "may read no namespace").await?;
    assert_eq!(cluster.lives().await?, lives);

    let shown = [
        home.kubectl("get logclusters,configmaps,statefulsets,pods,events -o yaml").await?,
        home.kubectl("logs -l logboom.dev/member-of=demo --tail=-1").await?,
        operator::kubectl("logs deployment/logboom-operator").await?,
    ];
    let own = cluster.secret("members", "operator.token").await?;
    for secret in [&*read, &write, &sidecar, &reader, team, &own, "PRIVATE KEY"] {
        assert!(!shown.concat().contains(secret), "a secret is shown in {} or {RELEASE}", home.name);
    }
    shop.delete().await?;
    home.delete().await
}

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn mutual_tls_is_turned_on_and_its_authority_rotated_with_no_restart_and_no_failed_request() -> Result<()> {
    let namespace = Namespace::create("rotation").await?;
    let plain =
        spec(3, 3, 3).replace("scraper: {replicas: 0}", "scraper: {replicas: 1}, tls: {members: {enabled: false}}");
    let cluster = Cluster::create(&namespace, "demo", &plain).await?;
    namespace
        .feed(
            "apply -f -",
            &scrape_config("own", "{cluster: {name: demo}, pods: {selector: {matchLabels: {app: counter}}}}"),
        )
        .await?;
    namespace.feed("create -f -", &pod("counter", vec![container("main", COUNT_ON)?]).to_string()).await?;
    cluster.settle().await?;
    let mode = async || {
        let report = cluster.request(http::Request::get("/"), "/admin/v1/tls", "").await?;
        anyhow::Ok(serde_json::from_str::<TlsReport>(&report)?.mode)
    };
    assert_eq!(mode().await?, Some(TlsMode::Accept));

    let (lives, old, traffic) =
        (cluster.lives().await?, cluster.secret("members", "ca.crt").await?, Traffic::default());
    for change in ["{tls: {members: {enabled: true}}}", "{tls: {members: {rotation: 1}}}"] {
        cluster.patch(change).await?;
        traffic.around(&cluster, cluster.settle()).await?;
        assert_eq!(mode().await?, Some(TlsMode::Require));
    }
    let new = cluster.secret("members", "ca.crt").await?;
    assert!(new.matches("BEGIN").count() == 1 && new != old, "the old authority is still trusted");
    assert_eq!((traffic.failures(), &cluster.lives().await?), (0, &lives));

    // Connections that are made from now on know only the new authority.
    namespace.kubectl("delete pod demo-ingester-0 demo-scraper-0 --wait=false").await?;
    until("a new pod", async || {
        Ok(cluster.lives().await?.get("demo-ingester-0").is_some_and(|life| *life != lives["demo-ingester-0"]))
    })
    .await?;
    traffic.around(&cluster, cluster.settle()).await?;
    let selector = format!(r#"{{pod="counter", namespace="{}"}}"#, namespace.name);
    let so_far = assert_counted(&cluster, &selector, 1).await?;
    assert_counted(&cluster, &selector, so_far + 20).await?;
    namespace.delete().await
}

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn clients_get_tls_from_a_secret() -> Result<()> {
    let namespace = Namespace::create("client-tls").await?;
    let cluster = Cluster::create(&namespace, "demo", SMALLEST).await?;
    cluster.settle().await?;
    let (lives, read) = (cluster.lives().await?, cluster.secret("tokens", "read").await?);
    cluster.patch("{tls: {clients: {secretName: web}}}").await?;
    cluster.say(ConditionType::Degraded, Reason::InvalidSecret, "Secret web does not exist").await?;

    let made = rcgen::generate_simple_self_signed([format!("demo-ingest.{}.svc", namespace.name)])?;
    apply_secret(&namespace, "web", json!({"tls.crt": made.cert.pem(), "tls.key": made.signing_key.serialize_pem()}))
        .await?;
    namespace.feed("create configmap roots --from-file=ca.crt=/dev/stdin", &made.cert.pem()).await?;
    until_answered(&cluster, &read, NAMESPACES, 403, "requires TLS").await?;
    cluster.say(ConditionType::Degraded, Reason::Healthy, "").await?;

    let mut writer = asking("writer", "seq 0 99 >/logs/app.log; sleep 600", "/logs/app.log")?;
    writer["metadata"]["annotations"]["logboom.dev/tls"] = json!("caConfigMap: roots");
    writer["spec"]["terminationGracePeriodSeconds"] = json!(1);
    // On a busy machine the webhook may be late, and the pod then starts without.
    until("a pod with a sidecar", async || {
        namespace.kubectl("delete pod writer --ignore-not-found").await?;
        let create = "create -o jsonpath={.spec.initContainers[*].name} -f -";
        Ok(!namespace.feed(create, &writer.to_string()).await?.is_empty())
    })
    .await?;
    let forward = cluster.forward("svc/demo").await?;
    let lines = || Rows::open(forward.get("/api/v1/query").query(&[("query", r#"{pod="writer"}"#)]));
    until("the sidecar's lines", async || Ok(lines().await?.lines().await?.len() == 100)).await?;
    cluster.settle().await?;
    assert_eq!(cluster.lives().await?, lives);
    namespace.delete().await
}
