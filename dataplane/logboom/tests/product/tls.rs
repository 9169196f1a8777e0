//! TLS for clients, and mutual TLS between members through its turning on and a change of authority.

use std::cell::Cell;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use logboom_harness::{Cluster, Member, Shape, wait_for};
use logboom_model::access::TlsReport;
use logboom_model::settings::access::TlsMode;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use crate::http::{answer, numbered, push_lines, stored, until_stored};
use crate::ports::serve_with_listener;
use crate::program::{BINARY, serve, settings, soon};

const MEMBERS: &str = "members.test";

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new(name: &str) -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap())
    }

    /// Writes `tls.crt` and `tls.key`.
    fn issue(&self, name: &str, folder: &Path) {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([name.to_owned()]).unwrap().signed_by(&key, &self.0).unwrap();
        std::fs::write(folder.join("tls.crt"), certificate.pem()).unwrap();
        std::fs::write(folder.join("tls.key"), key.serialize_pem()).unwrap();
    }

    async fn ask(&self, socket: TcpStream, name: &'static str, request: &str) -> anyhow::Result<String> {
        exchange(self.connect(socket, name).await?, request).await
    }

    /// Shakes hands as a client that trusts this authority and has no certificate.
    async fn connect(&self, socket: TcpStream, name: &'static str) -> anyhow::Result<TlsStream<TcpStream>> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone())?;
        #[expect(deprecated, reason = "it is the provider that the product uses")]
        let config = ClientConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()));
        let config = config.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth();
        Ok(TlsConnector::from(Arc::new(config)).connect(name.try_into()?, socket).await?)
    }
}

async fn exchange(mut socket: impl AsyncRead + AsyncWrite + Unpin, request: &str) -> anyhow::Result<String> {
    let mut reply = String::new();
    socket.write_all(format!("{request} HTTP/1.0\r\n\r\n").as_bytes()).await?;
    soon(socket.read_to_string(&mut reply)).await?;
    Ok(reply)
}

/// From an address of this machine that is not a port-forward's.
async fn from_afar(node: &Member) -> TcpStream {
    from_afar_to(node.address()).await
}

async fn from_afar_to(address: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.2:0".parse().unwrap()).unwrap();
    socket.connect(address).await.unwrap()
}

fn key_pair(folder: &Path) -> String {
    format!("certFile: {:?}, keyFile: {:?}", folder.join("tls.crt"), folder.join("tls.key"))
}

#[tokio::test]
async fn clients_need_tls_but_probes_do_not_and_a_new_certificate_is_served() {
    let (folder, first, second) = (TempDir::new().unwrap(), Authority::new("first"), Authority::new("second"));
    first.issue("localhost", folder.path());
    let (_cluster, node) = serve(&format!("tls: {{clients: {{{}}}}}", key_pair(folder.path()))).await;
    let labels = "GET /loki/api/v1/labels";

    assert!(first.ask(from_afar(&node).await, "localhost", labels).await.unwrap().contains(" 200 "));
    assert!(exchange(from_afar(&node).await, labels).await.unwrap().contains("requires TLS"));
    assert!(exchange(from_afar(&node).await, "GET /ready").await.unwrap().contains(" 200 "));
    assert_eq!(stored(&node, "a").await, [""; 0], "a port-forward may be plain");

    second.issue("localhost", folder.path());
    wait_for("the new certificate", || async { second.ask(from_afar(&node).await, "localhost", labels).await })
        .await
        .unwrap();
    assert!(!node.log().contains("PRIVATE KEY"));
}

#[tokio::test]
async fn a_running_node_reports_a_certificate_that_is_late_and_serves_it_beside_plain_http() {
    let (folder, authority, (cluster, node)) = (TempDir::new().unwrap(), Authority::new("first"), serve("").await);
    let tls = format!("tls: {{clients: {{{}, required: false}}}}", key_pair(folder.path()));
    cluster.set_settings(&settings(&tls)).unwrap();
    let complaint = || async {
        anyhow::ensure!(node.log().contains("tls.clients: cannot read"));
        Ok(())
    };
    wait_for("a complaint", complaint).await.unwrap();

    authority.issue("localhost", folder.path());
    let labels = "GET /loki/api/v1/labels";
    let secure = wait_for("TLS", || async { authority.ask(from_afar(&node).await, "localhost", labels).await });
    assert!(secure.await.unwrap().contains(" 200 "));
    assert!(exchange(from_afar(&node).await, labels).await.unwrap().contains(" 200 "));
}

#[tokio::test]
async fn a_port_for_lines_needs_tls_as_the_http_port_does() {
    let (folder, authority) = (TempDir::new().unwrap(), Authority::new("first"));
    authority.issue("localhost", folder.path());
    let tls = format!("tls: {{clients: {{{}}}}}", key_pair(folder.path()));
    let (_cluster, node, port) = serve_with_listener("protocol: lines", &tls).await;

    assert_eq!(exchange(from_afar_to(port.address()).await, "plain").await.unwrap_or_default(), "");
    let mut secure = authority.connect(from_afar_to(port.address()).await, "localhost").await.unwrap();
    secure.write_all(b"secure\n").await.unwrap();
    secure.flush().await.unwrap();
    until_stored(&node, "lines", &["secure"]).await;
}

/// Three members that share one folder of certificates.
struct Trio {
    cluster: Cluster,
    folder: TempDir,
}

impl Trio {
    fn trust(&self, authorities: &[&Authority]) {
        let bundle: String = authorities.iter().map(|authority| authority.0.pem()).collect();
        std::fs::write(self.folder.path().join("ca.crt"), bundle).unwrap();
    }

    /// Waits until every member has this mode, and the files as they are now.
    async fn reach(&self, mode: TlsMode) {
        let (folder, pair) = (self.folder.path(), key_pair(self.folder.path()));
        let tls = format!("caFile: {:?}, {pair}, serverName: {MEMBERS}, mode: {mode:?}", folder.join("ca.crt"));
        self.cluster.set_settings(&settings(&format!("tls: {{members: {{{tls}}}}}"))).unwrap();
        let [authorities, certificate] =
            ["ca.crt", "tls.crt"].map(|name| std::fs::read_to_string(folder.join(name)).unwrap());
        let want = TlsReport { mode: Some(mode), digest: Some(TlsReport::digest_of(&authorities, &certificate)) };
        for member in self.cluster.members() {
            let has_it = || async {
                let report: TlsReport = serde_json::from_value(answer(member.get("/admin/v1/tls")).await)?;
                anyhow::ensure!(report == want, "{report:?}");
                Ok(())
            };
            wait_for("the step", has_it).await.unwrap();
        }
    }

    /// Restarts the store with other settings, and waits until the first ingester gives `why` for missing it.
    async fn estrange(&self, tls: &str, why: &str) {
        let (ingester, store) = (self.cluster.member("ingester-0"), self.cluster.member("store-0"));
        let (config, folder) = (self.folder.path().join("stranger.yaml"), self.cluster.folder());
        std::fs::write(&config, format!("tls: {{{tls}}}")).unwrap();
        store.kill();
        let mut stranger = crate::program::logboom(&["store", "--name=store-0"]);
        stranger.arg("--topology").arg(folder.join("topology.yaml")).arg("--config").arg(config);
        let mut stranger = stranger.arg("--data-dir").arg(store.data_dir()).spawn().unwrap();
        let refused = || async {
            let view = serde_json::to_string(&store.status().await?)?;
            anyhow::ensure!(view.contains(why), "{view}");
            Ok(())
        };
        wait_for("the refusal", refused).await.unwrap();
        assert!(ingester.status().await.unwrap().members.iter().any(|member| member.report.is_none()));
        stranger.kill().await.unwrap();
    }
}

#[tokio::test]
async fn mutual_tls_is_turned_on_and_its_authority_replaced_while_no_request_fails() {
    let cluster = Cluster::start(BINARY, Shape { ingesters: 2, stores: 1, copies: 1 }, &settings("")).await.unwrap();
    let trio = Trio { cluster, folder: TempDir::new().unwrap() };
    let (folder, old, new) = (trio.folder.path(), Authority::new("old"), Authority::new("new"));
    let (store, ingester, done) = (trio.cluster.member("store-0"), trio.cluster.member("ingester-1"), Cell::new(false));
    let changes = async {
        trio.trust(&[&old]);
        old.issue(MEMBERS, folder);
        for mode in [TlsMode::Accept, TlsMode::Use, TlsMode::Require] {
            trio.reach(mode).await;
        }
        trio.trust(&[&old, &new]);
        trio.reach(TlsMode::Require).await;
        new.issue(MEMBERS, folder);
        trio.reach(TlsMode::Require).await;
        trio.trust(&[&new]);
        trio.reach(TlsMode::Require).await;
        done.set(true);
    };
    let traffic = async {
        let mut count = 0;
        while !done.get() {
            push_lines(&store, "a", &numbered(count..count + 1)).await;
            count += 1;
            assert_eq!(stored(&ingester, "a").await.len(), count);
        }
    };
    tokio::join!(changes, traffic);
    assert!(new.ask(from_afar(&store).await, MEMBERS, "GET /admin/v1/status").await.unwrap().contains(" 200 "));

    trio.estrange("", "requires mutual TLS").await;
    let stale = TempDir::new().unwrap();
    old.issue(MEMBERS, stale.path());
    let tls =
        format!("members: {{caFile: {:?}, {}, serverName: {MEMBERS}}}", folder.join("ca.crt"), key_pair(stale.path()));
    trio.estrange(&tls, "UnknownCA").await;
}
