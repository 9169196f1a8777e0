//! The flags that say where a cluster is, and how to be let in. A flag wins over a variable.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use logboom_client::Client;
use logboom_model::Secret;
use logboom_model::agent::{self, BasicAuth, Tls};
use logboom_model::settings::Retry;
use logboom_model::{Error, TenantId};

use crate::kubectl::{self, Kubectl, PortForward};

const DEFAULT_ADDRESS: &str = "http://127.0.0.1:3100";

#[derive(Debug, Args)]
#[command(next_help_heading = "Where")]
pub struct Nodes {
    /// A node; give several to move on when one fails [env: LOGBOOM_ADDR] [default: http://127.0.0.1:3100]
    #[arg(long, global = true, value_name = "URL", value_delimiter = ',', value_parser = address)]
    #[arg(conflicts_with_all = ["cluster", "namespace", "context", "kubeconfig"])]
    addr: Vec<String>,
    /// A LogCluster, reached by a port-forward of kubectl. With only the flags below, the one in the namespace
    #[arg(long, global = true, value_name = "NAME")]
    cluster: Option<String>,
    /// Its namespace, if not kubectl's current one
    #[arg(long, short, global = true, value_name = "NAME")]
    namespace: Option<String>,
    /// The context of kubectl, if not its current one
    #[arg(long, global = true, value_name = "NAME")]
    context: Option<String>,
    /// The kubeconfig, if not kubectl's usual one
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<String>,
    #[command(flatten)]
    access: Access,
}

/// The way to a cluster, which stays open until this is dropped.
pub struct Route {
    pub settings: agent::Client,
    pub port_forward: Option<PortForward>,
}

impl Nodes {
    pub async fn open(self, tenant: Option<TenantId>) -> Result<Route> {
        let Self { addr, cluster, namespace, context, kubeconfig, mut access } = self;
        let (kubectl, by_variable) = (Kubectl { namespace, context, kubeconfig }, variable("LOGBOOM_ADDR"));
        let unaimed_plugin = kubectl::is_plugin() && addr.is_empty() && by_variable.is_none();
        if cluster.is_none() && kubectl == Kubectl::default() && !unaimed_plugin {
            let otherwise = by_variable.as_deref().unwrap_or(DEFAULT_ADDRESS).split(',').map(String::from);
            let urls = if addr.is_empty() { otherwise.collect() } else { addr };
            return Ok(Route { settings: access.settings(urls, tenant), port_forward: None });
        }
        let cluster = kubectl.find(cluster).await?;
        let secure = access.ca_file.is_some() || access.server_name.is_some();
        if secure {
            access.server_name.get_or_insert(format!("{}.{}.svc", cluster.name, cluster.namespace));
        }
        let forward = kubectl.port_forward(cluster).await?;
        let url = format!("{}://127.0.0.1:{}", if secure { "https" } else { "http" }, forward.port);
        Ok(Route { settings: access.settings(vec![url], tenant), port_forward: Some(forward) })
    }
}

impl Route {
    /// A client that gives up after `retries`, or never if that is 0.
    pub fn client(&self, retries: u32) -> Result<Client, Error> {
        Client::new(&agent::Client { retry: Retry { limit: retries, ..Retry::default() }, ..self.settings.clone() })
    }
}

#[derive(Debug, Args)]
pub struct Target {
    /// Whose logs; without it, those of the default tenant
    #[arg(long, env = "LOGBOOM_TENANT", value_name = "NAME", help_heading = "Where")]
    tenant: Option<TenantId>,
    #[command(flatten)]
    nodes: Nodes,
}

impl Target {
    pub async fn open(self) -> Result<Route> {
        self.nodes.open(self.tenant).await
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Access")]
pub struct Access {
    /// A bearer token. Others on the machine can see a flag, so prefer a file [env: LOGBOOM_TOKEN]
    #[arg(long, global = true, alias = "bearer-token", conflicts_with_all = ["user", "token_file"])]
    token: Option<String>,
    /// A file with a bearer token, read for each request [env: LOGBOOM_TOKEN_FILE]
    #[arg(long, global = true, alias = "bearer-token-file", value_name = "FILE", conflicts_with = "user")]
    token_file: Option<PathBuf>,
    /// The user, for basic authentication
    #[arg(long, global = true, value_name = "NAME")]
    user: Option<String>,
    /// The user's password [env: LOGBOOM_PASSWORD]
    #[arg(long, global = true, requires = "user", conflicts_with = "password_file")]
    password: Option<String>,
    /// A file with the user's password
    #[arg(long, global = true, value_name = "FILE", requires = "user")]
    password_file: Option<PathBuf>,
    /// The authorities to trust for https, in place of the machine's [env: LOGBOOM_CA_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// A client certificate
    #[arg(long, global = true, value_name = "FILE", requires = "key_file")]
    cert_file: Option<PathBuf>,
    /// Its key
    #[arg(long, global = true, value_name = "FILE", requires = "cert_file")]
    key_file: Option<PathBuf>,
    /// The name that the server's certificate must have, in place of the URL's host
    #[arg(long, global = true, value_name = "NAME")]
    server_name: Option<String>,
    /// An HTTP proxy, such as http://proxy:3128
    #[arg(long, global = true, value_name = "URL")]
    proxy_url: Option<String>,
    /// A header for every request; repeat it for more
    #[arg(long = "header", global = true, value_name = "NAME: VALUE", value_parser = header)]
    headers: Vec<(String, String)>,
}

impl Access {
    /// The same settings as an agent's `client`.
    pub fn settings(mut self, urls: Vec<String>, tenant: Option<TenantId>) -> agent::Client {
        if self.user.is_none() && self.token.is_none() && self.token_file.is_none() {
            (self.token, self.token_file) = (variable("LOGBOOM_TOKEN"), variable("LOGBOOM_TOKEN_FILE").map(Into::into));
        }
        if self.password.is_none() && self.password_file.is_none() {
            self.password = variable("LOGBOOM_PASSWORD");
        }
        if self.ca_file.is_none() && urls.iter().any(|url| url.starts_with("https://")) {
            self.ca_file = variable("LOGBOOM_CA_FILE").map(Into::into);
        }
        let Self { password, password_file, ca_file, cert_file, key_file, server_name, .. } = self;
        let tenant = tenant.map(|tenant| ("X-Scope-OrgID".into(), tenant.to_string()));
        agent::Client {
            urls,
            headers: self.headers.into_iter().chain(tenant).collect(),
            basic_auth: self.user.map(|username| BasicAuth { username, password: password.map(Secret), password_file }),
            bearer_token: self.token.map(Secret),
            bearer_token_file: self.token_file,
            tls: Tls { ca_file, cert_file, key_file, server_name },
            proxy_url: self.proxy_url.map(Secret),
            ..agent::Client::default()
        }
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn address(text: &str) -> Result<String, Error> {
    text.parse::<logboom_client::Address>().map(|_| text.into())
}

fn header(text: &str) -> Result<(String, String), Error> {
    let pair = text.split_once(':').map(|(name, value)| (name.into(), value.trim().into()));
    pair.ok_or_else(|| Error::invalid("write it as 'X-Team: shop'"))
}
