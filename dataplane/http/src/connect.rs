//! Opens HTTP/1 connections: directly or through a proxy, in the clear or under TLS.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, header};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use logboom_host::{Host, Task};
use logboom_model::{Error, Result, agent};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::Address;

/// Dropping it closes the socket.
pub(crate) struct Connection {
    sender: SendRequest<Full<Bytes>>,
    _driver: Task<()>,
}

impl Connection {
    async fn over(host: &Host, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Self> {
        let (sender, driver) = handshake(TokioIo::new(stream)).await.map_err(failed)?;
        Ok(Self { sender, _driver: host.task(async move { drop(driver.with_upgrades().await) }) })
    }

    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    pub async fn send(&mut self, request: Request<Full<Bytes>>) -> Result<Response<Incoming>> {
        self.sender.ready().await.map_err(failed)?;
        self.sender.send_request(request).await.map_err(failed)
    }
}

/// An error as its innermost cause tells it.
pub(crate) fn failed(error: impl std::error::Error) -> Error {
    let cause = std::iter::successors(error.source(), |cause| (*cause).source()).last();
    Error::unavailable(cause.map_or_else(|| error.to_string(), ToString::to_string))
}

pub(crate) struct Connector {
    tls: agent::Tls,
    proxy: Option<(Address, Option<HeaderValue>)>,
}

impl Connector {
    pub fn new(settings: &agent::Client, addresses: &[Address]) -> Result<Self> {
        let connector = Self {
            tls: settings.tls.clone(),
            proxy: settings.proxy_url.as_ref().map(|url| parse_proxy(&url.0)).transpose()?,
        };
        if addresses.iter().any(|address| address.secure) {
            connector.tls_config()?;
            connector.server_name("localhost")?;
        } else if settings.tls != agent::Tls::default() {
            return Err(Error::invalid("TLS is set up, but no URL begins with https://"));
        }
        Ok(connector)
    }

    /// Gives a request its target. A proxy is told the whole URL, unless it only carries a tunnel.
    pub fn aim<B>(&self, request: &mut Request<B>, address: &Address, path: &str) -> Result<()> {
        let proxy = self.proxy.as_ref().filter(|_| !address.secure);
        let root = if address.prefix.is_empty() && !path.starts_with('/') { "/" } else { "" };
        let origin = if proxy.is_some() { address.to_string() } else { address.prefix.clone() };
        let target = format!("{origin}{root}{path}");
        *request.uri_mut() = target.parse().map_err(|error| Error::invalid(format!("{path:?}: {error}")))?;
        request.headers_mut().insert(header::HOST, address.authority().try_into().map_err(failed)?);
        request.headers_mut().extend(proxy.and_then(|(_, auth)| Some((header::PROXY_AUTHORIZATION, auth.clone()?))));
        Ok(())
    }

    pub async fn connect(&self, host: &Host, address: &Address) -> Result<Connection> {
        let first_hop = self.proxy.as_ref().map_or(address, |(proxy, _)| proxy);
        let socket = TcpStream::connect(first_hop.authority()).await.map_err(failed)?;
        socket.set_nodelay(true)?;
        match &self.proxy {
            _ if !address.secure => Connection::over(host, socket).await,
            None => self.secure(host, address, socket).await,
            Some((_, auth)) => {
                let mut request = Request::connect(address.authority()).header(header::HOST, address.authority());
                if let Some(auth) = auth {
                    request = request.header(header::PROXY_AUTHORIZATION, auth);
                }
                let mut proxy = Connection::over(host, socket).await?;
                let answer = proxy.send(request.body(Full::default()).map_err(failed)?).await?;
                if !answer.status().is_success() {
                    return Err(Error::unavailable(format!("the proxy answered {}", answer.status())));
                }
                self.secure(host, address, TokioIo::new(hyper::upgrade::on(answer).await.map_err(failed)?)).await
            }
        }
    }

    async fn secure(
        &self,
        host: &Host,
        address: &Address,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<Connection> {
        let connector = tokio_rustls::TlsConnector::from(Arc::new(self.tls_config()?));
        Connection::over(host, connector.connect(self.server_name(&address.host)?, stream).await.map_err(failed)?).await
    }

    fn server_name(&self, host: &str) -> Result<ServerName<'static>> {
        let name = self.tls.server_name.as_deref().unwrap_or(host.trim_matches(['[', ']']));
        ServerName::try_from(name.to_string()).map_err(|_| Error::invalid(format!("{name:?} is not a server name")))
    }

    fn tls_config(&self) -> Result<ClientConfig> {
        let authorities = self
            .tls
            .ca_file
            .as_deref()
            .map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)?;
        let mut roots = RootCertStore::empty();
        if roots.add_parsable_certificates(authorities).0 == 0 {
            return Err(Error::invalid("there is no certificate authority to trust; name a file of them"));
        }
        #[expect(deprecated, reason = "it lacks post-quantum key exchange, but is the provider that kube brings")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let versions = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = versions.map_err(failed)?.with_root_certificates(roots);
        match (&self.tls.cert_file, &self.tls.key_file) {
            (None, None) => Ok(builder.with_no_client_auth()),
            (Some(certificate), Some(key)) => {
                let key = PrivateKeyDer::from_pem_file(key).map_err(unreadable(key))?;
                builder.with_client_auth_cert(certificates(certificate)?, key).map_err(unreadable(certificate))
            }
            _ => Err(Error::invalid("a client certificate needs both its file and its key's")),
        }
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(unreadable(path))
}

fn unreadable<E: fmt::Display>(path: &Path) -> impl Fn(E) -> Error {
    move |error| Error::invalid(format!("cannot use {}: {error}", path.display()))
}

/// The proxy's address, and its credentials if the URL has any. No error quotes them.
fn parse_proxy(url: &str) -> Result<(Address, Option<HeaderValue>)> {
    let rest = url.strip_prefix("http://").ok_or_else(|| Error::invalid("a proxy's URL must begin with http://"))?;
    let (credentials, place) =
        rest.rsplit_once('@').map_or((None, rest), |(credentials, place)| (Some(credentials), place));
    let auth =
        credentials.map(|text| crate::auth::basic(&percent_encoding::percent_decode_str(text).collect::<Vec<_>>()));
    Ok((place.parse()?, auth.transpose()?))
}
