//! What the API server refuses when a `LogCluster` is applied, as CEL rules with messages in plain words.
//!
//! Rules see the object after defaults are filled in. `Settings::validate` has the last word: what passes here and
//! fails there is reported in the status.

use logboom_model::settings::MAX_BODY_SIZE;

use crate::manifests::names::{GRPC_PORT, HTTP_PORT};

/// A StatefulSet's name has 52 characters before its pods' revision label overflows, and `-ingester` takes 9.
const MAX_NAME_LENGTH: usize = 43;

/// A check on the value at a dotted path.
pub(super) struct Rule {
    pub path: String,
    pub holds: String,
    pub message: String,
}

#[derive(Default)]
struct Rules(Vec<Rule>);

impl Rules {
    fn add(&mut self, path: impl Into<String>, holds: impl Into<String>, message: impl Into<String>) {
        self.0.push(Rule { path: path.into(), holds: holds.into(), message: message.into() });
    }
}

pub(super) fn all() -> Vec<Rule> {
    let mut rules = Rules::default();
    rules.add(
        "",
        format!("size(self.metadata.name) <= {MAX_NAME_LENGTH}"),
        format!("the name may have at most {MAX_NAME_LENGTH} characters, because pods are named after it"),
    );
    rules.add(
        "",
        "self.metadata.name.matches('^[a-z][-a-z0-9]*$')",
        "the name must start with a letter and have no dots, because a Service is named after it",
    );
    for tier in ["ingester", "store"] {
        members(&mut rules, tier);
    }
    for pods in ["ingester", "store", "scraper", "nodeAgent"] {
        resources(&mut rules, pods);
    }
    rules.add(
        "spec.listeners",
        format!("self.all(it, it.port != {HTTP_PORT} && it.port != {GRPC_PORT})"),
        format!("ports {HTTP_PORT} and {GRPC_PORT} are the members' own"),
    );
    rules.add("spec.objectStorage.url", "!self.startsWith('file:')", "pods share no folder; use s3://, gs:// or az://");
    sizes(&mut rules);
    periods(&mut rules);
    rules.0
}

/// The rules of a `LogScrapeConfig`. Agents have the last word, since only they can compile its pipeline.
pub(super) fn of_scrape_configs() -> Vec<Rule> {
    let mut rules = Rules::default();
    rules.add("spec", "has(self.pods) || has(self.events)", "name a source: pods, events or both");
    rules.0
}

/// CEL for "the size `small` is no larger than the size `large`".
fn at_most(small: &str, large: &str) -> String {
    format!("quantity({small}).compareTo(quantity({large})) <= 0")
}

fn members(rules: &mut Rules, tier: &str) {
    rules.add(
        "spec",
        format!("self.{tier}.replicas >= self.replicationFactor"),
        format!("{tier}.replicas must be at least replicationFactor, because each copy needs its own {tier}"),
    );
    let reserve = "quantity(self.disk.reserve)";
    rules.add(
        "spec",
        format!("{reserve}.add({reserve}).compareTo(quantity(self.{tier}.storage.size)) <= 0"),
        format!("disk.reserve may take at most half of {tier}.storage.size"),
    );
    let storage = format!("spec.{tier}.storage");
    let size = format!("{storage}.size");
    rules.add(&size, at_most("'1Gi'", "self"), "a volume needs at least 1Gi");
    rules.add(&size, at_most("oldSelf", "self"), "a volume cannot shrink");
    rules.add(
        storage,
        "has(self.storageClassName) == has(oldSelf.storageClassName) \
         && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)",
        "storageClassName cannot be changed",
    );
}

fn resources(rules: &mut Rules, pods: &str) {
    for resource in ["cpu", "memory"] {
        let [request, limit] = ["requests", "limits"].map(|kind| format!("self.{kind}.{resource}"));
        let within = at_most(&format!("string({request})"), &format!("string({limit})"));
        rules.add(
            format!("spec.{pods}.resources"),
            format!("!has(self.requests) || !has(self.limits) || !has({request}) || !has({limit}) || {within}"),
            format!("requests.{resource} must be at most limits.{resource}"),
        );
    }
}

fn sizes(rules: &mut Rules) {
    for key in ["retention.maxSize", "limits.maxQueryMemory", "ingester.maxBacklog", "store.repairRate"] {
        rules.add(format!("spec.{key}"), "self.matches('[1-9]')", "must be above 0");
    }
    for key in ["limits.maxQueries", "limits.maxSeries"] {
        rules.add(format!("spec.{key}"), "self > 0", "must be above 0");
    }
    for key in ["limits.maxBodySize", "limits.maxLineSize", "ingester.segmentSize", "store.segmentSize"] {
        let holds = format!("self.matches('[1-9]') && {}", at_most("self", &format!("'{MAX_BODY_SIZE}'")));
        rules.add(format!("spec.{key}"), holds, format!("must be above 0 and at most {MAX_BODY_SIZE}"));
    }
    rules.add(
        "spec.limits",
        at_most("self.maxBodySize", "self.maxPushMemory"),
        "maxPushMemory must be at least maxBodySize",
    );
    rules.add(
        "spec.ingester",
        format!("!has(self.maxBacklog) || {}", at_most("self.maxBacklog", "self.storage.size")),
        "maxBacklog must fit in storage.size",
    );
}

fn periods(rules: &mut Rules) {
    for key in [
        "retention.period",
        "retry.min",
        "limits.queryTimeout",
        "ingester.segmentAge",
        "ingester.keyWindow",
        "store.repairInterval",
        "store.scrubInterval",
    ] {
        rules.add(format!("spec.{key}"), "self.matches('[1-9]')", "must be above 0");
    }
    rules.add(
        "spec.scraper.reshardInterval",
        "self.matches('[1-9]') && (self.matches('[dwy]') || duration(self) >= duration('1s'))",
        "must be at least 1s",
    );
    rules.add("spec.retry.steps", "self.all(step, step.matches('[1-9]'))", "each step must be above 0");
    // CEL's durations have no days, weeks or years, so a period written with them counts as the longer one.
    rules.add(
        "spec.retry",
        "self.max.matches('[dwy]') || !self.min.matches('[dwy]') && duration(self.min) <= duration(self.max)",
        "retry.min must be at most retry.max",
    );
    rules.add(
        "spec.store.segmentAge",
        "self.matches('[1-9]') && !self.matches('[dwy]') && duration(self) <= duration('20s')",
        "must be above 0 and at most 20s",
    );
}
