//! The flags of the commands that send lines: `agent`, `forward` and `push`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use logboom_agent::text::Charset;
use logboom_model::agent::{self, BasicAuth, Secret, Tls};
use logboom_model::settings::Retry;
use logboom_model::{ByteSize, Error, Period, Result, TenantId, yaml};
use regex::bytes::Regex;

use super::DEFAULT_ADDRESS;

#[derive(Debug, Args)]
pub struct Agent {
    /// A YAML file that says what to collect and where to send it
    #[arg(long, value_name = "FILE")]
    pub config: PathBuf,
    /// A scraper's name in its pool, or a node agent's node; otherwise only for its status
    #[arg(long, default_value = "agent")]
    pub name: String,
    /// A label for every stream; repeat it for more
    #[arg(long = "label", value_name = "NAME=VALUE", value_parser = label)]
    pub labels: Vec<(String, String)>,
}

#[derive(Debug, Args)]
pub struct Forward {
    /// A label for the lines; repeat it for more. Without any: job=stdin
    #[arg(long = "label", value_name = "NAME=VALUE", value_parser = label)]
    pub labels: Vec<(String, String)>,
    /// Put before each line, exactly as given
    #[arg(long, value_name = "TEXT")]
    pub prefix: Option<String>,
    /// What happens when the buffer is full
    #[arg(long, value_name = "MODE", default_value = "block")]
    pub backpressure: Backpressure,
    /// How much may wait to be sent
    #[arg(long, value_name = "SIZE", default_value = "8Mi")]
    pub buffer_size: ByteSize,
    /// Nodes of one cluster, such as http://127.0.0.1:3100; when one fails, the next is tried
    #[arg(value_name = "URL", required = true)]
    pub urls: Vec<String>,
    #[command(flatten)]
    pub delivery: Delivery,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
pub enum Backpressure {
    /// Stop reading, so that the writer waits and nothing is lost
    Block,
    /// Drop the oldest lines, so that the writer never waits
    Buffer,
}

#[derive(Debug, Args)]
pub struct Push {
    /// A node of the cluster; give several to move on when one fails
    #[arg(long, value_name = "URL", value_delimiter = ',', env = "LOGBOOM_ADDR", default_value = DEFAULT_ADDRESS)]
    pub addr: Vec<String>,
    /// A label for the lines; repeat it for more. Without any: job=<the file's name without its extension>
    #[arg(long = "label", value_name = "NAME=VALUE", value_parser = label)]
    pub labels: Vec<(String, String)>,
    /// The files' code page, such as windows-1252. UTF-8, UTF-16 and gzip are recognised
    #[arg(long, value_name = "NAME")]
    pub encoding: Option<Charset>,
    /// Keep every byte but the newlines: decode nothing, and leave carriage returns in
    #[arg(long, conflicts_with = "encoding")]
    pub raw: bool,
    /// Take each line's time from the line: rfc3339, unix, unixMs, unixUs, unixNs, or such as '%b %d %H:%M:%S'
    #[arg(long, value_name = "FORMAT")]
    pub time_format: Option<String>,
    /// Where the time is, if not at the line's start: this regex's first group, or else its match
    #[arg(long, value_name = "REGEX", requires = "time_format")]
    pub time_regex: Option<Regex>,
    /// The zone of times that name none, such as Europe/Oslo or +02:00
    #[arg(long, value_name = "ZONE", default_value = "UTC", requires = "time_format", allow_hyphen_values = true)]
    pub time_zone: String,
    /// The files; - is standard input
    #[arg(value_name = "FILE", required = true)]
    pub files: Vec<PathBuf>,
    #[command(flatten)]
    pub delivery: Delivery,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Delivery")]
pub struct Delivery {
    /// Whose logs; without it, those of the default tenant
    #[arg(long, env = "LOGBOOM_TENANT")]
    tenant: Option<TenantId>,
    /// The retry policy, with the keys of the setting `retry`, such as '{max: 1m, limit: 20}'
    #[arg(long, value_name = "YAML", value_parser = yaml::parse::<Retry>)]
    pub retry: Option<Retry>,
    /// How long one request may take
    #[arg(long, value_name = "DURATION", default_value_t = agent::Client::default().timeout)]
    timeout: Period,
    /// A header for every request; repeat it for more
    #[arg(long = "header", value_name = "NAME: VALUE", value_parser = header)]
    headers: Vec<(String, String)>,
    /// The user, for basic authentication
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// The user's password. Others on the machine can see a flag, so prefer the variable or a file
    #[arg(long, env = "LOGBOOM_PASSWORD", hide_env_values = true, requires = "user", conflicts_with = "password_file")]
    password: Option<String>,
    /// A file with the user's password
    #[arg(long, value_name = "FILE", requires = "user")]
    password_file: Option<PathBuf>,
    /// A bearer token
    #[arg(long, value_name = "TOKEN", env = "LOGBOOM_BEARER_TOKEN", hide_env_values = true)]
    #[arg(conflicts_with_all = ["user", "bearer_token_file"])]
    bearer_token: Option<String>,
    /// A file with a bearer token, read for each request
    #[arg(long, value_name = "FILE", conflicts_with = "user")]
    bearer_token_file: Option<PathBuf>,
    /// The authorities to trust for https, in place of the machine's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// A client certificate
    #[arg(long, value_name = "FILE", requires = "key_file")]
    cert_file: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE", requires = "cert_file")]
    key_file: Option<PathBuf>,
    /// The name that the server's certificate must have, in place of the URL's host
    #[arg(long, value_name = "NAME")]
    server_name: Option<String>,
    /// An HTTP proxy, such as http://proxy:3128
    #[arg(long, value_name = "URL")]
    proxy_url: Option<String>,
}

impl Delivery {
    /// The same settings as an agent's `client`.
    pub fn settings(self, urls: Vec<String>, default_retry: Retry) -> agent::Client {
        let Self { password, password_file, ca_file, cert_file, key_file, server_name, .. } = self;
        let tenant = self.tenant.map(|tenant| ("X-Scope-OrgID".into(), tenant.to_string()));
        agent::Client {
            urls,
            timeout: self.timeout,
            headers: self.headers.into_iter().chain(tenant).collect(),
            basic_auth: self.user.map(|username| BasicAuth { username, password: password.map(Secret), password_file }),
            bearer_token: self.bearer_token.map(Secret),
            bearer_token_file: self.bearer_token_file,
            tls: Tls { ca_file, cert_file, key_file, server_name },
            proxy_url: self.proxy_url.map(Secret),
            retry: self.retry.unwrap_or(default_retry),
        }
    }
}

fn label(text: &str) -> Result<(String, String)> {
    let pair = text.split_once('=').filter(|(_, value)| !value.is_empty());
    pair.map(|(name, value)| (name.into(), value.into())).ok_or_else(|| Error::invalid("write it as job=demo"))
}

fn header(text: &str) -> Result<(String, String)> {
    let pair = text.split_once(':').map(|(name, value)| (name.into(), value.trim().into()));
    pair.ok_or_else(|| Error::invalid("write it as 'X-Team: shop'"))
}
