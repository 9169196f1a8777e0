//! A SeaweedFS on loopback, behind a relay that can hold its traffic up.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use logboom_harness::{Port, Process, client, success, wait_for};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

const SERVICES: [&str; 4] = ["master", "volume", "filer", "s3"];

pub struct Seaweed {
    _process: Process,
    folder: TempDir,
    /// For each service, HTTP and then gRPC.
    ports: Vec<[Port; 2]>,
    relay: SocketAddr,
    /// How many more bytes the relay passes to the server.
    allowance: Arc<AtomicI64>,
    _relaying: JoinSet<()>,
}

impl Seaweed {
    /// Starts it with one bucket, `logs`.
    pub async fn start() -> Self {
        let program = std::env::var_os("LOGBOOM_SEAWEEDFS").expect("run dataplane/bucket/test-with-seaweedfs");
        let (folder, ports) =
            (tempfile::tempdir().unwrap(), SERVICES.map(|_| [(); 2].map(|()| Port::reserve().unwrap())));
        let keys = json!([{"accessKey": "logboom", "secretKey": "static"}]);
        let identities =
            json!({"identities": [{"name": "logboom", "credentials": keys, "actions": ["Read", "Write", "List"]}]});
        fs::write(folder.path().join("s3.json"), identities.to_string()).unwrap();

        let mut command = Command::new(program);
        command.current_dir(&folder).args(["server", "-filer", "-s3", "-dir=.", "-s3.config=s3.json"]);
        command.args(["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]);
        command.args([
            "-s3.port.iceberg=0",
            "-s3.port.lance=0",
            "-filer.localSocket=filer.sock",
            "-s3.localSocket=s3.sock",
        ]);
        command.args(["-master.volumeSizeLimitMB=256", "-volume.max=20", "-volume.minFreeSpace=1GiB"]);
        for (service, [http, grpc]) in SERVICES.iter().zip(&ports) {
            command.arg(format!("-{service}.port={}", http.address().port()));
            command.arg(format!("-{service}.port.grpc={}", grpc.address().port()));
        }
        let process = Process::spawn(&mut command, &folder.path().join("log")).unwrap();

        let (listener, s3) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), ports[3][0].address());
        let (allowance, mut relaying) = (Arc::new(AtomicI64::new(i64::MAX)), JoinSet::new());
        let address = listener.local_addr().unwrap();
        relaying.spawn(relay(listener, s3, allowance.clone()));
        let server =
            Self { _process: process, folder, ports: ports.into(), relay: address, allowance, _relaying: relaying };
        server.set_secret("static");
        let create =
            || async { success(client()?.post(server.filer("/"))).await.and(Ok(TcpStream::connect(s3).await?)) };
        wait_for("SeaweedFS", || async { success(client()?.get(format!("http://{s3}/healthz"))).await }).await.unwrap();
        wait_for("its bucket", create).await.unwrap();
        server
    }

    /// The keys of `objectStorage` that lead to it.
    pub fn settings(&self) -> String {
        let keys = self.folder.path().join("keys");
        format!("url: 's3://logs/a/prefix', endpoint: 'http://{}', credentialsDir: '{}'", self.relay, keys.display())
    }

    /// Changes the credentials that Logboom is given.
    pub fn set_secret(&self, secret: &str) {
        let keys = self.folder.path().join("keys");
        fs::create_dir_all(&keys).unwrap();
        fs::write(keys.join("AWS_ACCESS_KEY_ID"), "logboom").unwrap();
        fs::write(keys.join("AWS_SECRET_ACCESS_KEY"), secret).unwrap();
    }

    /// Passes so many more bytes to the server, and then holds up all.
    pub fn stall_after(&self, bytes: i64) {
        self.allowance.store(bytes, Ordering::Relaxed);
    }

    pub fn is_stalled(&self) -> bool {
        self.allowance.load(Ordering::Relaxed) <= 0
    }

    /// The names and sizes of all segments and stubs, as the server itself lists them.
    pub async fn objects(&self) -> anyhow::Result<Vec<(String, u64)>> {
        let (mut folders, mut objects, client) = (vec!["/a/prefix/segments".to_owned()], Vec::new(), client()?);
        while let Some(folder) = folders.pop() {
            let request =
                client.get(self.filer(&format!("{folder}/?limit=100000"))).header("accept", "application/json");
            let response = request.send().await?;
            let listing: Value = serde_json::from_slice(&response.bytes().await?).unwrap_or_default();
            for entry in listing["Entries"].as_array().into_iter().flatten() {
                let name = entry["FullPath"].as_str().unwrap().trim_start_matches("/buckets/logs").to_owned();
                match entry["FileSize"].as_u64().unwrap() {
                    0 => folders.push(name),
                    size => objects.push((name, size)),
                }
            }
        }
        Ok(objects)
    }

    fn filer(&self, path: &str) -> String {
        format!("http://{}/buckets/logs{path}", self.ports[2][0].address())
    }
}

impl Drop for Seaweed {
    fn drop(&mut self) {
        for (service, [_, grpc]) in SERVICES.iter().zip(&self.ports) {
            _ = fs::remove_file(format!("/tmp/seaweedfs-{service}-grpc-{}.sock", grpc.address().port()));
        }
    }
}

async fn relay(listener: TcpListener, server: SocketAddr, allowance: Arc<AtomicI64>) {
    let mut connections = JoinSet::new();
    while let Ok((mut caller, _)) = listener.accept().await {
        let allowance = allowance.clone();
        connections.spawn(async move {
            let mut called = TcpStream::connect(server).await?;
            caller.set_nodelay(true).and(called.set_nodelay(true))?;
            let ((mut from_caller, mut to_caller), (mut from_server, mut to_server)) = (caller.split(), called.split());
            let requests = async {
                let mut buffer = vec![0; 64 << 10];
                while let count @ 1.. = from_caller.read(&mut buffer).await? {
                    while allowance.load(Ordering::Relaxed) <= 0 {
                        tokio::time::sleep(Duration::from_millis(10)).await;
                    }
                    allowance.fetch_sub(count as i64, Ordering::Relaxed);
                    to_server.write_all(&buffer[..count]).await?;
                }
                std::io::Result::Ok(0)
            };
            tokio::select! {
                ended = requests => ended,
                ended = tokio::io::copy(&mut from_server, &mut to_caller) => ended,
            }
        });
    }
}
