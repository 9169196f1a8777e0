//! Who may call a member, and how its connections are protected. These settings name files, and hold no secret.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::settings;
use crate::access::EVERY;
use crate::{Error, Period, Result, TenantId};

settings! {
    /// Who may read, write and administer. Without `tokensFile` and `serviceAccounts`, everybody may.
    Auth {
        /// A file of tokens, each with its scopes and tenants. It is read again when it changes.
        #[serde(skip_serializing_if = "Option::is_none")]
        tokens_file: Option<PathBuf> = None,
        /// Accepts the tokens of Kubernetes ServiceAccounts.
        #[serde(skip_serializing_if = "Option::is_none")]
        service_accounts: Option<ServiceAccounts> = None,
        /// Gives every right to requests without a token that come from 127.0.0.1 or ::1, as `kubectl port-forward`'s do.
        trust_port_forward: bool = false,
        /// Public host names that may be read from without tokens, or `*`. Addresses and private names always may.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        allowed_hosts: Vec<String> = Vec::new(),
        /// Other sites whose requests are served, such as `https://grafana.example.com`.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        allowed_origins: Vec<String> = Vec::new(),
    }
}

settings! {
    /// A ServiceAccount reads the namespaces where it may get `pods/log`, and writes only to its own.
    ServiceAccounts {
        /// The audience of tokens that are made for this cluster. Tokens for the API server are accepted too.
        audience: String = "logboom".into(),
        /// The tenants that they may use, or `*`.
        tenants: Vec<String> = vec![TenantId::default().to_string()],
        /// The namespaces whose ServiceAccounts may write, or `*`.
        write_namespaces: Vec<String> = vec![EVERY.into()],
        /// How long an answer of the API server is used before it is asked again.
        review_interval: Period = Period::secs(60),
        /// How the API server is reached, outside a pod.
        #[serde(skip_serializing_if = "Option::is_none")]
        kubeconfig: Option<PathBuf> = None,
    }
}

settings! {
    /// TLS. Its files are in PEM, and are read again when they change.
    Tls {
        /// For clients, on the same ports.
        #[serde(skip_serializing_if = "Option::is_none")]
        clients: Option<ClientTls> = None,
        /// Mutual TLS between members.
        #[serde(skip_serializing_if = "Option::is_none")]
        members: Option<MemberTls> = None,
    }
}

settings! {
    /// TLS for clients.
    ClientTls {
        /// The certificate, followed by any intermediate ones.
        cert_file: PathBuf = PathBuf::new(),
        /// Its key.
        key_file: PathBuf = PathBuf::new(),
        /// Refuses plain HTTP, except for probes and metrics, and from 127.0.0.1 or ::1.
        required: bool = true,
    }
}

settings! {
    /// Mutual TLS between members.
    MemberTls {
        /// The authorities of members. Whoever has a certificate from one of them has every right.
        ca_file: PathBuf = PathBuf::new(),
        /// This member's certificate, for both ends of a connection.
        cert_file: PathBuf = PathBuf::new(),
        /// Its key.
        key_file: PathBuf = PathBuf::new(),
        /// The name that all members' certificates have, in place of their hosts in the topology.
        #[serde(skip_serializing_if = "Option::is_none")]
        server_name: Option<String> = None,
        /// `Accept` takes TLS and plain calls, and makes plain ones. `Use` makes TLS calls. `Require` also refuses plain ones.
        mode: TlsMode = TlsMode::Require,
    }
}

/// How far a member has come from plain calls to TLS. Members that are one step apart understand each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[expect(missing_docs, reason = "documented variants make a schema that Kubernetes refuses; see `MemberTls::mode`")]
pub enum TlsMode {
    Accept,
    Use,
    Require,
}

impl Auth {
    /// Whether callers need a token.
    pub fn is_on(&self) -> bool {
        self.tokens_file.is_some() || self.service_accounts.is_some()
    }

    pub(super) fn validate(&self) -> Result<()> {
        if let Some(origin) = self.allowed_origins.iter().find(|origin| !is_origin(origin)) {
            return Err(Error::invalid(format!("auth.allowedOrigins: {origin:?} is not like https://host:port")));
        }
        if let Some(host) = self.allowed_hosts.iter().find(|host| host.is_empty() || host.contains([':', '/'])) {
            return Err(Error::invalid(format!("auth.allowedHosts: {host:?} is not a name without scheme and port")));
        }
        let Some(accounts) = &self.service_accounts else { return Ok(()) };
        if accounts.audience.is_empty() || accounts.review_interval.0.is_zero() {
            return Err(Error::invalid("auth.serviceAccounts needs an audience, and a reviewInterval above 0"));
        }
        let valid = accounts.tenants.iter().try_for_each(|tenant| tenant.parse::<TenantId>().map(drop));
        valid.map_err(|error| error.context("auth.serviceAccounts.tenants"))
    }
}

fn is_origin(text: &str) -> bool {
    text.split_once("://").is_some_and(|(_, site)| !site.is_empty() && !site.contains(['/', '*']))
}

impl Tls {
    pub(super) fn validate(&self) -> Result<()> {
        let lacks = |files: &[&PathBuf]| files.iter().any(|file| file.as_os_str().is_empty());
        if self.clients.as_ref().is_some_and(|tls| lacks(&[&tls.cert_file, &tls.key_file])) {
            return Err(Error::invalid("tls.clients needs certFile and keyFile"));
        }
        if self.members.as_ref().is_some_and(|tls| lacks(&[&tls.ca_file, &tls.cert_file, &tls.key_file])) {
            return Err(Error::invalid("tls.members needs caFile, certFile and keyFile"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use crate::Settings;

    #[test]
    fn mistakes_name_their_key() {
        for (text, want) in [
            ("auth: {allowedOrigins: [grafana.example.com]}", "auth.allowedOrigins"),
            ("auth: {allowedOrigins: ['https://a.example.com/']}", "auth.allowedOrigins"),
            ("auth: {allowedHosts: ['a.example.com:3100']}", "auth.allowedHosts"),
            ("auth: {serviceAccounts: {tenants: [a/b]}}", "auth.serviceAccounts.tenants"),
            ("auth: {serviceAccounts: {audience: ''}}", "needs an audience"),
            ("tls: {clients: {certFile: a}}", "tls.clients needs"),
            ("tls: {members: {certFile: a, keyFile: b}}", "tls.members needs"),
        ] {
            let error = Settings::parse(text).unwrap_err();
            assert!(error.message.contains(want), "{text}: {error}");
        }
    }
}
