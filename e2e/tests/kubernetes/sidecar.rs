//! The injected sidecar: it needs no backend to start, follows rotation, reads to the end, and lets a Job finish.

use anyhow::Result;
use serde_json::{Value, json};

use crate::cluster::{Cluster, SMALLEST};
use crate::namespace::Namespace;
use crate::workload::{assert_counted, container, pod};
use crate::{operator, until};

/// Counts into a file that only its owner can read, and rotates it every 100 lines, by renaming and by copying in turn.
/// Once it finds `stop`, it writes one last burst, prints how many lines there are, and ends at once.
const WRITER: &str = r#"
umask 077; cd /logs; n=0; turn=0
burst() { seq $n $((n+$1-1)) >>app.log; n=$((n+$1)); }
until [ -e stop ]; do
  for _ in 1 2 3 4; do burst 25; sleep 0.3; done
  turn=$((turn+1))
  if [ $((turn%2)) = 0 ]; then mv app.log app.log.$turn; else cp app.log app.log.$turn; : >app.log; fi
done
burst 5000; echo $n"#;

pub fn asking(name: &str, script: &str, files: &str) -> Result<Value> {
    let mut pod = pod(name, vec![container("writer", script)?]);
    pod["metadata"]["labels"]["logboom.dev/inject"] = json!("true");
    pod["metadata"]["annotations"] = json!({"logboom.dev/cluster": "demo", "logboom.dev/files": files});
    pod["spec"]["containers"][0]["volumeMounts"] = json!([{"name": "logs", "mountPath": "/logs"}]);
    pod["spec"]["volumes"] = json!([{"name": "logs", "emptyDir": {}}]);
    pod["spec"]["restartPolicy"] = json!("Never");
    pod["spec"]["terminationGracePeriodSeconds"] = json!(30);
    Ok(pod)
}

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn a_sidecar_delivers_each_line_once_across_rotation_and_ends_with_its_job() -> Result<()> {
    let namespace = Namespace::create("sidecar").await?;
    let writer = asking("writer", WRITER, "/logs/app.log")?;
    let template = json!({"metadata": writer["metadata"], "spec": writer["spec"]});
    let job = json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "writer"}, "spec": {"template": template}});
    namespace.feed("create -f -", &job.to_string()).await?;
    until("rotations before there is a backend", async || {
        Ok(namespace.kubectl("exec job/writer -c writer -- ls /logs").await?.contains("app.log.2"))
    })
    .await?;

    let cluster = Cluster::create(&namespace, "demo", SMALLEST).await?;
    let selector = format!(r#"{{app="counter", namespace="{}", filename="/logs/app.log"}}"#, namespace.name);
    let so_far = assert_counted(&cluster, &selector, 200).await?;
    assert_counted(&cluster, &selector, so_far + 500).await?;
    namespace.kubectl("exec job/writer -c writer -- touch /logs/stop").await?;
    namespace.kubectl("wait --for=condition=Complete job/writer --timeout=150s").await?;
    let written: usize = namespace.kubectl("logs job/writer -c writer").await?.trim().parse()?;
    assert_eq!(assert_counted(&cluster, &selector, written).await?, written);
    println!("{written} lines, each once");
    namespace.delete().await
}

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn a_pod_that_gets_no_sidecar_still_starts_and_is_reported() -> Result<()> {
    let namespace = Namespace::create("uninjected").await?;
    let sidecars = async |pod: &Value, words: &str| {
        namespace
            .feed(&format!("create {words}-o jsonpath={{.spec.initContainers[*].name}} -f -"), &pod.to_string())
            .await
    };
    let good = asking("good", "true", "/logs/*.log")?;
    until("the webhook", async || Ok(sidecars(&good, "--dry-run=server ").await? == "logboom-agent")).await?;
    assert_eq!(sidecars(&good, "--dry-run=server --namespace=kube-system ").await?, "");

    assert_eq!(sidecars(&asking("astray", "true", "/tmp/app.log")?, "").await?, "");
    let events = "get events --field-selector=reason=SidecarNotInjected -o jsonpath={.items[*].message}";
    until("an event", async || Ok(namespace.kubectl(events).await?.contains("/tmp/app.log is on no volume"))).await?;

    // Only the sidecar can tell that this is wrong. It says so, and the pod runs to its end.
    let mut typo = asking("typo", "sleep 2", "/logs/app.log")?;
    typo["metadata"]["annotations"]["logboom.dev/pipeline"] = json!("stages: [{regex: {expression: '('}}]");
    assert_eq!(sidecars(&typo, "").await?, "logboom-agent");
    namespace.kubectl("wait --for=jsonpath={.status.phase}=Succeeded pod/typo --timeout=150s").await?;
    assert!(namespace.kubectl("logs typo -c logboom-agent").await?.contains("unclosed group"));
    assert_eq!(
        namespace.kubectl("get pod typo -o jsonpath={.status.initContainerStatuses[0].restartCount}").await?,
        "0"
    );

    operator::scale(0).await?;
    assert_eq!(sidecars(&good, "").await?, "");
    let operators = operator::scale(1).await?;
    until("both to be counted", async || Ok(operator::metric(&operators[0], "uninjected_pods").await? == 2)).await?;
    namespace.delete().await
}
