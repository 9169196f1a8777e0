//! What to collect, and what to do to each line: the body of a `LogScrapeConfig`, or of a config in an agent's file.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::settings::settings;
use crate::{ByteSize, Period};

settings! {
    /// One set of sources, and their pipeline.
    Scrape {
        /// The logs of containers. Their streams have the labels `namespace`, `pod`, `container`, `node` and `app`.
        #[serde(skip_serializing_if = "Option::is_none")]
        pods: Option<Pods> = None,
        /// Kubernetes events, one JSON line each. Their streams have the labels `namespace` and `job="events"`.
        #[serde(skip_serializing_if = "Option::is_none")]
        events: Option<Events> = None,
        /// Files on the agent's machine. Their streams have the label `filename`. Not for a `LogScrapeConfig`.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schemars(skip)]
        files: Option<Files> = None,
        /// Added to every stream.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        labels: BTreeMap<String, String> = BTreeMap::new(),
        /// Rules that change or drop each target, as in Prometheus. Labels that begin with `__` are removed afterwards.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = 64))]
        relabel: Vec<Relabel> = Vec::new(),
        /// What is done to each line, in order.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = 64))]
        stages: Vec<Stage> = Vec::new(),
    }
}

settings! {
    /// Which containers. Init containers count too.
    Pods {
        /// By their pod's labels. Without it, every pod.
        selector: LabelSelector = LabelSelector::default(),
        /// Without any, all that the config may read: its own, or every one if it is in the LogCluster's.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        namespaces: Vec<String> = Vec::new(),
        /// By name. Without any, all.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        containers: Vec<String> = Vec::new(),
    }
}

settings! {
    /// Which events.
    Events {
        /// Without any, all that the config may read: its own, or every one if it is in the LogCluster's.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        namespaces: Vec<String> = Vec::new(),
    }
}

settings! {
    /// Which files.
    Files {
        /// Paths, with `*`, `?`, `[a-z]` and `**`. A file's rotated forms, such as `app.log.1`, are read with it.
        paths: Vec<String> = Vec::new(),
        /// The files' encoding, such as `windows-1252` or `utf-16le`. A byte-order mark overrides it.
        #[serde(skip_serializing_if = "Option::is_none")]
        encoding: Option<String> = None,
        /// Whether lines are in the container runtime's format: a time, a stream, a flag and the text.
        cri: bool = false,
    }
}

settings! {
    /// A Kubernetes label selector. An empty one takes everything.
    LabelSelector {
        /// Labels that must have these values.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        match_labels: BTreeMap<String, String> = BTreeMap::new(),
        /// Requirements that must all hold.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        match_expressions: Vec<Requirement> = Vec::new(),
    }
}

/// One requirement of a [`LabelSelector`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Requirement {
    /// The label.
    pub key: String,
    /// `In`, `NotIn`, `Exists` or `DoesNotExist`.
    pub operator: Operator,
    /// For `In` and `NotIn`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub values: Vec<String>,
}

/// How a [`Requirement`] compares.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[expect(missing_docs, reason = "documented variants make a schema that Kubernetes refuses")]
pub enum Operator {
    In,
    NotIn,
    Exists,
    DoesNotExist,
}

impl LabelSelector {
    /// Whether an object with these labels is selected.
    pub fn matches(&self, labels: &BTreeMap<String, String>) -> bool {
        let holds = |Requirement { key, operator, values }: &Requirement| {
            let (value, listed) = (labels.get(key), labels.get(key).is_some_and(|value| values.contains(value)));
            match operator {
                Operator::In => listed,
                Operator::NotIn => !listed,
                Operator::Exists => value.is_some(),
                Operator::DoesNotExist => value.is_none(),
            }
        };
        self.match_labels.iter().all(|(key, value)| labels.get(key) == Some(value))
            && self.match_expressions.iter().all(holds)
    }
}

settings! {
    /// One relabelling rule.
    Relabel {
        /// `replace`, `keep`, `drop`, `keepequal`, `dropequal`, `hashmod`, `labelmap`, `labeldrop`, `labelkeep`,
        /// `lowercase` or `uppercase`.
        action: Action = Action::Replace,
        /// The labels whose values are joined into the rule's input.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        source_labels: Vec<String> = Vec::new(),
        /// What they are joined with.
        separator: String = ";".into(),
        /// Must match the whole input, or for the `label` actions a whole name.
        regex: String = "(.*)".into(),
        /// The label that is written or compared.
        #[serde(skip_serializing_if = "String::is_empty")]
        target_label: String = String::new(),
        /// What is written, with `$1` or `${name}` for the regex's groups. An empty result removes the label.
        replacement: String = "$1".into(),
        /// For `hashmod`.
        #[schemars(range(max = 1_000_000))]
        modulus: u32 = 0,
    }
}

/// What a [`Relabel`] rule does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[expect(missing_docs, reason = "documented variants make a schema that Kubernetes refuses")]
pub enum Action {
    Replace,
    Keep,
    Drop,
    KeepEqual,
    DropEqual,
    HashMod,
    LabelMap,
    LabelDrop,
    LabelKeep,
    Lowercase,
    Uppercase,
}

settings! {
    /// One step of a pipeline: set exactly one of these. `json`, `logfmt` and `regex` extract *fields*, which later
    /// stages use. A stream's labels are fields too.
    Stage {
        /// Joins lines into one entry. Only as the first stage.
        #[serde(skip_serializing_if = "Option::is_none")]
        multiline: Option<Multiline> = None,
        /// Extracts from a JSON object: each field from a path such as `request.id`.
        #[serde(skip_serializing_if = "Option::is_none")]
        json: Option<Extract> = None,
        /// Extracts from `key=value` pairs: each field from a key.
        #[serde(skip_serializing_if = "Option::is_none")]
        logfmt: Option<Extract> = None,
        /// Extracts a field for each named group.
        #[serde(skip_serializing_if = "Option::is_none")]
        regex: Option<Match> = None,
        /// Takes the entry's time from a field. An entry whose field does not parse keeps the time that it had.
        #[serde(skip_serializing_if = "Option::is_none")]
        timestamp: Option<TimeField> = None,
        /// Sets each label from a field. An empty name means the field of the label's own name.
        #[serde(skip_serializing_if = "Option::is_none")]
        labels: Option<BTreeMap<String, String>> = None,
        /// Sets structured metadata from fields, in the same way.
        #[serde(skip_serializing_if = "Option::is_none")]
        structured_metadata: Option<BTreeMap<String, String>> = None,
        /// Drops the entries that meet all of its conditions.
        #[serde(skip_serializing_if = "Option::is_none")]
        drop: Option<Discard> = None,
        /// Replaces text in the line, and in the fields and metadata taken from it so far.
        #[serde(skip_serializing_if = "Option::is_none")]
        redact: Option<Redact> = None,
    }
}

settings! {
    /// How lines are joined.
    Multiline {
        /// A regex that the first line of an entry matches.
        first_line: String = String::new(),
        /// An entry ends when no line has come for this long.
        max_wait: Period = Period::secs(3),
        /// An entry ends at this many lines.
        #[schemars(range(min = 1, max = 100_000))]
        max_lines: u32 = 500,
    }
}

settings! {
    /// What a parser extracts.
    Extract {
        /// For each field, where it is. Empty means under the field's own name.
        fields: BTreeMap<String, String> = BTreeMap::new(),
        /// The field to parse, in place of the line.
        #[serde(skip_serializing_if = "String::is_empty")]
        source: String = String::new(),
    }
}

settings! {
    /// A regex, and what it is tried on.
    Match {
        /// It may match anywhere.
        expression: String = String::new(),
        /// The field to try it on, in place of the line.
        #[serde(skip_serializing_if = "String::is_empty")]
        source: String = String::new(),
    }
}

settings! {
    /// A field that holds a time.
    TimeField {
        /// The field.
        source: String = String::new(),
        /// `rfc3339`, `unix`, `unixMs`, `unixUs`, `unixNs`, or a `strftime` pattern such as `%d/%b/%Y:%H:%M:%S %z`.
        format: String = "rfc3339".into(),
        /// The zone of times that name none, such as `Europe/Oslo` or `+02:00`.
        zone: String = "UTC".into(),
    }
}

settings! {
    /// Which entries are dropped.
    Discard {
        /// Those in which this regex matches.
        #[serde(skip_serializing_if = "String::is_empty")]
        expression: String = String::new(),
        /// The field to try it on, in place of the line.
        #[serde(skip_serializing_if = "String::is_empty")]
        source: String = String::new(),
        /// Those whose line is longer than this.
        #[serde(skip_serializing_if = "Option::is_none")]
        longer_than: Option<ByteSize> = None,
    }
}

settings! {
    /// What is replaced.
    Redact {
        /// A regex. Every match is replaced.
        expression: String = String::new(),
        /// With `$1` or `${name}` for its groups.
        replacement: String = "[redacted]".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::yaml;

    #[test]
    fn selectors_follow_kubernetes() {
        let labels = BTreeMap::from([("app".to_string(), "shop".to_string())]);
        for (selector, want) in [
            ("{}", true),
            ("matchLabels: {app: shop}", true),
            ("matchLabels: {app: shop, tier: web}", false),
            ("matchExpressions: [{key: app, operator: In, values: [cart, shop]}]", true),
            ("matchExpressions: [{key: app, operator: NotIn, values: [shop]}]", false),
            ("matchExpressions: [{key: tier, operator: NotIn, values: [web]}]", true),
            ("matchExpressions: [{key: tier, operator: Exists}]", false),
            ("matchExpressions: [{key: app, operator: DoesNotExist}]", false),
        ] {
            assert_eq!(yaml::parse::<LabelSelector>(selector).unwrap().matches(&labels), want, "{selector}");
        }
    }
}
