//! The parts of a `LogCluster` that lead out of it: the bucket and remote write. They are the members' settings, with
//! Secrets in the place of files and of secret values.

use std::collections::BTreeMap;

use logboom_model::{Period, agent, settings};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::SecretKey;
use super::access::SECRET_NAME;
use crate::manifests::keys::{self, KEYS_FOLDER};

/// A bucket that keeps the stores' settled segments.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ObjectStorage {
    /// Where it is, and how it is used. `credentialsDir` is not offered.
    #[serde(flatten)]
    pub settings: settings::ObjectStorage,
    /// A Secret whose keys are named like the cloud's variables, such as `AWS_SECRET_ACCESS_KEY`. Without it, stores
    /// use the identity of their ServiceAccount or their node.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(SECRET_NAME))]
    pub credentials_secret: Option<String>,
}

impl ObjectStorage {
    pub(super) fn settings(&self) -> settings::ObjectStorage {
        let credentials_dir = self.credentials_secret.as_ref().map(|_| KEYS_FOLDER.into());
        settings::ObjectStorage { credentials_dir, ..self.settings.clone() }
    }
}

/// Metrics that are pushed by Prometheus remote write.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Metrics {
    /// Where metrics are sent.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 8))]
    pub remote_write: Vec<RemoteWrite>,
    /// Recording rules. Each is evaluated by one member.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    pub rules: Vec<settings::Rule>,
    /// A rule is evaluated this long after its moment, so that lines which are still on their way count.
    pub delay: Period,
    /// Added to every series that lacks them.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
}

/// A receiver of Prometheus remote write, such as Prometheus, Mimir or Cortex.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct RemoteWrite {
    /// What rules, logs and metrics call it.
    pub name: String,
    /// Such as `http://prometheus:9090/api/v1/write`.
    pub url: String,
    /// How long one request may take.
    pub timeout: Period,
    /// Whether each member also sends what its `/metrics` shows.
    pub own_metrics: bool,
    /// How often it does so.
    pub interval: Period,
    /// Sent with every request, such as `X-Scope-OrgID`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    /// Headers that are secret, by their names.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 16))]
    pub header_secrets: BTreeMap<String, SecretKey>,
    /// A user and a password. Not together with a bearer token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub basic_auth: Option<BasicAuth>,
    /// A bearer token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bearer_token_secret: Option<SecretKey>,
    /// For an `https` URL. The Secrets hold PEM.
    pub tls: RemoteTls,
    /// An HTTP proxy, such as `http://proxy:3128`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proxy_url: Option<String>,
    /// The proxy's URL, which may then have a user and a password.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proxy_url_secret: Option<SecretKey>,
}

/// HTTP basic authentication.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BasicAuth {
    /// The user.
    pub username: String,
    /// The password.
    pub password_secret: SecretKey,
}

/// TLS with a receiver.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct RemoteTls {
    /// The authorities to trust, in place of the public ones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_secret: Option<SecretKey>,
    /// A client certificate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cert_secret: Option<SecretKey>,
    /// Its key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_secret: Option<SecretKey>,
    /// The name that the receiver's certificate must have, in place of the URL's host.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub server_name: Option<String>,
}

impl Default for Metrics {
    fn default() -> Self {
        let settings::Metrics { remote_write: _, rules, delay, labels } = Default::default();
        Self { remote_write: Vec::new(), rules, delay, labels }
    }
}

impl Default for RemoteWrite {
    fn default() -> Self {
        let settings::RemoteWrite { name, url, timeout, own_metrics, interval, headers, proxy_url, .. } =
            Default::default();
        let (header_secrets, basic_auth, bearer_token_secret, tls, proxy_url_secret) = Default::default();
        Self {
            name,
            url,
            timeout,
            own_metrics,
            interval,
            headers,
            header_secrets,
            basic_auth,
            bearer_token_secret,
            tls,
            proxy_url,
            proxy_url_secret,
        }
    }
}

impl Metrics {
    /// The members' settings, and each value of a Secret that they need, with the name of its file.
    pub(crate) fn resolve(&self) -> (settings::Metrics, Vec<(String, SecretKey)>) {
        let (Self { remote_write, rules, delay, labels }, mut needed) = (self.clone(), Vec::new());
        let mut mount = |from: SecretKey| {
            let file = keys::copy_of(&from);
            let path = keys::path(&file);
            needed.push((file, from));
            path
        };
        let resolve = |it: RemoteWrite| settings::RemoteWrite {
            name: it.name,
            url: it.url,
            timeout: it.timeout,
            own_metrics: it.own_metrics,
            interval: it.interval,
            headers: it.headers,
            header_files: it.header_secrets.into_iter().map(|(name, from)| (name, mount(from))).collect(),
            basic_auth: it.basic_auth.map(|BasicAuth { username, password_secret }| agent::BasicAuth {
                username,
                password: None,
                password_file: Some(mount(password_secret)),
            }),
            bearer_token: None,
            bearer_token_file: it.bearer_token_secret.map(&mut mount),
            tls: agent::Tls {
                ca_file: it.tls.ca_secret.map(&mut mount),
                cert_file: it.tls.cert_secret.map(&mut mount),
                key_file: it.tls.key_secret.map(&mut mount),
                server_name: it.tls.server_name,
            },
            proxy_url: it.proxy_url,
            proxy_url_file: it.proxy_url_secret.map(&mut mount),
        };
        let remote_write = remote_write.into_iter().map(resolve).collect();
        (settings::Metrics { remote_write, rules, delay, labels }, needed)
    }
}
