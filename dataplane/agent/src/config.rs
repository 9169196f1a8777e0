//! A scrape config, checked and compiled. One that cannot be used keeps its reason, and stops no other.

use std::collections::BTreeMap;
use std::sync::Arc;

use logboom_model::scrape::Scrape;
use logboom_model::{Error, Labels, Result};
use logboom_policy::Rules;

use crate::pipeline::Stages;
use crate::text::Charset;

/// Where a config comes from, which decides what it may read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Origin {
    /// The agent's file or folder.
    Local,
    /// An object in the LogCluster's namespace.
    Home,
    /// An object in this other namespace.
    Guest(String),
}

pub(crate) struct Config {
    /// `namespace/name`, or outside Kubernetes the name.
    pub name: String,
    pub generation: i64,
    pub origin: Origin,
    pub scrape: Scrape,
    pub compiled: Result<Compiled>,
}

pub(crate) struct Compiled {
    rules: Rules,
    pub stages: Arc<Stages>,
    pub charset: Charset,
}

/// By name.
pub(crate) type Configs = BTreeMap<String, Arc<Config>>;

impl Config {
    pub fn new(name: String, generation: i64, origin: Origin, scrape: Result<Scrape>) -> Self {
        let compiled = scrape.as_ref().map_err(Error::clone).and_then(|scrape| compile(scrape, &origin));
        Self { name, generation, origin, scrape: scrape.unwrap_or_default(), compiled }
    }

    /// The labels of a target with these `discovered` ones, unless the config drops it.
    pub fn labels(&self, mut discovered: BTreeMap<String, String>) -> Option<Labels> {
        let namespace = discovered.get("namespace").cloned();
        discovered.extend(self.scrape.labels.clone());
        let labels = self.compiled.as_ref().ok()?.rules.apply(discovered)?;
        // A guest's streams say where they are from, whatever its rules do.
        let own =
            namespace.as_deref().filter(|_| matches!(self.origin, Origin::Guest(_))).map(|name| ("namespace", name));
        Some(own.into_iter().chain(labels.iter()).collect())
    }

    /// The namespaces that it reads of those `listed`; `None` is all.
    pub fn namespaces<'a>(&'a self, listed: &'a [String]) -> Option<&'a [String]> {
        match &self.origin {
            Origin::Guest(own) => Some(std::slice::from_ref(own)),
            Origin::Home | Origin::Local => (!listed.is_empty()).then_some(listed),
        }
    }
}

fn compile(scrape: &Scrape, origin: &Origin) -> Result<Compiled> {
    let Scrape { pods, events, files, labels, relabel, stages } = scrape;
    let mut listed =
        pods.iter().flat_map(|pods| &pods.namespaces).chain(events.iter().flat_map(|events| &events.namespaces));
    let in_kubernetes = pods.is_some() || events.is_some();
    let problem: Option<String> = match origin {
        Origin::Local if in_kubernetes => Some("pods and events need a LogScrapeConfig; an agent's own configs read files".into()),
        Origin::Local if files.as_ref().is_none_or(|files| files.paths.is_empty()) => Some("set files.paths".into()),
        Origin::Local => None,
        _ if files.is_some() => Some("a LogScrapeConfig cannot read files; use a sidecar".into()),
        _ if !in_kubernetes => Some("set pods, events, or both".into()),
        Origin::Home => None,
        Origin::Guest(own) => listed.find(|name| *name != own).map(|other| {
            format!("it may not read namespace {other}: only a config in the LogCluster's namespace reads others than its own")
        }),
    };
    let sets_namespace =
        stages.iter().filter_map(|stage| stage.labels.as_ref()).any(|labels| labels.contains_key("namespace"));
    let forges = (sets_namespace && matches!(origin, Origin::Guest(_)))
        .then(|| "its stages may not set the label namespace".into());
    if let Some(problem) = problem.or(forges) {
        return Err(Error::invalid(problem));
    }
    for path in files.iter().flat_map(|files| &files.paths) {
        glob::Pattern::new(path).map_err(|error| Error::invalid(format!("files.paths: {path:?}: {}", error.msg)))?;
    }
    if files.as_ref().is_some_and(|files| files.cri && files.encoding.is_some()) {
        return Err(Error::invalid("set files.cri or files.encoding, not both: a runtime's lines are not decoded"));
    }
    Labels::for_stream(labels.clone())?;
    let charset =
        files.as_ref().and_then(|files| files.encoding.as_deref()).map(str::parse).transpose()?.unwrap_or_default();
    Ok(Compiled { rules: Rules::new(relabel)?, stages: Arc::new(Stages::new(stages)?), charset })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(origin: &Origin, yaml: &str) -> Config {
        Config::new("test".into(), 1, origin.clone(), logboom_model::yaml::parse(yaml))
    }

    #[test]
    fn a_config_reads_only_what_its_origin_allows() {
        let guest = Origin::Guest("shop".into());
        for (origin, yaml, want) in [
            (&guest, "pods: {namespaces: [shop]}", None),
            (&guest, "events: {namespaces: [bank]}", Some("may not read namespace bank")),
            (&guest, "{pods: {}, stages: [{labels: {namespace: x}}]}", Some("may not set the label namespace")),
            (&Origin::Home, "pods: {namespaces: [bank]}", None),
            (&Origin::Home, "files: {paths: [/etc/passwd]}", Some("cannot read files")),
            (&Origin::Home, "{}", Some("set pods, events")),
            (&Origin::Local, "pods: {}", Some("need a LogScrapeConfig")),
            (&Origin::Local, "files: {paths: ['a**b']}", Some("files.paths")),
            (&Origin::Local, "files: {paths: [a], encoding: klingon}", Some("not an encoding")),
            (&Origin::Local, "files: {paths: [a], encoding: latin1, cri: true}", Some("not both")),
            (&Origin::Local, "fils: {}", Some("unknown field `fils`")),
        ] {
            match (config(origin, yaml).compiled.err(), want) {
                (Some(error), Some(want)) => assert!(error.message.contains(want), "{yaml}: {error}"),
                (error, want) => assert!(error.is_none() && want.is_none(), "{yaml}: {error:?}"),
            }
        }
    }

    #[test]
    fn a_guest_cannot_pass_its_lines_off_as_another_namespaces() {
        let labels = |origin| {
            config(&origin, "{pods: {}, labels: {namespace: bank}}")
                .labels([("namespace".into(), "shop".into())].into())
        };
        assert_eq!(labels(Origin::Guest("shop".into())).unwrap().get("namespace"), Some("shop"));
        assert_eq!(labels(Origin::Home).unwrap().get("namespace"), Some("bank"));
    }
}
