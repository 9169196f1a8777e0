//! Tokens, what they permit, and the namespaces that a caller can be confined to.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, Serializer};

use crate::settings::access::TlsMode;
use crate::{Error, Labels, Result, TenantId, yaml};

/// The label that says which Kubernetes namespace a stream comes from.
pub const NAMESPACE_LABEL: &str = "namespace";

/// In a list of tenants, namespaces or hosts, it stands for all.
pub const EVERY: &str = "*";

/// Nothing slows down guessing, so a token must be too long for it.
const MIN_TOKEN_BYTES: usize = 16;

/// Text that no log line, error or dump shows: it is read as it is, and always written as `<redacted>`.
#[derive(Clone, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Secret(pub String);

const REDACTED: &str = "<redacted>";

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(REDACTED)
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(REDACTED)
    }
}

/// The streams that a caller may touch: all, by default, or those whose `namespace` label is listed.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Option<BTreeSet<String>>", into = "Option<BTreeSet<String>>")]
pub struct Namespaces(Option<Arc<BTreeSet<String>>>);

impl Namespaces {
    /// Only these. A stream without a namespace is in none of them.
    pub fn only(names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(Some(Arc::new(names.into_iter().map(Into::into).filter(|name| !name.is_empty()).collect())))
    }

    /// Whether nothing is kept from the caller.
    pub fn is_all(&self) -> bool {
        self.0.is_none()
    }

    /// The list, unless it is all.
    pub fn listed(&self) -> Option<&BTreeSet<String>> {
        self.0.as_deref()
    }

    /// Whether the stream with these labels is among them.
    pub fn admits(&self, labels: &Labels) -> bool {
        self.listed().is_none_or(|names| labels.get(NAMESPACE_LABEL).is_some_and(|name| names.contains(name)))
    }
}

impl From<Option<BTreeSet<String>>> for Namespaces {
    fn from(names: Option<BTreeSet<String>>) -> Self {
        names.filter(|names| !names.contains(EVERY)).map_or_else(Self::default, Self::only)
    }
}

impl From<Namespaces> for Option<BTreeSet<String>> {
    fn from(namespaces: Namespaces) -> Self {
        namespaces.listed().cloned()
    }
}

/// One of a token's scopes. None includes another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Right {
    /// Queries, streams, labels and statistics.
    Read,
    /// Pushes.
    Write,
    /// Deletion, and with all tenants the commands to members.
    Admin,
}

/// The file that `auth.tokensFile` names.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tokens {
    /// It has no default, so that a file which is being rewritten is not taken for one without tokens.
    pub tokens: Vec<Token>,
}

/// A secret, and what its bearer may do.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Token {
    /// What messages call it.
    pub name: String,
    /// The bearer token, or the password of basic authentication.
    pub token: Secret,
    /// What it may do.
    pub scopes: Vec<Right>,
    /// For whom, or [`EVERY`].
    #[serde(default = "default_tenants")]
    pub tenants: Vec<String>,
    /// With which of their streams.
    #[serde(default)]
    pub namespaces: Namespaces,
}

fn default_tenants() -> Vec<String> {
    vec![TenantId::default().to_string()]
}

impl Tokens {
    /// Parses and validates a file of tokens. No error quotes a token.
    pub fn parse(text: &str) -> Result<Self> {
        let file: Self = yaml::parse(text).map_err(|error| {
            // The parser quotes what it did not expect, which may be a token in the wrong place.
            let line = error.message.rsplit_once("line ").and_then(|(_, rest)| rest.split([' ', ',', ':']).next());
            let place = line.and_then(|line| line.parse::<u32>().ok()).map(|line| format!(" (line {line})"));
            Error::invalid(format!(
                "expected `tokens:` and a list, each with name, token, scopes (read, write, admin) and optionally \
                 tenants and namespaces{}",
                place.unwrap_or_default()
            ))
        })?;
        let mut seen = BTreeSet::new();
        for token in &file.tokens {
            let unique = seen.insert(&token.token.0);
            token.validate(unique).map_err(|error| error.context(format_args!("token {:?}", token.name)))?;
        }
        Ok(file)
    }
}

impl Token {
    fn validate(&self, unique: bool) -> Result<()> {
        let secret = &self.token.0;
        if secret.len() < MIN_TOKEN_BYTES || !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::invalid(format!("it needs {MIN_TOKEN_BYTES} or more ASCII characters, and no space")));
        }
        if !unique {
            return Err(Error::invalid("an earlier token has the same secret"));
        }
        if self.scopes.is_empty() || self.tenants.is_empty() {
            return Err(Error::invalid("it needs a scope and a tenant"));
        }
        self.tenants.iter().try_for_each(|tenant| tenant.parse::<TenantId>().map(drop))
    }
}

/// The TLS that a member has with the others: the answer of `GET /admin/v1/tls`. It tells the operator when every
/// member has taken one step of a change, so that the next can begin.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct TlsReport {
    /// Nothing if it has none.
    pub mode: Option<TlsMode>,
    /// Changes with its `caFile` and its `certFile`.
    pub digest: Option<String>,
}

impl TlsReport {
    /// The digest of files with these texts.
    pub fn digest_of(authorities: &str, certificate: &str) -> String {
        format!("{:032x}", xxhash_rust::xxh3::xxh3_128([authorities, certificate].concat().as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: &str = "0123456789abcdef";

    #[test]
    fn a_secret_is_read_but_never_written() {
        let secret: Secret = yaml::parse(SECRET).unwrap();
        assert_eq!(secret.0, SECRET);
        assert_eq!(format!("{secret:?} {}", yaml::render(&secret).unwrap()), "<redacted> <redacted>\n");
    }

    #[test]
    fn a_bad_file_of_tokens_is_explained_without_quoting_one() {
        for (text, want) in [
            ("", "expected `tokens:`"),
            ("S", "expected `tokens:`"),
            ("tokens:\n- S", "(line 2)"),
            ("tokens: [{name: a, S: S, scopes: [read]}]", "(line 1)"),
            ("tokens: [{name: a, token: S, scopes: [S]}]", "read, write, admin"),
            ("tokens: [{name: a, token: short, scopes: [read]}]", "token \"a\": it needs 16"),
            ("tokens: [{name: a, token: S, scopes: []}]", "needs a scope"),
            ("tokens: [{name: a, token: S, scopes: [read], tenants: [../x]}]", "not valid"),
            ("tokens: [{name: a, token: S, scopes: [read]}, {name: b, token: S, scopes: [admin]}]", "same secret"),
        ] {
            let error = Tokens::parse(&text.replace('S', SECRET)).unwrap_err().message;
            assert!(error.contains(want) && !error.contains(SECRET), "{text}: {error}");
        }
    }

    #[test]
    fn a_stream_without_a_namespace_is_in_no_list() {
        let streams =
            [("namespace", "shop"), ("namespace", "bank"), ("job", "shop")].map(|pair| Labels::from_iter([pair]));
        for (list, want) in [("['*']", [true; 3]), ("[shop, '']", [true, false, false]), ("[]", [false; 3])] {
            let namespaces: Namespaces = yaml::parse(list).unwrap();
            assert_eq!(streams.each_ref().map(|labels| namespaces.admits(labels)), want, "{list}");
        }
    }
}
