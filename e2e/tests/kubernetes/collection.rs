//! Scrapers and node agents: every line of every pod arrives once, whoever reads it.

use anyhow::{Context, Result, ensure};
use http::Method;
use kube::ResourceExt;
use logboom_harness::success;
use logboom_operator::api::{ConditionType, LogScrapeConfigStatus, Reason};
use serde_json::{Value, json};

use crate::cluster::{Cluster, SMALLEST};
use crate::namespace::Namespace;
use crate::workload::{COUNT_ON, assert_counted, container, pod, scrape_config};
use crate::{eventually, until};

const PODS: usize = 3;
const CONTAINERS: usize = 4;

async fn start_counters(namespace: &Namespace) -> Result<()> {
    let pods = format!("{{namespaces: [{}], selector: {{matchLabels: {{app: counter}}}}}}", namespace.name);
    namespace
        .feed("apply -f -", &scrape_config("counters", &format!("{{cluster: {{name: demo}}, pods: {pods}}}")))
        .await?;
    for number in 0..PODS {
        let containers = (0..CONTAINERS).map(|name| container(&format!("c{name}"), COUNT_ON)).collect::<Result<_>>()?;
        namespace.feed("create -f -", &pod(&format!("counter-{number}"), containers).to_string()).await?;
    }
    namespace.kubectl("wait --for=condition=Ready pods -l app=counter --timeout=150s").await.map(drop)
}

/// The cluster catches up with all that each counter has printed by now.
async fn assert_all_counted(cluster: &Cluster<'_>) -> Result<()> {
    let mut total = 0;
    for (pod, container) in (0..PODS).flat_map(|pod| (0..CONTAINERS).map(move |container| (pod, container))) {
        let last = cluster.namespace.kubectl(&format!("logs counter-{pod} -c c{container} --tail=1")).await?;
        let selector = format!(r#"{{pod="counter-{pod}", container="c{container}"}}"#);
        total += assert_counted(cluster, &selector, last.trim().parse::<usize>()? + 1).await?;
    }
    println!("{total} lines so far, each once");
    Ok(())
}

/// Waits until a config's `Ready` has this reason, and its status passes `holds`.
async fn reach(
    namespace: &Namespace,
    config: &str,
    reason: Reason,
    holds: impl Fn(&LogScrapeConfigStatus) -> bool,
) -> Result<()> {
    eventually(&format!("config {config} to say {reason:?}"), async || {
        let mut object: Value =
            serde_json::from_str(&namespace.kubectl(&format!("get logscrapeconfig {config} -o json")).await?)?;
        let status: LogScrapeConfigStatus = serde_json::from_value(object["status"].take()).context("no status")?;
        let ready = status.conditions.iter().find(|condition| condition.r#type == ConditionType::Ready);
        ensure!(ready.is_some_and(|ready| ready.reason == reason) && holds(&status), "it says {status:?}");
        Ok(())
    })
    .await
}

/// Waits until every counter is read, and by agents whose names begin with `prefix`.
async fn read_by(namespace: &Namespace, prefix: &str) -> Result<()> {
    let all_read = |status: &LogScrapeConfigStatus| {
        status.targets == Some((PODS * CONTAINERS) as u32) && status.members.keys().all(|name| name.starts_with(prefix))
    };
    reach(namespace, "counters", Reason::Collecting, all_read).await
}

/// Ends an agent with SIGKILL. Only the tests' own cluster can do that; on another, its pod is deleted by force.
async fn kill(namespace: &Namespace, name: &str) -> Result<()> {
    let pods = namespace.api::<k8s_openapi::api::core::v1::Pod>();
    let uid = pods.get(name).await?.uid();
    let victim = pods.get(name).await?.status.and_then(|status| status.container_statuses?.pop()?.container_id);
    match std::env::var_os("LOGBOOM_E2E_KILL") {
        Some(program) => {
            let mut kill = tokio::process::Command::new(program);
            crate::namespace::run(kill.args(["kill-container", &victim.context("it has no container")?]), "").await?;
            let restarts =
                format!("get pod {name} -o jsonpath={{.status.containerStatuses[0].lastState.terminated.exitCode}}");
            until("its death to show", async || Ok(namespace.kubectl(&restarts).await? == "137")).await
        }
        None => {
            namespace.kubectl(&format!("delete pod {name} --force --grace-period=0")).await?;
            until("its pod to go", async || Ok(pods.get_opt(name).await?.and_then(|pod| pod.uid()) != uid)).await
        }
    }
}

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn each_line_arrives_once_while_the_pool_grows_loses_a_scraper_and_shrinks() -> Result<()> {
    let namespace = Namespace::create("pool").await?;
    let cluster =
        Cluster::create(&namespace, "demo", &SMALLEST.replace("replicas: 0", "replicas: 2, reshardInterval: 5s"))
            .await?;
    start_counters(&namespace).await?;
    cluster.settle().await?;
    read_by(&namespace, "demo-scraper-").await?;
    assert_all_counted(&cluster).await?;

    cluster.patch("{scraper: {replicas: 4}}").await?;
    cluster.say(ConditionType::ScrapeConfigsSharded, Reason::Sharded, "scrapers: 4").await?;
    reach(&namespace, "counters", Reason::Collecting, |status| status.members.len() > 1).await?;
    let split: Value =
        serde_json::from_str(&namespace.kubectl("get logscrapeconfig counters -o jsonpath={.status.members}").await?)?;
    let busiest = split.as_object().and_then(|split| split.iter().max_by_key(|(_, count)| count.as_u64()));
    kill(&namespace, busiest.context("nobody reads")?.0).await?;
    assert_all_counted(&cluster).await?;

    cluster.patch("{scraper: {replicas: 1}}").await?;
    cluster.settle().await?;
    read_by(&namespace, "demo-scraper-0").await?;
    assert_all_counted(&cluster).await?;
    assert_eq!(namespace.kubectl("get pods -l logboom.dev/agent-of=demo -o name").await?, "pod/demo-scraper-0\n");
    namespace.delete().await
}

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn each_line_arrives_once_while_node_agents_take_over_die_and_hand_back() -> Result<()> {
    let namespace = Namespace::create("nodes").await?;
    let cluster = Cluster::create(&namespace, "demo", &SMALLEST.replace("replicas: 0", "replicas: 1")).await?;
    start_counters(&namespace).await?;

    // Where they may not run, scrapers carry on.
    cluster.patch("{nodeAgent: {enabled: true}}").await?;
    cluster.reach(Reason::WaitingForAgents, "privileged Pod Security level").await?;
    assert_all_counted(&cluster).await?;
    namespace.kubectl(&format!("label namespace {} pod-security.kubernetes.io/enforce-", namespace.name)).await?;
    namespace.kubectl("delete daemonset demo-node-agent").await?;
    cluster.settle().await?;
    let node = namespace.kubectl("get pod counter-0 -o jsonpath={.spec.nodeName}").await?;
    let by_nodes = |status: &LogScrapeConfigStatus| {
        status.members.contains_key(&node) && !status.members.contains_key("demo-scraper-0")
    };
    reach(&namespace, "counters", Reason::Collecting, by_nodes).await?;
    assert_all_counted(&cluster).await?;

    let agent = format!("get pods -l app.kubernetes.io/component=node-agent --field-selector=spec.nodeName={node}");
    kill(&namespace, &namespace.kubectl(&format!("{agent} -o jsonpath={{.items[0].metadata.name}}")).await?).await?;
    assert_all_counted(&cluster).await?;

    cluster.patch("{nodeAgent: {enabled: false}}").await?;
    read_by(&namespace, "demo-scraper-0").await?;
    assert_all_counted(&cluster).await?;
    until("the DaemonSet to go", async || Ok(namespace.kubectl("get daemonsets -o name").await?.is_empty())).await?;
    namespace.delete().await
}

#[tokio::test]
#[ignore = "needs Kubernetes: use e2e/run"]
async fn configs_stay_in_their_namespaces_and_a_bad_one_stops_no_other() -> Result<()> {
    let (home, guest) = (Namespace::create("home").await?, Namespace::create("guest").await?);
    let own = format!("{{cluster: {{name: demo, namespace: {}}}, pods: {{}}, events: {{}}}}", home.name);
    guest.feed("apply -f -", &scrape_config("own", &own)).await?;
    reach(&guest, "own", Reason::ClusterNotFound, |_| true).await?;
    let cluster = Cluster::create(&home, "demo", &SMALLEST.replace("replicas: 0", "replicas: 1")).await?;
    reach(&guest, "own", Reason::NamespaceNotAllowed, |_| true).await?;
    cluster.patch(&format!("{{scraper: {{configNamespaces: [{}]}}}}", guest.name)).await?;

    let nosy = own.replace("pods: {}", &format!("pods: {{namespaces: [{}]}}", home.name));
    guest.feed("apply -f -", &scrape_config("nosy", &nosy)).await?;
    guest
        .feed("apply -f -", &scrape_config("bad", &own.replace("events: {}", "stages: [{regex: {expression: '('}}]")))
        .await?;
    for (config, words) in [("nosy", "namespace"), ("bad", "regex")] {
        reach(&guest, config, Reason::InvalidSpec, |status| status.conditions[0].message.contains(words)).await?;
    }

    // An init container, and a container that fails once, in a pod that is over within seconds.
    let twice = "if [ -e /state/ran ]; then seq 50 99; else touch /state/ran; seq 0 49; exit 1; fi";
    let mut job = pod("job", vec![container("twice", twice)?]);
    job["spec"]["containers"][0]["volumeMounts"] = json!([{"name": "state", "mountPath": "/state"}]);
    job["spec"]["volumes"] = json!([{"name": "state", "emptyDir": {}}]);
    job["spec"]["initContainers"] = json!([container("first", "seq 0 9")?]);
    job["spec"]["restartPolicy"] = json!("OnFailure");
    guest.feed("create -f -", &job.to_string()).await?;
    assert_eq!(assert_counted(&cluster, r#"{pod="job", container="first"}"#, 10).await?, 10);
    assert_eq!(assert_counted(&cluster, r#"{pod="job", container="twice"}"#, 100).await?, 100);
    until("the pod's events", async || Ok(cluster.lines(r#"{job="events"} |= "Scheduled""#).await?.len() == 1)).await?;
    assert_eq!(cluster.lines(&format!(r#"{{namespace="{}"}}"#, home.name)).await?, [""; 0]);

    let api = cluster.forward("service/demo-scraper").await?;
    let call = async |method: Method, path: &str, body: &'static str| {
        Ok::<_, anyhow::Error>(
            success(api.request(method, &format!("/agent/v1/{path}")).body(body)).await?.text().await?,
        )
    };
    assert!(call(Method::GET, "targets", "").await?.contains("events"));
    call(Method::PUT, "configs/put", "pods: {containers: [none]}").await?;
    reach(&home, "put", Reason::Collecting, |status| status.targets == Some(0)).await?;
    assert!(call(Method::GET, "configs/put", "").await?.contains("none"));
    call(Method::DELETE, "configs/put", "").await?;
    assert_eq!(home.kubectl("get logscrapeconfigs -o name").await?, "");

    guest.delete().await?;
    let subjects = "get clusterrolebinding logboom-agent -o jsonpath={.subjects}";
    until("the agents' rights to end", async || Ok(!home.kubectl(subjects).await?.contains(&home.name))).await?;
    home.delete().await
}
