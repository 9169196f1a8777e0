//! The operator's own metrics.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use logboom_host::Host;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

type ClusterLabels = [(&'static str, String); 2];

/// Clones share their values.
#[derive(Clone)]
pub(super) struct Metrics {
    pub leader: Gauge,
    pub writes: Counter,
    pub uninjected: Gauge,
    passes: Family<[(&'static str, &'static str); 1], Counter>,
    pass_seconds: Histogram,
    ready: Family<ClusterLabels, Gauge>,
    /// The keys of `ready`, which cannot list its own.
    clusters: Arc<Mutex<BTreeSet<ClusterLabels>>>,
}

impl Metrics {
    pub fn new(host: &Host) -> (Self, Registry) {
        let metrics = Self {
            leader: Gauge::default(),
            writes: Counter::default(),
            uninjected: Gauge::default(),
            passes: Family::default(),
            pass_seconds: Histogram::new(exponential_buckets(0.01, 3.0, 9)),
            ready: Family::default(),
            clusters: Arc::default(),
        };
        let mut registry = Registry::default();
        host.register(&mut registry);
        let own = registry.sub_registry_with_prefix("logboom_operator");
        own.register("leader", "1 while this process holds the lease", metrics.leader.clone());
        own.register("writes", "Writes sent to the API server, the lease aside", metrics.writes.clone());
        own.register("uninjected_pods", "Pods that asked for a sidecar and have none", metrics.uninjected.clone());
        own.register("reconciles", "Passes over a cluster", metrics.passes.clone());
        own.register("reconcile_duration_seconds", "How long passes took", metrics.pass_seconds.clone());
        own.register("cluster_ready", "1 while a cluster's Ready condition is true", metrics.ready.clone());
        (metrics, registry)
    }

    pub fn count_pass(&self, succeeded: bool, took: Duration) {
        self.passes.get_or_create(&[("result", if succeeded { "ok" } else { "error" })]).inc();
        self.pass_seconds.observe(took.as_secs_f64());
    }

    pub fn set_ready(&self, namespace: &str, name: &str, ready: bool) {
        // Prometheus gives the label `namespace` to the operator's own.
        let labels = [("cluster_namespace", namespace.to_owned()), ("cluster_name", name.to_owned())];
        self.ready.get_or_create(&labels).set(ready.into());
        self.clusters.lock().insert(labels);
    }

    /// Drops the series of each cluster for whose namespace and name `exists` is false.
    pub fn retain_clusters(&self, exists: impl Fn(&str, &str) -> bool) {
        for labels in self.clusters.lock().extract_if(.., |[(_, namespace), (_, name)]| !exists(namespace, name)) {
            self.ready.remove(&labels);
        }
    }

    /// Only the holder of the lease knows how clusters are.
    pub fn step_down(&self) {
        self.leader.set(0);
        self.uninjected.set(0);
        self.retain_clusters(|_, _| false);
    }
}

#[cfg(test)]
mod tests {
    use prometheus_client::encoding::text::encode;

    use super::*;

    #[test]
    fn a_deleted_cluster_leaves_no_series() {
        let (metrics, registry) = Metrics::new(&Host::real());
        metrics.set_ready("logs", "kept", true);
        metrics.set_ready("logs", "deleted", false);
        metrics.retain_clusters(|_, name| name == "kept");
        let mut text = String::new();
        encode(&mut text, &registry).unwrap();
        let series: Vec<_> = text.lines().filter(|line| line.starts_with("logboom_operator_cluster_ready")).collect();
        assert_eq!(series, [r#"logboom_operator_cluster_ready{cluster_namespace="logs",cluster_name="kept"} 1"#]);
    }
}
