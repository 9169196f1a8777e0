//! The flags of the commands that send lines: `agent`, `forward` and `push`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use logboom_agent::text::Charset;
use logboom_model::agent;
use logboom_model::settings::Retry;
use logboom_model::{ByteSize, Error, Period, Result, TenantId, yaml};
use regex::bytes::Regex;

use super::connect::{Access, Target};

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
    /// Whose logs; without it, those of the default tenant
    #[arg(long, env = "LOGBOOM_TENANT", value_name = "NAME")]
    pub tenant: Option<TenantId>,
    #[command(flatten)]
    pub delivery: Delivery,
    #[command(flatten)]
    pub access: Access,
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
    #[command(flatten)]
    pub target: Target,
}

#[derive(Debug, Args)]
pub struct Delivery {
    /// The retry policy, with the keys of the setting `retry`, such as '{max: 1m, limit: 20}'
    #[arg(long, value_name = "YAML", value_parser = yaml::parse::<Retry>)]
    pub retry: Option<Retry>,
    /// How long one request may take
    #[arg(long, value_name = "DURATION", default_value_t = agent::Client::default().timeout)]
    timeout: Period,
}

impl Delivery {
    pub fn apply(self, settings: agent::Client, default_retry: Retry) -> agent::Client {
        agent::Client { timeout: self.timeout, retry: self.retry.unwrap_or(default_retry), ..settings }
    }
}

fn label(text: &str) -> Result<(String, String)> {
    let pair = text.split_once('=').filter(|(_, value)| !value.is_empty());
    pair.map(|(name, value)| (name.into(), value.into())).ok_or_else(|| Error::invalid("write it as job=demo"))
}
