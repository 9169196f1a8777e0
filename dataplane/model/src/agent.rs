//! The file of `logboom agent --config`, and what agents and the operator tell each other.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::scrape::Scrape;
use crate::settings::{Retry, settings};
use crate::{ByteSize, Error, Period, Result, Secret};

/// The key of a [`Pool`] in its ConfigMap.
pub const POOL_KEY: &str = "pool.yaml";

/// Where an agent posts its [`CheckIn`].
pub const CHECK_IN_PATH: &str = "/api/v1/agents";

/// How often it does.
pub const CHECK_IN_INTERVAL: Duration = Duration::from_secs(10);

/// The largest [`CheckIn`] that a member takes.
pub const MAX_CHECK_IN_SIZE: ByteSize = ByteSize(256 << 10);

settings! {
    /// Everything that an agent can be told. It is read once, at the start.
    Agent {
        /// Where lines are sent, and how.
        client: Client = Client::default(),
        /// Where the agent keeps how far it has read its files. Needed for files, and by a node agent.
        #[serde(skip_serializing_if = "Option::is_none")]
        state_dir: Option<PathBuf> = None,
        /// `host:port` for its probes, metrics and API. Without it, no port is opened.
        #[serde(skip_serializing_if = "Option::is_none")]
        listen: Option<String> = None,
        /// How long a line waits for others to be sent with.
        flush_interval: Period = Period::millis(500),
        /// How long it goes on delivering after it is told to stop.
        shutdown_timeout: Period = Period::secs(20),
        /// Scrape configs, by name.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        configs: BTreeMap<String, Scrape> = BTreeMap::new(),
        /// A folder of more, each in a `NAME.yaml`. It is read again when it changes, and the API writes to it.
        #[serde(skip_serializing_if = "Option::is_none")]
        config_folder: Option<PathBuf> = None,
        /// Makes it serve the `LogScrapeConfig` objects of a LogCluster, in place of those. The operator sets this.
        #[serde(skip_serializing_if = "Option::is_none")]
        kubernetes: Option<Kubernetes> = None,
    }
}

settings! {
    /// How lines are sent.
    Client {
        /// Members of one cluster, such as `http://127.0.0.1:3100`. When one fails, the next is tried.
        urls: Vec<String> = Vec::new(),
        /// How long one request may take.
        timeout: Period = Period::secs(30),
        /// Sent with every request, such as `X-Scope-OrgID`.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        headers: BTreeMap<String, String> = BTreeMap::new(),
        /// A user and a password. Not together with a bearer token.
        #[serde(skip_serializing_if = "Option::is_none")]
        basic_auth: Option<BasicAuth> = None,
        /// A bearer token.
        #[serde(skip_serializing_if = "Option::is_none")]
        bearer_token: Option<Secret> = None,
        /// A file with a bearer token, in place of `bearerToken`. It is read for each request.
        #[serde(skip_serializing_if = "Option::is_none")]
        bearer_token_file: Option<PathBuf> = None,
        /// For `https` URLs.
        tls: Tls = Tls::default(),
        /// An HTTP proxy, such as `http://user:password@proxy:3128`.
        #[serde(skip_serializing_if = "Option::is_none")]
        proxy_url: Option<Secret> = None,
        /// The pauses between tries. When `limit` is reached, the batch is given up and counted.
        retry: Retry = Retry::default(),
    }
}

impl Client {
    /// Fails if it has two kinds of credentials, or one both inline and in a file.
    pub fn check_credentials(&self) -> Result<()> {
        let (inline, file) = (self.bearer_token.is_some(), self.bearer_token_file.is_some());
        let choice = match &self.basic_auth {
            _ if inline && file => "bearerToken or bearerTokenFile",
            Some(_) if inline || file => "basicAuth or a bearer token",
            Some(BasicAuth { password: Some(_), password_file: Some(_), .. }) => "password or passwordFile",
            _ => return Ok(()),
        };
        Err(Error::invalid(format!("give {choice}, not both")))
    }
}

settings! {
    /// HTTP basic authentication.
    BasicAuth {
        /// The user.
        username: String = String::new(),
        /// The password.
        #[serde(skip_serializing_if = "Option::is_none")]
        password: Option<Secret> = None,
        /// A file with the password, in place of `password`. It is read for each request.
        #[serde(skip_serializing_if = "Option::is_none")]
        password_file: Option<PathBuf> = None,
    }
}

settings! {
    /// TLS. Its files are in PEM, and are read for each new connection.
    Tls {
        /// The authorities to trust, in place of the machine's.
        #[serde(skip_serializing_if = "Option::is_none")]
        ca_file: Option<PathBuf> = None,
        /// A client certificate.
        #[serde(skip_serializing_if = "Option::is_none")]
        cert_file: Option<PathBuf> = None,
        /// Its key.
        #[serde(skip_serializing_if = "Option::is_none")]
        key_file: Option<PathBuf> = None,
        /// The name that the server's certificate must have, in place of the URL's host.
        #[serde(skip_serializing_if = "Option::is_none")]
        server_name: Option<String> = None,
    }
}

settings! {
    /// The LogCluster that an agent works for.
    Kubernetes {
        /// Its name.
        cluster: String = String::new(),
        /// Its namespace.
        namespace: String = String::new(),
        /// The ConfigMap, in that namespace, in which the operator publishes the pool.
        pool: String = String::new(),
        /// The only namespaces that the agent may watch. Without any, it watches all.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        watch_namespaces: Vec<String> = Vec::new(),
        /// The kubelet's folder of logs. It makes this the node agent of the node that `--name` names.
        #[serde(skip_serializing_if = "Option::is_none")]
        pod_log_dir: Option<PathBuf> = None,
    }
}

/// Who collects for a LogCluster, and what. The operator owns it; each agent derives its targets from it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Pool {
    /// Rises with every change.
    pub generation: u64,
    /// The scrapers that targets are spread over.
    pub members: Vec<String>,
    /// The namespaces whose configs are served. With none, agents watch nothing but this.
    pub namespaces: Vec<String>,
    /// Who reads the logs of pods.
    pub pods: PodReader,
}

/// Who reads the logs of pods. A change passes through `Nobody`, so that no pod is read twice.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum PodReader {
    /// Through the API server.
    #[default]
    Scrapers,
    /// From the kubelets' files.
    NodeAgents,
    /// The ones are stopping, before the others start.
    Nobody,
}

/// What one agent is doing: the answer of `GET /agent/v1/status` and `POST /agent/v1/reshard`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Report {
    /// Its name.
    pub member: String,
    /// The [`Pool`] that it follows. Whatever that took from it has stopped, and has nothing on its way.
    pub generation: u64,
    /// Why it cannot tell what to collect, if it cannot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// Each config that it serves, by `namespace/name`, or outside Kubernetes by name.
    pub configs: BTreeMap<String, ConfigReport>,
}

/// What an agent tells the cluster that it pushes to, for the UI.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct CheckIn {
    /// Tells this process from others of the same name.
    pub life: String,
    /// Its release.
    pub version: String,
    /// The time by its own clock, in RFC 3339.
    pub sent: String,
    /// Its status.
    pub status: Report,
    /// Its targets. If they are too many, those in trouble come first and the last are left out.
    pub targets: Vec<TargetReport>,
}

/// What one agent does for one config.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ConfigReport {
    /// The object's `metadata.generation`.
    pub generation: i64,
    /// Why the config cannot be used, if it cannot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub invalid: Option<String>,
    /// How many of its targets this agent owns.
    pub targets: u32,
    /// What is wrong with the first of those that is failing now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_error: Option<String>,
}

/// One thing that an agent reads: an item of `GET /agent/v1/targets`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct TargetReport {
    /// Its identity.
    pub id: String,
    /// The config that it belongs to.
    pub config: String,
    /// The labels of its stream.
    pub labels: BTreeMap<String, String>,
    /// Entries that were acknowledged since this agent took it.
    pub entries: u64,
    /// When that last happened, in RFC 3339.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_delivery: Option<String>,
    /// How far behind it is: since when a file has had unread lines, or the age of what is being sent.
    pub lag_millis: u64,
    /// What is wrong, while something is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}
