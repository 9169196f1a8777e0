//! TLS from PEM files. A port serves TLS and plain connections alike, told apart by their first byte, so that TLS can
//! be turned on while callers come and go.

use std::io;
use std::sync::Arc;

use logboom_host::Watched;
use logboom_model::access::TlsReport;
use logboom_model::settings::access::{MemberTls, Tls};
use logboom_model::{Error, Result};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use crate::Reloaded;

/// The first byte of a TLS connection. No HTTP request begins with it.
const HANDSHAKE_RECORD: u8 = 0x16;

/// An accepted connection: plain, or within TLS.
pub type Socket = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// Waits for the caller's first byte, and leaves it unread.
pub async fn begins_handshake(socket: &TcpStream) -> io::Result<bool> {
    let mut first = [0];
    socket.peek(&mut first).await.map(|_| first == [HANDSHAKE_RECORD])
}

/// A member's certificate, ready for each of its uses.
pub(crate) struct MemberConfigs {
    pub calling: Arc<ClientConfig>,
    pub called: Arc<ServerConfig>,
    /// Asks for no certificate: it serves the operator and agents, who trust the members' authority and have tokens.
    for_clients: Arc<ServerConfig>,
    digest: String,
}

/// The TLS settings of a process, and what it has loaded by them. The default has none.
#[derive(Default)]
pub struct Certificates {
    settings: Watched<Tls>,
    clients: Reloaded<ServerConfig>,
    members: Reloaded<MemberConfigs>,
}

impl Certificates {
    /// Fails unless all files can be used.
    pub fn load(settings: Tls) -> Result<Arc<Self>> {
        let certificates = Self::default();
        certificates.set(settings);
        certificates.clients()?;
        certificates.report().map(|_| certificates.into())
    }

    /// Applies new settings, to the connections that follow.
    pub fn set(&self, settings: Tls) {
        self.settings.set(settings);
    }

    /// What serves a client that asks for `name`. The members' own name gets their certificate.
    pub fn for_client(&self, name: Option<&str>) -> Result<Arc<ServerConfig>> {
        match self.between_members().filter(|tls| name.is_some() && tls.server_name.as_deref() == name) {
            Some(tls) => Ok(self.members(&tls)?.for_clients.clone()),
            None => self.clients()?.ok_or_else(|| Error::invalid("a client began TLS, and tls.clients is not set")),
        }
    }

    /// What is in use between members.
    pub fn report(&self) -> Result<TlsReport> {
        let Some(tls) = self.between_members() else { return Ok(TlsReport::default()) };
        Ok(TlsReport { mode: Some(tls.mode), digest: Some(self.members(&tls)?.digest.clone()) })
    }

    pub(crate) fn between_members(&self) -> Option<MemberTls> {
        self.settings.get().members.clone()
    }

    pub(crate) fn members(&self, tls: &MemberTls) -> Result<Arc<MemberConfigs>> {
        let configs = self.members.get([&*tls.ca_file, &tls.cert_file, &tls.key_file], mutual);
        configs.map_err(|error| error.context("tls.members"))
    }

    fn clients(&self) -> Result<Option<Arc<ServerConfig>>> {
        let Some(tls) = self.settings.get().clients.clone() else { return Ok(None) };
        let config = self.clients.get([&*tls.cert_file, &tls.key_file], |[chain, key]| one_sided(chain, key));
        config.map(Some).map_err(|error| error.context("tls.clients"))
    }
}

fn one_sided(chain: &str, key: &str) -> Result<ServerConfig> {
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().map_err(unfit)?;
    builder.with_no_client_auth().with_single_cert(certificates(chain)?, private_key(key)?).map_err(unfit)
}

fn mutual([authorities, chain, key]: [&str; 3]) -> Result<MemberConfigs> {
    let mut roots = RootCertStore::empty();
    certificates(authorities)?.into_iter().try_for_each(|authority| roots.add(authority)).map_err(unfit)?;
    let (roots, versions) = (Arc::new(roots), &[&rustls::version::TLS13]);
    let callers = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider()).build().map_err(unfit)?;

    let called = ServerConfig::builder_with_provider(provider()).with_protocol_versions(versions).map_err(unfit)?;
    let called = called.with_client_cert_verifier(callers).with_single_cert(certificates(chain)?, private_key(key)?);
    let calling = ClientConfig::builder_with_provider(provider()).with_protocol_versions(versions).map_err(unfit)?;
    let calling = calling.with_root_certificates(roots).with_client_auth_cert(certificates(chain)?, private_key(key)?);
    let (mut called, mut calling) = (called.map_err(unfit)?, calling.map_err(unfit)?);
    (called.alpn_protocols, calling.alpn_protocols) = (vec![b"h2".into()], vec![b"h2".into()]);

    Ok(MemberConfigs {
        calling: calling.into(),
        called: called.into(),
        for_clients: one_sided(chain, key)?.into(),
        digest: TlsReport::digest_of(authorities, chain),
    })
}

#[expect(deprecated, reason = "ring is the one provider that is built in, since it needs only a C compiler")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

// The parser's errors quote lines of the file, which may be a key's, so they are not passed on.
fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>().ok();
    found.filter(|found| !found.is_empty()).ok_or_else(|| Error::invalid("expected a certificate in PEM"))
}

fn private_key(pem: &str) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| Error::invalid("expected a private key in PEM"))
}

fn unfit(error: impl ToString) -> Error {
    Error::invalid(error.to_string())
}
