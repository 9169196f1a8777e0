//! The way in for clients: TLS for their connections, and a permit or a refusal for each of their requests.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use base64::Engine;
use http::request::Parts;
use logboom_cluster::Reloaded;
use logboom_cluster::tls::{self, Certificates, Socket};
use logboom_http::site;
use logboom_member::Member;
use logboom_model::access::{EVERY, Right, Tokens};
use logboom_model::settings::access::{Auth, ServiceAccounts};
use logboom_model::{Code, Error, Namespaces, Result};
use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;

use super::reviews::{Account, Reviews};
use super::{Caller, Need, Permit};
use crate::request::header;

/// How long a connection may take to begin, and to finish its handshake.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);

/// A token is known by its SHA-256, so the time that a lookup takes says nothing about any token.
pub(super) type Digest = [u8; 32];

pub(super) fn digest(token: &str) -> Digest {
    ring::digest::digest(&ring::digest::SHA256, token.as_bytes()).as_ref().try_into().expect("SHA-256 has 32 bytes")
}

/// What a listener speaks within TLS.
#[derive(Debug, Clone, Copy)]
pub enum Protocol {
    /// HTTP/1.1.
    Http1,
    /// HTTP/2, for gRPC.
    Http2,
}

/// How a request has arrived. A listener puts it in the extensions; a request without one gets no trust.
#[derive(Debug, Clone, Copy, Default)]
pub struct Connection {
    /// From exactly 127.0.0.1 or ::1. Service meshes use other loopback addresses for what they pass on.
    local: bool,
    secure: bool,
}

/// One process's checks. They follow the member's settings, and the files that those name.
pub struct Gate {
    member: OnceLock<Arc<Member>>,
    tokens: Reloaded<HashMap<Digest, Caller>>,
    pub(super) certificates: Arc<Certificates>,
    reviews: Reviews,
}

/// Fails unless the file of tokens that `auth` names, if any, can be used.
pub fn check_tokens(auth: &Auth) -> Result<()> {
    auth.tokens_file.iter().try_for_each(|file| Gate::new(Arc::default()).tokens(file).map(drop))
}

impl Gate {
    pub fn new(certificates: Arc<Certificates>) -> Self {
        Self { member: OnceLock::new(), tokens: Reloaded::default(), certificates, reviews: Reviews::default() }
    }

    /// Until this is called, only open routes are served.
    pub fn open(&self, member: Arc<Member>) {
        self.member.get_or_init(|| member);
    }

    fn member(&self) -> Result<&Member> {
        self.member.get().map(Arc::as_ref).ok_or_else(|| Error::unavailable("this node is still opening its data"))
    }

    /// Takes a new connection, through a handshake if the client begins one.
    pub async fn accept(&self, socket: TcpStream, protocol: Protocol) -> io::Result<(Socket, Connection)> {
        let peer = socket.peer_addr()?.ip().to_canonical();
        let local = peer == IpAddr::V4(Ipv4Addr::LOCALHOST) || peer == IpAddr::V6(Ipv6Addr::LOCALHOST);
        let accepting = async {
            if !tls::begins_handshake(&socket).await? {
                return Ok((Socket::Left(socket), Connection { local, secure: false }));
            }
            let hello = LazyConfigAcceptor::new(Default::default(), socket).await?;
            let config = self.certificates.for_client(hello.client_hello().server_name());
            let mut config = Arc::unwrap_or_clone(config.map_err(io::Error::other)?);
            config.alpn_protocols = vec![match protocol {
                Protocol::Http1 => b"http/1.1".into(),
                Protocol::Http2 => b"h2".into(),
            }];
            Ok((Socket::Right(hello.into_stream(config.into()).await?.into()), Connection { local, secure: true }))
        };
        tokio::time::timeout(HANDSHAKE_TIMEOUT, accepting).await?
    }

    /// For an open route, which may be linked to, and scraped under any name.
    pub(super) fn admit_anybody(&self, request: &Parts) -> Result<()> {
        let Ok(member) = self.member() else { return refuse_other_sites(request, &Auth::default(), true) };
        let auth = &member.settings().auth;
        refuse_other_sites(request, auth, true)?;
        if connection(request).local && !auth.is_on() { refuse_public_names(request, member) } else { Ok(()) }
    }

    /// Decides on a request, whose [`Connection`] or relayed [`Caller`] is in its extensions.
    pub async fn admit(&self, need: Need, request: &Parts) -> Result<Permit> {
        let caller = match request.extensions.get::<Caller>() {
            Some(relayed) => relayed.clone(),
            None => self.authenticate(request).await?,
        };
        let named = header(&request.headers, "x-scope-orgid")?.map(str::parse).transpose();
        let named = named.map_err(|error: Error| error.context("header X-Scope-OrgID"))?;
        let tenant = named.unwrap_or_else(|| caller.usual_tenant());
        caller.check(need, &tenant)?;
        let namespaces = if need == Need::Read { self.readable(&caller).await? } else { caller.namespaces.clone() };
        if need == Need::Read && namespaces.listed().is_some_and(|names| names.is_empty()) {
            return Err(caller.refusal("may read no namespace; a ServiceAccount needs the right to get pods/log"));
        }
        Ok(Permit { caller, tenant, namespaces })
    }

    pub(super) async fn readable(&self, caller: &Caller) -> Result<Namespaces> {
        match (&caller.account, &self.member()?.settings().auth.service_accounts) {
            (None, _) => Ok(caller.namespaces.clone()),
            (Some(account), Some(settings)) => self.reviews.readable(settings, account).await,
            (Some(_), None) => Err(caller.refusal("is a ServiceAccount's, and this node accepts none")),
        }
    }

    /// Fails if the settings require TLS of this connection, and it has none.
    pub fn check_tls(&self, connection: Connection) -> Result<()> {
        let required = self.member()?.settings().tls.clients.as_ref().is_some_and(|tls| tls.required);
        if required && !connection.secure && !connection.local {
            return Err(Error::new(Code::Forbidden, "this node requires TLS: use https:// (tls.clients.required)"));
        }
        Ok(())
    }

    async fn authenticate(&self, request: &Parts) -> Result<Caller> {
        let (member, connection) = (self.member()?, connection(request));
        let settings = member.settings();
        let auth = &settings.auth;
        refuse_other_sites(request, auth, false)?;
        self.check_tls(connection)?;
        if !auth.is_on() {
            return refuse_public_names(request, member).map(|()| Caller::with_every_right("anonymous"));
        }
        match presented_token(request)? {
            Some(token) => self.bearer_of(&token, auth).await,
            None if auth.trust_port_forward && connection.local && site::is_addressed_locally(request) => {
                Ok(Caller::with_every_right("port-forward"))
            }
            None => {
                Err(unauthenticated("a token is needed, as a bearer token or the password of basic authentication"))
            }
        }
    }

    async fn bearer_of(&self, token: &str, auth: &Auth) -> Result<Caller> {
        if let Some(file) = &auth.tokens_file {
            let tokens = self.tokens(file).map_err(|error| Error::unavailable(error.message))?;
            if let Some(caller) = tokens.get(&digest(token)) {
                return Ok(caller.clone());
            }
        }
        if let Some(settings) = &auth.service_accounts
            && let Some(account) = self.reviews.identify(settings, token, self.member()?.host().now()).await?
        {
            return Ok(service_account(account, settings));
        }
        Err(unauthenticated("the token is not valid"))
    }

    fn tokens(&self, file: &Path) -> Result<Arc<HashMap<Digest, Caller>>> {
        let index = |[text]: [&str; 1]| {
            let tokens = Tokens::parse(text)?.tokens.into_iter();
            Ok(tokens.map(|token| (digest(&token.token.0), Caller::bearing(token))).collect())
        };
        self.tokens.get([file], index).map_err(|error| error.context("auth.tokensFile"))
    }
}

fn connection(request: &Parts) -> Connection {
    request.extensions.get().copied().unwrap_or_default()
}

fn refuse_other_sites(request: &Parts, auth: &Auth, links: bool) -> Result<()> {
    if site::is_from_another_site(request, &auth.allowed_origins, links) {
        return Err(Error::new(Code::Forbidden, "a page of another site may not use this route (auth.allowedOrigins)"));
    }
    Ok(())
}

fn refuse_public_names(request: &Parts, member: &Member) -> Result<()> {
    let Some(name) = site::public_name(request) else { return Ok(()) };
    let (settings, topology) = (member.settings(), member.topology());
    let own = topology.members.iter().filter_map(|member| Some(member.http.rsplit_once(':')?.0));
    let mut allowed = settings.auth.allowed_hosts.iter().map(String::as_str).chain(own);
    if allowed.any(|allowed| allowed == EVERY || allowed.eq_ignore_ascii_case(&name)) {
        return Ok(());
    }
    let remedy = "add it to auth.allowedHosts, or set auth.tokensFile";
    Err(Error::new(Code::Forbidden, format!("without tokens, the name {name:.200} could be another site's: {remedy}")))
}

fn service_account(account: Account, settings: &ServiceAccounts) -> Caller {
    let writes = settings.write_namespaces.iter().any(|name| name == EVERY || *name == account.namespace);
    Caller {
        name: account.user.clone(),
        scopes: [Right::Read].into_iter().chain(writes.then_some(Right::Write)).collect(),
        tenants: settings.tenants.clone(),
        namespaces: Namespaces::only([&account.namespace]),
        account: Some(account),
    }
}

/// The bearer token, or the password of basic authentication, whose user name is not looked at.
fn presented_token(request: &Parts) -> Result<Option<String>> {
    // For the way through a proxy that takes `Authorization` for itself, as the Kubernetes API server does.
    if let Some(token) = header(&request.headers, "x-logboom-token")? {
        return Ok(Some(token.to_owned()));
    }
    let Some(value) = request.headers.get(http::header::AUTHORIZATION) else { return Ok(None) };
    let token = value.to_str().ok().and_then(|value| value.split_once(' ')).and_then(|(scheme, rest)| {
        match &*scheme.to_ascii_lowercase() {
            "bearer" => Some(rest.trim().to_owned()),
            "basic" => {
                let pair = base64::engine::general_purpose::STANDARD.decode(rest.trim()).ok()?;
                Some(str::from_utf8(&pair).ok()?.split_once(':')?.1.to_owned())
            }
            _ => None,
        }
    });
    token.map(Some).ok_or_else(|| unauthenticated("header Authorization is neither `Bearer TOKEN` nor valid `Basic`"))
}

fn unauthenticated(message: &str) -> Error {
    Error::new(Code::Unauthenticated, message)
}
