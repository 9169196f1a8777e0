//! The part of a `LogCluster` that says who may call it, and how its connections are protected.

use logboom_model::Period;
use logboom_model::settings::access;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The form of a Secret's name.
pub(super) const SECRET_NAME: &str = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";

/// Who may read, write and administer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Auth {
    /// Asks clients for a token. A first set is in the Secret `NAME-tokens`, which the operator makes if it is missing.
    pub enabled: bool,
    /// Secrets with more tokens, each under the key `tokens.yaml`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), inner(length(max = 253), pattern(SECRET_NAME)))]
    pub token_secrets: Vec<String>,
    /// Gives every right, with no token, to whoever comes through `kubectl port-forward`.
    pub trust_port_forward: bool,
    /// Accepts the tokens of ServiceAccounts, as sidecars need. Each reads the namespaces where it may get `pods/log`,
    /// and writes only to its own.
    pub service_accounts: ServiceAccounts,
    /// Public host names that may be read from while `enabled` is false, or `*`. The Services' own names always may.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 253)))]
    pub allowed_hosts: Vec<String>,
    /// Other sites whose requests are served, such as `https://grafana.example.com`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 300)))]
    pub allowed_origins: Vec<String>,
}

/// What ServiceAccounts may do.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ServiceAccounts {
    /// Whether their tokens are accepted.
    pub enabled: bool,
    /// The tenants that they may use, or `*`.
    #[schemars(length(max = 1024), inner(length(max = 150)))]
    pub tenants: Vec<String>,
    /// The namespaces whose ServiceAccounts may write, or `*`.
    #[schemars(length(max = 1024), inner(length(max = 63)))]
    pub write_namespaces: Vec<String>,
    /// How long an answer of the API server is used before it is asked again.
    pub review_interval: Period,
}

/// How connections are protected.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Tls {
    /// Mutual TLS between members, from an authority that the operator makes.
    pub members: MemberTls,
    /// TLS for clients, on the same ports.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clients: Option<ClientTls>,
}

/// Mutual TLS between members.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct MemberTls {
    /// Without it, whoever reaches port 9100 has every right. It can be changed while the cluster serves.
    pub enabled: bool,
    /// The age at which the authority and the certificate are replaced, from an hour to a year.
    pub rotate_after: Period,
    /// Change this number to have them replaced now.
    pub rotation: u32,
}

/// TLS for clients.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClientTls {
    /// A Secret with `tls.crt` and `tls.key`, such as cert-manager makes.
    #[schemars(length(max = 253), pattern(SECRET_NAME))]
    pub secret_name: String,
    /// Refuses plain HTTP, except for probes, metrics and port-forwards.
    #[serde(default = "yes")]
    pub required: bool,
}

const fn yes() -> bool {
    true
}

/// One value of a Secret in the cluster's namespace.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SecretKey {
    /// The Secret's name.
    #[schemars(length(max = 253), pattern(SECRET_NAME))]
    pub name: String,
    /// The value's key in it.
    #[schemars(length(min = 1, max = 253))]
    pub key: String,
}

impl Default for Auth {
    fn default() -> Self {
        Self {
            enabled: true,
            token_secrets: Vec::new(),
            trust_port_forward: true,
            service_accounts: ServiceAccounts::default(),
            allowed_hosts: Vec::new(),
            allowed_origins: Vec::new(),
        }
    }
}

impl Default for ServiceAccounts {
    fn default() -> Self {
        let access::ServiceAccounts { tenants, write_namespaces, review_interval, .. } = Default::default();
        Self { enabled: true, tenants, write_namespaces, review_interval }
    }
}

impl Default for MemberTls {
    fn default() -> Self {
        Self { enabled: true, rotate_after: Period::secs(90 * 24 * 3600), rotation: 0 }
    }
}

impl Auth {
    /// Whether members ask the API server about tokens.
    pub fn reviews_tokens(&self) -> bool {
        self.enabled && self.service_accounts.enabled
    }
}
