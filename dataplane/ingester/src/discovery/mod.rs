//! Adds what Loki adds to a push: the label `service_name`, and the structured metadata `detected_level`.
//!
//! Whatever follows from labels is decided once for a stream. An entry costs no allocation. Checkpoints are left alone.

mod level;

use logboom_model::codec::Put;
use logboom_model::{CHECKPOINT_LABEL, Labels, Metadata, settings};

pub use self::level::LEVEL_FIELDS;

/// The labels that may name a service, best first.
pub const SERVICE_LABELS: [&str; 13] = [
    "service",
    "app",
    "application",
    "app_name",
    "name",
    "app_kubernetes_io_name",
    "container",
    "container_name",
    "k8s_container_name",
    "component",
    "workload",
    "job",
    "k8s_job_name",
];

const SERVICE_NAME: &str = "service_name";
const DETECTED_LEVEL: &str = "detected_level";

/// Completes the entries of one stream after another.
#[derive(Debug)]
pub struct Discovery {
    settings: settings::Discovery,
    labels: Labels,
    wants_level: bool,
    /// What the stream's labels say of the level. Empty if they say nothing.
    stream_level: String,
    metadata: Vec<u8>,
}

impl Discovery {
    /// Starts in the stream that has no labels.
    pub fn new(settings: &settings::Discovery) -> Self {
        let mut discovery = Self {
            settings: settings.clone(),
            labels: Labels::default(),
            wants_level: false,
            stream_level: String::new(),
            metadata: Vec::new(),
        };
        discovery.enter(&Labels::default());
        discovery
    }

    /// Turns to the stream that was pushed with `labels`.
    pub fn enter(&mut self, labels: &Labels) {
        let lacks = |name| labels.get(name).is_none();
        let is_log = lacks(CHECKPOINT_LABEL);
        self.labels = if is_log && self.settings.service_name && lacks(SERVICE_NAME) {
            let service = SERVICE_LABELS.iter().find_map(|name| labels.get(name)).unwrap_or("unknown_service");
            labels.iter().chain([(SERVICE_NAME, service)]).collect()
        } else {
            labels.clone()
        };
        self.wants_level = is_log && self.settings.level && lacks(DETECTED_LEVEL);
        self.stream_level.clear();
        self.stream_level.extend(level::in_pairs(labels.iter()));
    }

    /// The labels under which the current stream is stored.
    pub fn labels(&self) -> &Labels {
        &self.labels
    }

    /// The labels and the metadata under which an entry of the current stream is stored.
    #[inline]
    pub fn complete<'a>(&'a mut self, line: &[u8], metadata: Metadata<'a>) -> (&'a Labels, Metadata<'a>) {
        if !self.wants_level {
            return (&self.labels, metadata);
        }
        self.metadata.clear();
        let mut stated = None;
        for (name, value) in metadata.iter() {
            if name == DETECTED_LEVEL {
                stated = Some(level::normalised(value)).filter(|level| !level.is_empty());
            } else {
                put_pair(&mut self.metadata, name, value);
            }
        }
        let level = stated
            .or_else(|| Some(&*self.stream_level).filter(|level| !level.is_empty()))
            .or_else(|| level::in_metadata(metadata))
            .unwrap_or_else(|| level::in_line(line));
        put_pair(&mut self.metadata, DETECTED_LEVEL, level);
        (&self.labels, Metadata(&self.metadata))
    }
}

#[inline]
fn put_pair(metadata: &mut Vec<u8>, name: &str, value: &str) {
    metadata.put_prefixed(name.as_bytes());
    metadata.put_prefixed(value.as_bytes());
}

#[cfg(test)]
mod tests {
    use logboom_model::{MetadataBuf, Settings};

    use super::*;

    /// Labels and metadata are written as `a=1 b=2`, and the answer as `labels | metadata`.
    fn stored(settings: &str, labels: &str, metadata: &str, line: &str) -> String {
        fn pairs(text: &str) -> impl Iterator<Item = (&str, &str)> {
            text.split(' ').filter_map(|pair| pair.split_once('='))
        }
        fn written<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> String {
            pairs.map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ")
        }
        let mut discovery = Discovery::new(&Settings::parse(settings).unwrap().discovery);
        discovery.enter(&Labels::from_iter([("level", "of an earlier stream")]));
        discovery.enter(&pairs(labels).collect());
        let mut sent = MetadataBuf::default();
        pairs(metadata).for_each(|(name, value)| sent.set(name, value));
        let (labels, metadata) = discovery.complete(line.as_bytes(), sent.as_metadata());
        format!("{} | {}", written(labels.iter()), written(metadata.iter()))
    }

    #[test]
    fn the_service_comes_from_the_best_label() {
        for (labels, want) in [
            ("", "service_name=unknown_service"),
            ("container=c job=j", "container=c job=j service_name=c"),
            ("app=a service=s", "app=a service=s service_name=s"),
            ("app=a service_name=mine", "app=a service_name=mine"),
        ] {
            assert_eq!(stored("", labels, "", ""), format!("{want} | detected_level=unknown"));
        }
    }

    #[test]
    fn the_first_rule_that_applies_gives_the_level() {
        for (labels, metadata, want) in [
            ("level=info", "detected_level=WARNING a=1", "a=1 detected_level=warn"),
            ("lvl=DBG", "level=info", "level=info detected_level=debug"),
            ("severity=notice", "", "detected_level=notice"),
            ("", "severity_number=9 Level=err", "severity_number=9 Level=err detected_level=error"),
            ("", "severity_number=16", "severity_number=16 detected_level=warn"),
            ("", "severity_number=25", "severity_number=25 detected_level=unknown"),
            ("", "severity_text=Trace", "severity_text=Trace detected_level=trace"),
            ("", "detected_level= level=", "level= detected_level=fatal"),
            ("detected_level=info", "", ""),
        ] {
            let stored = stored("", labels, metadata, "FATAL");
            assert_eq!(stored.split_once(" | ").unwrap().1, want, "{labels} | {metadata}");
        }
    }

    #[test]
    fn checkpoints_are_left_alone_and_each_addition_can_be_turned_off() {
        assert_eq!(stored("", "__checkpoint__=x", "", "info"), "__checkpoint__=x | ");
        assert_eq!(stored("discovery: {level: false}", "app=a", "b=1", "info"), "app=a service_name=a | b=1");
        assert_eq!(stored("discovery: {serviceName: false}", "app=a", "", "info"), "app=a | detected_level=info");
    }
}
