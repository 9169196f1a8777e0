//! How a sidecar reaches its cluster, from its pod's annotations.
//!
//! It writes with a token of its pod's ServiceAccount that only this cluster accepts, and that the kubelet renews.

use logboom_model::agent::{Client, Tls};
use logboom_model::yaml;
use serde::Deserialize;
use serde_json::{Value, json};

use super::sidecar::annotation;
use crate::manifests::agents::ingest_url;
use crate::manifests::keys::{TRUSTED, audience};

/// `NAME` or `NAMESPACE/NAME` of the LogCluster.
const CLUSTER: &str = "logboom.dev/cluster";
/// YAML with a [`Trust`]. It makes the sidecar use TLS.
const TLS: &str = "logboom.dev/tls";

const TOKEN: &str = "token";
const TOKEN_SECONDS: u32 = 3600;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Trust {
    /// A ConfigMap beside the pod, with the authorities in `ca.crt`. Without one, the image's are trusted.
    ca_config_map: Option<String>,
    server_name: Option<String>,
}

/// The client's settings, and the sources of the projected volume that they expect at `folder`.
pub(super) fn client(pod: &Value, namespace: &str, folder: &str) -> Result<(Client, Vec<Value>), String> {
    let cluster = annotation(pod, CLUSTER).ok_or(format!("name a LogCluster in the annotation {CLUSTER}"))?;
    let (namespace, name) = cluster.split_once('/').unwrap_or((namespace, cluster));
    if !is_label(namespace) || !is_label(name) {
        return Err(format!("{CLUSTER} must be NAME or NAMESPACE/NAME"));
    }
    let trust =
        annotation(pod, TLS).map(yaml::parse::<Trust>).transpose().map_err(|error| format!("{TLS}: {error}"))?;
    let mut client = Client {
        urls: vec![ingest_url(if trust.is_some() { "https" } else { "http" }, name, namespace)],
        bearer_token_file: Some(format!("{folder}/{TOKEN}").into()),
        ..Client::default()
    };
    let token = json!({"path": TOKEN, "audience": audience(name, namespace), "expirationSeconds": TOKEN_SECONDS});
    let mut sources = vec![json!({"serviceAccountToken": token})];
    if let Some(Trust { ca_config_map, server_name }) = trust {
        let ca_file = ca_config_map.as_ref().map(|_| format!("{folder}/{TRUSTED}").into());
        client.tls = Tls { ca_file, server_name, ..Tls::default() };
        if let Some(name) = ca_config_map {
            if !name.split('.').all(is_label) {
                return Err(format!("{TLS}: caConfigMap must be the name of a ConfigMap"));
            }
            sources.push(json!({"configMap": {"name": name, "items": [{"key": TRUSTED, "path": TRUSTED}]}}));
        }
    }
    Ok((client, sources))
}

fn is_label(text: &str) -> bool {
    (1..=63).contains(&text.len()) && text.bytes().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == b'-')
}
