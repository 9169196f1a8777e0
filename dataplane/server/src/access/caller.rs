//! What a route needs, what a caller has, and whether the one covers the other. No I/O.

use axum::extract::FromRequestParts;
use http::request::Parts;
use logboom_model::access::{EVERY, NAMESPACE_LABEL, Right, Token};
use logboom_model::{BatchKey, Code, Error, Labels, Namespaces, Result, TenantId};
use serde::{Deserialize, Serialize};

use super::reviews::Account;
use crate::failure::Failure;

/// What a route asks of its callers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// Nothing.
    Open,
    /// Any valid token.
    Known,
    /// The scope `read`, for the request's tenant.
    Read,
    /// The scope `write`, for the request's tenant.
    Write,
    /// The scope `admin`, for all namespaces of the request's tenant.
    Manage,
    /// The scope `read` or `admin`, for all tenants and namespaces.
    Observe,
    /// The scope `admin`, for all tenants and namespaces.
    Admin,
}

/// Whoever sent a request. It holds no secret.
///
/// A member that relays a request sends this along, and the other puts it in the request's extensions, where the gate
/// takes it in place of a token. Nothing that a client sends can get there.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Caller {
    /// What messages call it.
    pub name: String,
    pub(super) scopes: Vec<Right>,
    pub(super) tenants: Vec<String>,
    /// For a ServiceAccount, where it writes. Where it reads is the API server's decision.
    pub(super) namespaces: Namespaces,
    pub(super) account: Option<Account>,
}

impl Caller {
    pub(super) fn with_every_right(name: &str) -> Self {
        let (scopes, tenants) = (vec![Right::Read, Right::Write, Right::Admin], vec![EVERY.into()]);
        Self { name: name.into(), scopes, tenants, namespaces: Namespaces::default(), account: None }
    }

    pub(super) fn bearing(token: Token) -> Self {
        let Token { name, token: _, scopes, tenants, namespaces } = token;
        Self { name, scopes, tenants, namespaces, account: None }
    }

    /// The tenant of a request that names none: the caller's only one, or else the default one.
    pub(super) fn usual_tenant(&self) -> TenantId {
        match &self.tenants[..] {
            [only] if only != EVERY => only.parse().unwrap_or_default(),
            _ => TenantId::default(),
        }
    }

    /// Fails, and says what is lacking, unless it meets `need` for `tenant`.
    pub fn check(&self, need: Need, tenant: &TenantId) -> Result<()> {
        let (scopes, scope_names, tenant): (&[_], _, _) = match need {
            Need::Open | Need::Known => return Ok(()),
            Need::Read => (&[Right::Read], "read", tenant.as_str()),
            Need::Write => (&[Right::Write], "write", tenant.as_str()),
            Need::Manage => (&[Right::Admin], "admin", tenant.as_str()),
            Need::Observe => (&[Right::Read, Right::Admin], "read or admin", EVERY),
            Need::Admin => (&[Right::Admin], "admin", EVERY),
        };
        if !scopes.iter().any(|scope| self.scopes.contains(scope)) {
            Err(self.refusal(format_args!("lacks the scope {scope_names}")))
        } else if !self.tenants.iter().any(|own| own == EVERY || own == tenant) {
            let whom = if tenant == EVERY { "all tenants".into() } else { format!("tenant {tenant}") };
            Err(self.refusal(format_args!("is not for {whom}")))
        } else if !matches!(need, Need::Read | Need::Write) && !self.namespaces.is_all() {
            Err(self.refusal("is confined to some namespaces, and this concerns all"))
        } else {
            Ok(())
        }
    }

    pub(super) fn refusal(&self, reason: impl std::fmt::Display) -> Error {
        Error::new(Code::Forbidden, format!("token {:?} {reason}", self.name))
    }
}

/// Proof that a request has passed the gate.
#[derive(Debug, Clone)]
pub struct Permit {
    /// Who sent it.
    pub caller: Caller,
    /// Whose lines it is about.
    pub tenant: TenantId,
    /// The streams of the tenant that the request may touch.
    pub namespaces: Namespaces,
}

impl Permit {
    /// For lines that come by a protocol without tokens.
    pub fn unchecked(tenant: TenantId) -> Self {
        Self { caller: Caller::with_every_right("anonymous"), tenant, namespaces: Namespaces::default() }
    }

    /// Fails unless a push may add to the stream with these labels.
    pub fn check_stream(&self, labels: &Labels) -> Result<()> {
        let Some(names) = self.namespaces.listed().filter(|_| !self.namespaces.admits(labels)) else { return Ok(()) };
        let (names, stream) = (Vec::from_iter(names.iter().map(String::as_str)).join(" or "), labels.to_string());
        Err(self
            .caller
            .refusal(format_args!("may write only with the label {NAMESPACE_LABEL}={names}, not {stream:.200}")))
    }

    /// The key of a push with this `Idempotency-Key`. A confined caller has keys of its own, so that it cannot make
    /// another's push look like a retry.
    pub fn key(&self, name: &[u8]) -> BatchKey {
        let names = self.namespaces.listed().into_iter().flatten();
        // No header holds a NUL.
        let key: Vec<u8> = names.flat_map(|name| name.bytes().chain([0])).chain(name.iter().copied()).collect();
        BatchKey::named(&self.tenant, &key)
    }

    /// The permit of a request that has come through [`super::Routes`].
    pub fn of(request: &Parts) -> Result<&Self> {
        request.extensions.get().ok_or_else(|| Error::new(Code::Internal, "an open route asked for a permit"))
    }
}

impl<S: Sync> FromRequestParts<S> for Permit {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Failure> {
        Ok(Self::of(request)?.clone())
    }
}
