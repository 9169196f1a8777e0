//! What is added to pushed lines, and the ports besides the HTTP one on which lines may arrive.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::settings;
use crate::{Error, Labels, Result, TenantId};

const MAX_LISTENERS: usize = 16;
const MAX_LISTENER_LABELS: usize = 32;
const MAX_CONNECTIONS: u32 = 10_000;

settings! {
    /// What is added to pushed lines, as Loki adds it. Grafana's log volume and Logs Drilldown rely on both.
    Discovery {
        /// Give each stream the label `service_name`, from `service`, `app`, `container`, `job` or the like.
        service_name: bool = true,
        /// Give each line the structured metadata `detected_level`, from its labels, its metadata or its text.
        level: bool = true,
    }
}

settings! {
    /// A TCP port that takes logs, on the address of the HTTP port. Every ingester opens it.
    Listener {
        /// What is spoken there: `otlp` (over gRPC), `syslog` or `lines`.
        protocol: Protocol = Protocol::Lines,
        /// The port. It must be given.
        #[schemars(range(min = 1))]
        port: u16 = 0,
        /// The tenant of all that arrives by `syslog` or `lines`. Whoever reaches the port writes to it, with no token.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schemars(length(max = 150))]
        tenant: Option<String> = None,
        /// The labels of all that arrives by `syslog` or `lines`. With none, `job` is the name of the protocol.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        #[schemars(extend("maxProperties" = MAX_LISTENER_LABELS))]
        labels: BTreeMap<String, String> = BTreeMap::new(),
        /// Connections open at once. More wait until one closes.
        #[schemars(range(min = 1, max = MAX_CONNECTIONS))]
        max_connections: u32 = 256,
    }
}

/// What is spoken on a [`Listener`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[expect(missing_docs, reason = "documented variants make a schema that Kubernetes refuses; see `Listener::protocol`")]
pub enum Protocol {
    Otlp,
    Syslog,
    Lines,
}

impl Protocol {
    /// As it is written in the settings.
    pub fn name(self) -> &'static str {
        match self {
            Self::Otlp => "otlp",
            Self::Syslog => "syslog",
            Self::Lines => "lines",
        }
    }
}

impl Listener {
    /// The tenant and the labels of what arrives by `syslog` or `lines`.
    pub fn destination(&self) -> Result<(TenantId, Labels)> {
        let tenant = self.tenant.as_deref().map_or_else(|| Ok(TenantId::default()), str::parse)?;
        let labels = Labels::for_stream(self.labels.clone())?;
        Ok((tenant, if labels.is_empty() { Labels::from_iter([("job", self.protocol.name())]) } else { labels }))
    }

    /// Fails on the first listener that cannot work.
    pub(super) fn validate_all(listeners: &[Self]) -> Result<()> {
        if listeners.len() > MAX_LISTENERS {
            return Err(Error::invalid(format!("listeners may have {MAX_LISTENERS} items")));
        }
        let mut ports = BTreeSet::new();
        listeners.iter().enumerate().try_for_each(|(index, listener)| {
            let has_destination = listener.tenant.is_some() || !listener.labels.is_empty();
            let problem = if listener.port == 0 {
                "port must be 1 to 65535".into()
            } else if !ports.insert(listener.port) {
                format!("port {} is taken by an earlier listener", listener.port)
            } else if !(1..=MAX_CONNECTIONS).contains(&listener.max_connections) {
                format!("maxConnections must be 1 to {MAX_CONNECTIONS}")
            } else if listener.labels.len() > MAX_LISTENER_LABELS {
                format!("labels may have {MAX_LISTENER_LABELS} items")
            } else if listener.protocol == Protocol::Otlp && has_destination {
                "otlp takes no tenant or labels, because each request names its own".into()
            } else {
                return listener.destination().map(drop).map_err(|error| error.context(format!("listeners[{index}]")));
            };
            Err(Error::invalid(format!("listeners[{index}]: {problem}")))
        })
    }
}

#[cfg(test)]
mod tests {
    use crate::Settings;

    #[test]
    fn mistakes_name_their_listener() {
        for (listeners, want) in [
            ("{protocol: syslog}", "listeners[0]: port must be"),
            ("{port: 1}, {port: 1}", "listeners[1]: port 1 is taken"),
            ("{port: 1, maxConnections: 0}", "listeners[0]: maxConnections"),
            ("{port: 1, labels: {a-b: c}}", "listeners[0]: label name \"a-b\""),
            ("{port: 1, tenant: ../a}", "listeners[0]: "),
            ("{port: 1, protocol: otlp, tenant: a}", "listeners[0]: otlp takes no tenant"),
            ("{port: 1, protocol: gelf}", "unknown variant `gelf`"),
        ] {
            let error = Settings::parse(&format!("listeners: [{listeners}]")).unwrap_err();
            assert!(error.message.contains(want), "{listeners}: {error}");
        }
    }
}
