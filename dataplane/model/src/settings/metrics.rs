//! Metrics from logs: recording rules, and the receivers of Prometheus remote write.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::settings;
use crate::agent::{self, BasicAuth, Tls};
use crate::{Error, Period, Result, Secret, TenantId, is_label_name};

const MAX_RECEIVERS: usize = 8;
const MAX_RULES: usize = 1000;

settings! {
    /// Metrics that are pushed by Prometheus remote write.
    Metrics {
        /// Where metrics are sent.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = MAX_RECEIVERS))]
        remote_write: Vec<RemoteWrite> = Vec::new(),
        /// Recording rules. Each is evaluated by one member.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = MAX_RULES))]
        rules: Vec<Rule> = Vec::new(),
        /// A rule is evaluated this long after its moment, so that lines which are still on their way count.
        delay: Period = Period::secs(10),
        /// Added to every series that lacks them.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        labels: BTreeMap<String, String> = BTreeMap::new(),
    }
}

settings! {
    /// A receiver of Prometheus remote write, such as Prometheus, Mimir or Cortex.
    RemoteWrite {
        /// What rules, logs and metrics call it.
        name: String = "default".into(),
        /// Such as `http://prometheus:9090/api/v1/write`.
        url: String = String::new(),
        /// How long one request may take.
        timeout: Period = Period::secs(30),
        /// Whether each member also sends what its `/metrics` shows.
        own_metrics: bool = false,
        /// How often it does so.
        interval: Period = Period::secs(30),
        /// Sent with every request, such as `X-Scope-OrgID`. They are shown with the other settings.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        headers: BTreeMap<String, String> = BTreeMap::new(),
        /// Headers that are secret, each with the file that holds its value. They are read again after a failure.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        header_files: BTreeMap<String, PathBuf> = BTreeMap::new(),
        /// A user and a password. Not together with a bearer token.
        #[serde(skip_serializing_if = "Option::is_none")]
        basic_auth: Option<BasicAuth> = None,
        /// A bearer token.
        #[serde(skip_serializing_if = "Option::is_none")]
        bearer_token: Option<Secret> = None,
        /// A file with a bearer token, in place of `bearerToken`. It is read for each request.
        #[serde(skip_serializing_if = "Option::is_none")]
        bearer_token_file: Option<PathBuf> = None,
        /// For an `https` URL.
        tls: Tls = Tls::default(),
        /// An HTTP proxy, such as `http://proxy:3128`.
        #[serde(skip_serializing_if = "Option::is_none")]
        proxy_url: Option<String> = None,
        /// A file with the proxy's URL, which may then have a user and a password. It is read again after a failure.
        #[serde(skip_serializing_if = "Option::is_none")]
        proxy_url_file: Option<PathBuf> = None,
    }
}

settings! {
    /// A LogQL metric query whose values are recorded.
    Rule {
        /// The name of the metric, such as `app:errors:rate5m`.
        record: String = String::new(),
        /// The query.
        expr: String = String::new(),
        /// Whose logs it reads.
        tenant: String = TenantId::default().to_string(),
        /// How often it is evaluated.
        interval: Period = Period::secs(60),
        /// Set on each of its series.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        labels: BTreeMap<String, String> = BTreeMap::new(),
        /// The names of the receivers that get it. Without any, all do.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = MAX_RECEIVERS))]
        send_to: Vec<String> = Vec::new(),
    }
}

impl Metrics {
    /// Fails on the first value that cannot work, and names its key. Queries are for `logboom-logql` to judge.
    pub fn validate(&self) -> Result<()> {
        let mut names = BTreeSet::new();
        for (at, receiver) in self.remote_write.iter().enumerate() {
            require(names.insert(&*receiver.name), "name is that of an earlier one")
                .and_then(|()| receiver.validate())
                .map_err(|error| error.context(format_args!("metrics.remoteWrite[{at}]")))?;
        }
        for (at, rule) in self.rules.iter().enumerate() {
            rule.validate(&names).map_err(|error| error.context(format_args!("metrics.rules[{at}]")))?;
        }
        let fits = self.remote_write.len() <= MAX_RECEIVERS && self.rules.len() <= MAX_RULES;
        require(fits, format!("there may be {MAX_RECEIVERS} receivers and {MAX_RULES} rules"))
            .and_then(|()| label_names(&self.labels))
            .map_err(|error| error.context("metrics"))
    }
}

impl RemoteWrite {
    /// The settings of a client for it, but for `header_files` and `proxy_url_file`; and the query that its URL ends in.
    pub fn client(&self) -> (agent::Client, &str) {
        let (base, query) = self.url.split_at(self.url.find('?').unwrap_or(self.url.len()));
        let client = agent::Client {
            urls: vec![base.into()],
            timeout: self.timeout,
            headers: self.headers.clone(),
            basic_auth: self.basic_auth.clone(),
            bearer_token: self.bearer_token.clone(),
            bearer_token_file: self.bearer_token_file.clone(),
            tls: self.tls.clone(),
            proxy_url: self.proxy_url.clone().map(Secret),
            ..agent::Client::default()
        };
        (client, query)
    }

    fn validate(&self) -> Result<()> {
        let secure = self.url.starts_with("https://");
        require(!self.name.is_empty(), "name is empty")?;
        require(secure || self.url.starts_with("http://"), "url must begin with http:// or https://")?;
        require(!self.url.contains('@'), "url may not have a user or a password in it; use basicAuth")?;
        require(secure || self.tls == Tls::default(), "tls is set, but url does not begin with https://")?;
        require(!self.timeout.0.is_zero(), "timeout must be above 0")?;
        require(self.interval >= Period::secs(1), "interval must be at least 1s")?;
        let authorises = self.headers.keys().any(|name| name.to_lowercase().ends_with("authorization"));
        require(!authorises, "headers are not kept secret; use basicAuth, bearerToken or headerFiles")?;
        if let Some(url) = &self.proxy_url {
            require(self.proxy_url_file.is_none(), "give proxyUrl or proxyUrlFile, not both")?;
            require(url.starts_with("http://"), "proxyUrl must begin with http://")?;
            require(!url.contains('@'), "proxyUrl is not kept secret; put one with a password in proxyUrlFile")?;
        }
        self.client().0.check_credentials()
    }
}

impl Rule {
    fn validate(&self, receivers: &BTreeSet<&str>) -> Result<()> {
        let Self { record, .. } = self;
        require(is_label_name(&record.replace(':', "_")), format!("record {record:?} is not a metric's name"))?;
        require(!self.expr.trim().is_empty(), "expr is missing")?;
        require(self.interval >= Period::secs(1), "interval must be at least 1s")?;
        require(!receivers.is_empty(), "it has nowhere to go; set metrics.remoteWrite")?;
        for name in &self.send_to {
            require(receivers.contains(&**name), format!("sendTo has {name:?}, which is no receiver's name"))?;
        }
        self.tenant.parse::<TenantId>().and_then(|_| label_names(&self.labels))
    }
}

fn label_names(labels: &BTreeMap<String, String>) -> Result<()> {
    let usable = |name: &str| is_label_name(name) && !name.starts_with("__");
    labels.keys().try_for_each(|name| require(usable(name), format!("labels has {name:?}, which is not a label name")))
}

fn require(holds: bool, otherwise: impl Into<String>) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::invalid(otherwise)) }
}

#[cfg(test)]
mod tests {
    use crate::Settings;

    fn problem(receiver: &str, rule: &str) -> String {
        let text = format!("metrics: {{remoteWrite: [{receiver}], rules: [{rule}]}}");
        Settings::parse(&text).err().map(|error| error.message).unwrap_or_default()
    }

    #[test]
    fn mistakes_name_their_place() {
        let (receiver, rule) = ("{url: 'http://a/w'}", "{record: 'a:b', expr: x}");
        assert_eq!(problem(receiver, rule), "");
        for (receiver, rule, want) in [
            ("{}", "", "metrics.remoteWrite[0]: url must begin"),
            ("{url: 'http://a'}, {url: 'http://b'}", "", "metrics.remoteWrite[1]: name"),
            ("{url: 'http://me:pw@a'}", "", "use basicAuth"),
            ("{url: 'http://a', tls: {caFile: f}}", "", "https://"),
            ("{url: 'http://a', interval: 0}", "", "interval"),
            ("{url: 'http://a', bearerToken: t, bearerTokenFile: f}", "", "not both"),
            ("{url: 'http://a', bearerTokenFile: f, basicAuth: {username: a}}", "", "not both"),
            ("{url: 'http://a', basicAuth: {username: a, password: b, passwordFile: f}}", "", "not both"),
            ("{url: 'http://a', headers: {Authorization: x}}", "", "headerFiles"),
            ("{url: 'http://a', proxyUrl: 'http://me:pw@b'}", "", "proxyUrlFile"),
            ("", rule, "metrics.rules[0]: it has nowhere to go"),
            (receiver, "{record: a-b, expr: x}", "not a metric's name"),
            (receiver, "{record: a}", "expr is missing"),
            (receiver, "{record: a, expr: x, sendTo: [other]}", "\"other\""),
            (receiver, "{record: a, expr: x, tenant: a/b}", "tenant"),
            (receiver, "{record: a, expr: x, labels: {__name__: b}}", "not a label name"),
        ] {
            assert!(problem(receiver, rule).contains(want), "{receiver} {rule}: {}", problem(receiver, rule));
        }
    }
}
