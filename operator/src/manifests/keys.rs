//! The Secrets of members and of agents, and the settings that name their files.
//!
//! Each pod mounts one Secret of the operator's, into which those of the user are copied. So naming another Secret
//! restarts nothing, and a pod never waits for one that is missing.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use k8s_openapi::api::core::v1::Secret;
use logboom_model::settings::access::{Auth, ClientTls, MemberTls, ServiceAccounts, Tls, TlsMode};
use serde_json::{Value, json};

use super::names::Child;
use super::{Cluster, digest};
use crate::api::SecretKey;

/// Where a pod finds its Secret.
pub const KEYS_FOLDER: &str = "/etc/logboom-keys";

/// The name in the members' certificate. Each cluster has its own authority, so all can use the same.
pub const MEMBER_NAME: &str = "members.logboom.internal";

/// The authorities that are trusted: two while one replaces the other.
pub const TRUSTED: &str = "ca.crt";
pub const CERTIFICATE: &str = "tls.crt";
pub const KEY: &str = "tls.key";
pub const CLIENTS_CERTIFICATE: &str = "clients.crt";
pub const CLIENTS_KEY: &str = "clients.key";
pub const TOKENS: &str = "tokens.yaml";
pub const OPERATOR_TOKEN: &str = "operator.token";
pub const AGENTS_TOKEN: &str = "agents.token";

/// The texts of one Secret, by key.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Files(pub BTreeMap<String, String>);

impl Files {
    /// Empty if it is missing.
    pub fn get(&self, key: &str) -> &str {
        self.0.get(key).map_or("", String::as_str)
    }

    pub fn set(&mut self, key: &str, text: impl Into<String>) {
        self.0.insert(key.to_owned(), text.into());
    }

    /// Only these of its files.
    pub fn pick(&self, keys: &[&str]) -> Self {
        Self(keys.iter().filter_map(|&key| Some((key.to_owned(), self.0.get(key)?.clone()))).collect())
    }

    /// A Secret's `data`.
    pub fn encode(&self) -> Value {
        self.0.iter().map(|(key, text)| (key, BASE64_STANDARD.encode(text))).collect()
    }
}

/// Values that are not text are left out.
impl From<&Secret> for Files {
    fn from(secret: &Secret) -> Self {
        let values = secret.data.iter().flatten();
        Self(values.filter_map(|(key, value)| Some((key.clone(), String::from_utf8(value.0.clone()).ok()?))).collect())
    }
}

impl fmt::Debug for Files {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

pub fn path(file: &str) -> PathBuf {
    format!("{KEYS_FOLDER}/{file}").into()
}

/// The name of the file that holds a copy of the user's value.
pub fn copy_of(from: &SecretKey) -> String {
    format!("copy-{:.64}-{}", from.name.replace('.', "-"), digest(&format!("{}/{}", from.name, from.key)))
}

/// The audience of tokens that are meant for one cluster, and are of no use anywhere else.
pub fn audience(cluster: &str, namespace: &str) -> String {
    format!("logboom.dev/{namespace}/{cluster}")
}

pub(super) fn volume(secret: Child, cluster: &Cluster) -> Value {
    json!({"name": "keys", "secret": {"secretName": secret.name(&cluster.name)}})
}

pub(super) fn auth(cluster: &Cluster) -> Auth {
    let (spec, accounts) = (&cluster.spec.auth, &cluster.spec.auth.service_accounts);
    let services =
        [Child::Clients, Child::Ingest].map(|it| format!("{}.{}", it.name(&cluster.name), cluster.namespace));
    Auth {
        tokens_file: spec.enabled.then(|| path(TOKENS)),
        service_accounts: spec.reviews_tokens().then(|| ServiceAccounts {
            audience: audience(&cluster.name, &cluster.namespace),
            tenants: accounts.tenants.clone(),
            write_namespaces: accounts.write_namespaces.clone(),
            review_interval: accounts.review_interval,
            kubeconfig: None,
        }),
        trust_port_forward: spec.trust_port_forward,
        allowed_hosts: [&services[..], &spec.allowed_hosts].concat(),
        allowed_origins: spec.allowed_origins.clone(),
    }
}

/// Members always have their certificate, even if they do not use it with each other: agents and the operator do.
pub(super) fn tls(cluster: &Cluster, mode: TlsMode) -> Tls {
    Tls {
        clients: cluster.spec.tls.clients.as_ref().map(|spec| ClientTls {
            cert_file: path(CLIENTS_CERTIFICATE),
            key_file: path(CLIENTS_KEY),
            required: spec.required,
        }),
        members: Some(MemberTls {
            ca_file: path(TRUSTED),
            cert_file: path(CERTIFICATE),
            key_file: path(KEY),
            server_name: Some(MEMBER_NAME.into()),
            mode,
        }),
    }
}
