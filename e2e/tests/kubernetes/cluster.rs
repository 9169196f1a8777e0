//! One `LogCluster`, driven as its user would drive it.

use std::collections::BTreeMap;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::core::v1::{ConfigMap, Pod, Secret};
use kube::ResourceExt;
use kube::api::{ApiResource, DynamicObject, ListParams};
use logboom_model::Topology;
use logboom_model::status::ClusterStatus;
use logboom_operator::api::{Condition, ConditionType, LogCluster, LogClusterStatus, Reason};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;

use crate::eventually;
use crate::namespace::{Namespace, tool};

/// One member of each tier, and no scraper.
pub const SMALLEST: &str =
    "{replicationFactor: 1, ingester: {replicas: 1}, store: {replicas: 1}, scraper: {replicas: 0}}";

/// The API server keeps `Authorization` for itself.
pub const TOKEN_HEADER: &str = "X-Logboom-Token";

/// A manifest. `spec` is YAML on one line, or empty for no spec at all.
pub fn manifest(name: &str, spec: &str) -> String {
    let spec = if spec.is_empty() { String::new() } else { format!("spec: {spec}") };
    format!("apiVersion: logboom.dev/v1\nkind: LogCluster\nmetadata: {{name: {name}}}\n{spec}")
}

pub struct Cluster<'a> {
    pub namespace: &'a Namespace,
    pub name: &'a str,
}

impl<'a> Cluster<'a> {
    pub async fn create(namespace: &'a Namespace, name: &'a str, spec: &str) -> Result<Self> {
        let cluster = Self { namespace, name };
        cluster.apply(spec).await.map(|()| cluster)
    }

    pub async fn apply(&self, spec: &str) -> Result<()> {
        self.namespace.feed("apply -f -", &manifest(self.name, spec)).await.map(drop)
    }

    /// Merges `spec`, in YAML on one line, into the spec.
    pub async fn patch(&self, spec: &str) -> Result<()> {
        let words = format!("patch logcluster {} --type=merge --patch-file=/dev/stdin", self.name);
        self.namespace.feed(&words, &format!("spec: {spec}")).await.map(drop)
    }

    /// The lines that a query matches, oldest first.
    pub async fn lines(&self, query: &str) -> Result<Vec<String>> {
        let url = reqwest::Url::parse_with_params("http://any/", [("query", query), ("limit", "0")])?;
        let path = format!("/api/v1/query?{}", url.query().unwrap_or_default());
        let answer = self.request(http::Request::get("/"), &path, "").await?;
        answer
            .lines()
            .map(|row| serde_json::from_str::<logboom_harness::Row>(row)?.line.context(row.to_owned()))
            .collect()
    }

    /// One condition, provided that it describes the spec as it is now.
    pub async fn condition(&self, wanted: ConditionType) -> Result<Condition> {
        let (client, resource) = (self.namespace.client.clone(), ApiResource::erase::<LogCluster>(&()));
        let mut object =
            kube::Api::<DynamicObject>::namespaced_with(client, &self.namespace.name, &resource).get(self.name).await?;
        let status: LogClusterStatus = serde_json::from_value(object.data["status"].take()).context("no status")?;
        ensure!(status.observed_generation == object.metadata.generation, "the status is of an older spec");
        status.conditions.into_iter().find(|condition| condition.r#type == wanted).context("no such condition")
    }

    /// Waits until `Progressing` has this reason, and a message with these words.
    pub async fn reach(&self, reason: Reason, words: &str) -> Result<()> {
        self.say(ConditionType::Progressing, reason, words).await
    }

    /// Waits until a condition has this reason, and a message with these words.
    pub async fn say(&self, r#type: ConditionType, reason: Reason, words: &str) -> Result<()> {
        eventually(&format!("{} to say {reason:?}: {words}", self.name), async || {
            let condition = self.condition(r#type).await?;
            ensure!(condition.reason == reason && condition.message.contains(words), "it says {condition:?}");
            Ok(())
        })
        .await
    }

    pub async fn settle(&self) -> Result<()> {
        self.reach(Reason::Settled, "").await?;
        self.say(ConditionType::Replicated, Reason::AllCopiesPresent, "").await
    }

    pub async fn pods(&self) -> Result<Vec<Pod>> {
        let members = ListParams::default().labels(&format!("logboom.dev/member-of={}", self.name));
        Ok(self.namespace.api::<Pod>().list(&members).await?.items)
    }

    /// Each pod's UID and count of restarts, by name: equal for as long as no member has been stopped.
    pub async fn lives(&self) -> Result<BTreeMap<String, (Option<String>, i32)>> {
        let restarts = |pod: &Pod| Some(pod.status.as_ref()?.container_statuses.as_ref()?.first()?.restart_count);
        Ok(self.pods().await?.iter().map(|pod| (pod.name_any(), (pod.uid(), restarts(pod).unwrap_or(0)))).collect())
    }

    pub async fn topology(&self) -> Result<Topology> {
        let config = self.namespace.api::<ConfigMap>().get(&format!("{}-topology", self.name)).await?;
        Ok(Topology::parse(config.data.unwrap_or_default().get("topology.yaml").context("no topology")?)?)
    }

    /// One value of the Secret `NAME-suffix`.
    pub async fn secret(&self, suffix: &str, key: &str) -> Result<String> {
        let secret = self.namespace.api::<Secret>().get(&format!("{}-{suffix}", self.name)).await?;
        Ok(String::from_utf8(secret.data.unwrap_or_default().remove(key).with_context(|| format!("no {key}"))?.0)?)
    }

    /// Sends a request with every right.
    pub async fn request(&self, request: http::request::Builder, path: &str, body: &str) -> Result<String> {
        self.send(request.header(TOKEN_HEADER, self.secret("tokens", "admin").await?), path, body).await
    }

    /// Sends a request to any ready member, by the API server's proxy. Unlike a port-forward, it outlives pods.
    pub async fn send(&self, request: http::request::Builder, path: &str, body: &str) -> Result<String> {
        let uri = format!("/api/v1/namespaces/{}/services/{}:3100/proxy{path}", self.namespace.name, self.name);
        Ok(self.namespace.client.request_text(request.uri(uri).body(body.into())?).await?)
    }

    pub async fn flush(&self) -> Result<()> {
        eventually("a flush", || self.request(http::Request::post("/"), "/admin/v1/flush", "")).await.map(drop)
    }

    pub async fn status(&self) -> Result<ClusterStatus> {
        Ok(serde_json::from_str(&self.request(http::Request::get("/"), "/admin/v1/status", "").await?)?)
    }

    /// Runs `kubectl port-forward` to port 3100 of a Service or pod, from any free port.
    pub async fn forward(&self, target: &str) -> Result<Forward> {
        let mut kubectl = tool("kubectl", &self.namespace.name)?;
        kubectl.args(["port-forward", "--address=127.0.0.1", target, ":3100"]).stdout(Stdio::piped());
        let mut kubectl = kubectl.spawn()?;
        let mut lines = BufReader::new(kubectl.stdout.take().context("no output")?).lines();
        let line =
            tokio::time::timeout(crate::PATIENCE, lines.next_line()).await??.context("port-forward has ended")?;
        let address = line.split(' ').nth(2).with_context(|| format!("port-forward said {line:?}"))?.to_owned();
        // It prints a line for each connection, and would die of a closed pipe.
        tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
        Ok(Forward { address, client: logboom_harness::client()?, _kubectl: kubectl })
    }
}

/// A running `kubectl port-forward`.
pub struct Forward {
    address: String,
    client: reqwest::Client,
    _kubectl: Child,
}

impl Forward {
    pub fn request(&self, method: http::Method, path: &str) -> reqwest::RequestBuilder {
        self.client.request(method, format!("http://{}{path}", self.address)).timeout(crate::PATIENCE)
    }

    pub fn get(&self, path: &str) -> reqwest::RequestBuilder {
        self.request(http::Method::GET, path)
    }

    pub fn post(&self, path: &str) -> reqwest::RequestBuilder {
        self.request(http::Method::POST, path)
    }
}
