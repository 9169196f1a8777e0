//! A server on loopback that stands before a node, as a proxy or a TLS terminator would, and notes what it is asked.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Mutex};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, crypto};

/// It runs until its test ends.
#[derive(Clone)]
pub struct Gateway {
    pub address: SocketAddr,
    target: SocketAddr,
    heads: Arc<Mutex<Vec<String>>>,
    /// A header that a connection's first request must have, or get 401.
    required: &'static str,
    /// Whether the first answer is lost, although its request has had its effect.
    loses_first_answer: bool,
}

impl Gateway {
    pub async fn start(target: SocketAddr, tls: Option<TlsAcceptor>, required: &'static str) -> Self {
        Self::listen(target, tls, required, false).await
    }

    pub async fn losing_the_first_answer(target: SocketAddr) -> Self {
        Self::listen(target, None, "", true).await
    }

    async fn listen(
        target: SocketAddr,
        tls: Option<TlsAcceptor>,
        required: &'static str,
        loses_first_answer: bool,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let gateway = Self { address, target, heads: Arc::default(), required, loses_first_answer };
        let serving = gateway.clone();
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let (gateway, tls) = (serving.clone(), tls.clone());
                tokio::spawn(async move {
                    match tls {
                        Some(tls) => gateway.relay(tls.accept(socket).await?).await,
                        None => gateway.relay(socket).await,
                    }
                });
            }
        });
        gateway
    }

    /// The head of each connection's first request.
    pub fn heads(&self) -> Vec<String> {
        self.heads.lock().unwrap().clone()
    }

    async fn relay(&self, mut client: impl AsyncRead + AsyncWrite + Unpin) -> std::io::Result<()> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            head.push(client.read_u8().await?.into());
        }
        self.heads.lock().unwrap().push(head.clone());
        if !head.contains(self.required) {
            client.write_all(b"HTTP/1.1 401 Unauthorized\r\nconnection: close\r\ncontent-length: 0\r\n\r\n").await?;
            return client.read_to_end(&mut Vec::new()).await.map(drop);
        }
        let mut node = TcpStream::connect(self.target).await?;
        match head.starts_with("CONNECT ") {
            true => client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?,
            false => node.write_all(head.as_bytes()).await?,
        }
        if self.loses_first_answer && self.heads().len() == 1 {
            let (mut answer, mut request) = node.split();
            return tokio::select! {
                sent = tokio::io::copy(&mut client, &mut request) => sent.map(drop),
                answered = answer.read_u8() => answered.map(drop),
            };
        }
        copy_bidirectional(&mut client, &mut node).await.map(drop)
    }
}

/// TLS for the name `logs.test` that demands a client certificate. It writes `ca.pem`, `client.pem` and `client.key`.
pub fn mutual_tls(folder: &Path) -> TlsAcceptor {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "test authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let [(server, server_key), (client, client_key)] = ["logs.test", "agent.test"].map(|name| {
        let key = KeyPair::generate().unwrap();
        (CertificateParams::new([name.into()]).unwrap().signed_by(&key, &authority).unwrap(), key)
    });
    for (name, pem) in
        [("ca.pem", authority.pem()), ("client.pem", client.pem()), ("client.key", client_key.serialize_pem())]
    {
        fs::write(folder.join(name), pem).unwrap();
    }
    #[expect(deprecated, reason = "it is the provider that the agent uses")]
    let (provider, mut roots) = (Arc::new(crypto::ring::default_provider()), RootCertStore::empty());
    roots.add(authority.der().clone()).unwrap();
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap();
    let config = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let config = config.with_client_cert_verifier(verifier).with_single_cert(vec![server.into()], server_key.into());
    Arc::new(config.unwrap()).into()
}
