//! Settings that lead out of a cluster or into it, with credentials from Secrets.

use anyhow::Result;
use logboom_operator::api::{ConditionType, Reason, Truth};
use serde_json::json;

use crate::cluster::{Cluster, SMALLEST};
use crate::namespace::Namespace;
use crate::until;
use crate::workload::{assert_counted, container, pod};

const PASSWORD: &str = "for-the-members-alone";

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn listeners_limits_remote_write_and_a_bucket_are_set_without_a_restart() -> Result<()> {
    let namespace = Namespace::create("outlets").await?;
    let cluster = Cluster::create(&namespace, "demo", SMALLEST).await?;
    let mut receiver = pod(
        "receiver",
        vec![container("main", "while :; do sleep 2 | nc -l -p 9090 | grep -ai ^authorization; done")?],
    );
    receiver["metadata"]["labels"] = json!({"app": "receiver"});
    namespace.feed("create -f -", &receiver.to_string()).await?;
    namespace.kubectl("expose pod receiver --port=9090").await?;
    let keys = format!("--from-literal=AWS_ACCESS_KEY_ID=id --from-literal=AWS_SECRET_ACCESS_KEY={PASSWORD}");
    namespace.kubectl(&format!("create secret generic outside {keys} --from-literal=token={PASSWORD}")).await?;
    cluster.settle().await?;
    let lives = cluster.lives().await?;

    let receiver = json!({
        "url": "http://receiver:9090/write",
        "ownMetrics": true,
        "interval": "1s",
        "bearerTokenSecret": {"name": "outside", "key": "token"},
    });
    let spec = json!({
        "listeners": [{"protocol": "lines", "port": 1514}],
        "tenants": {"terse": {"maxLineSize": "4"}},
        "metrics": {"remoteWrite": [receiver], "rules": [{"record": "lines", "expr": "sum(rate({job=\"lines\"}[1m]))"}]},
        // Nothing listens on that port of the store's own pod.
        "objectStorage": {"url": "s3://logs", "endpoint": "http://127.0.0.1:1", "credentialsSecret": "outside"},
    });
    cluster.patch(&spec.to_string()).await?;
    cluster.say(ConditionType::BucketAvailable, Reason::BucketFailing, "demo-store-0").await?;
    assert_eq!(cluster.condition(ConditionType::Ready).await?.status, Truth::True);
    until("a remote write with its token", async || {
        Ok(namespace.kubectl("logs receiver").await?.contains(&format!("Bearer {PASSWORD}")))
    })
    .await?;

    let sender =
        pod("sender", vec![container("main", "until seq 0 9 | nc demo-ingest 1514; do sleep 1; done; sleep 600")?]);
    namespace.feed("create -f -", &sender.to_string()).await?;
    assert_counted(&cluster, r#"{job="lines"}"#, 10).await?;
    let terse = http::Request::post("/").header("X-Scope-OrgID", "terse");
    let refusal = cluster.request(terse, "/api/v1/push?label=a=b", "too long").await.err();
    assert!(refusal.is_some_and(|error| format!("{error:?}").contains("maxLineSize")));

    let shown = namespace.kubectl("get logclusters,configmaps,statefulsets,events -o yaml").await?;
    assert!(!(shown + &namespace.kubectl("logs -l logboom.dev/member-of=demo --tail=-1").await?).contains(PASSWORD));
    assert_eq!(cluster.lives().await?, lives);
    namespace.delete().await
}
