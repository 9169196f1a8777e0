//! The gauges that tell whether a member and its view of the cluster are healthy. They are read when scraped.

use std::fmt;
use std::sync::Weak;

use logboom_cluster::Cluster;
use logboom_cluster::proto::{Phase, Pulse};
use logboom_model::topology::Role;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

type Gauge = (&'static str, &'static str, fn(&Cluster, &Pulse) -> u64);

const GAUGES: [Gauge; 10] = [
    ("whole", "1 if the member holds all that it should", |_, pulse| (pulse.phase() == Phase::Whole).into()),
    ("takes_data", "1 if the member takes new data", |_, pulse| pulse.refusal.is_none().into()),
    ("held_bytes", "Bytes of logs on the member's disk", |_, pulse| pulse.held_bytes),
    ("disk_free_bytes", "Free bytes on the member's disk", |_, pulse| pulse.disk_free),
    ("disk_total_bytes", "The size of the member's disk", |_, pulse| pulse.disk_total),
    ("lacking_bytes", "Bytes that the store has yet to copy", |_, pulse| pulse.lacking_bytes),
    ("under_replicated_partitions", "The store's partitions with too few copies", |_, pulse| pulse.under_replicated),
    ("damaged_files", "Files that failed a checksum and are not yet replaced", |_, pulse| pulse.damaged_files),
    ("unreachable_ingesters", "Ingesters that fail the member's heartbeats", |cluster, _| {
        unreachable(cluster, Role::Ingester)
    }),
    ("unreachable_stores", "Stores that fail the member's heartbeats", |cluster, _| unreachable(cluster, Role::Store)),
];

fn unreachable(cluster: &Cluster, role: Role) -> u64 {
    cluster.tier(role).iter().filter(|peer| peer.error().is_some()).count() as u64
}

pub(crate) fn register(registry: &mut Registry, members: Vec<Weak<Cluster>>) {
    registry.register_collector(Box::new(Health(members)));
}

#[derive(Debug)]
struct Health(Vec<Weak<Cluster>>);

impl Collector for Health {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let members: Vec<_> =
            self.0.iter().filter_map(Weak::upgrade).map(|cluster| (cluster.pulse(), cluster)).collect();
        for (name, help, read) in GAUGES {
            let name = format!("logboom_member_{name}");
            let mut family = encoder.encode_descriptor(&name, help, None, MetricType::Gauge)?;
            for (pulse, cluster) in &members {
                family
                    .encode_family(&[("role", cluster.role().to_string())])?
                    .encode_gauge(&(read(cluster, pulse) as i64))?;
            }
        }
        Ok(())
    }
}
