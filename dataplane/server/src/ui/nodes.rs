//! What a node says of itself and of the others. None of it is ever sent anywhere but to the caller.

use std::time::Duration;

use futures::future::join_all;
use logboom_member::Place;
use logboom_model::status::MemberStatus;
use logboom_model::topology::{self, Role};
use logboom_model::{Code, Error, Result, Topology, yaml};
use serde_json::{Value, json};

use super::proxy::{self, Addressee};
use crate::access::Permit;
use crate::failure::Reply;
use crate::metrics;
use crate::node::Shared;

pub const ANALYTICS_PATH: &str = "/ui/api/v1/analytics";

/// A node that has frozen since its last heartbeat holds the list up for this long, and is shown without its figures.
const USAGE_WAIT: Duration = Duration::from_millis(500);

/// The cluster's status, with the usage figures of each node that answers.
pub async fn all(node: Shared, permit: Permit) -> Reply {
    let member = node.member()?;
    let topology = member.topology();
    let usage = async |entry: &topology::Member| {
        let usage = proxy::fetch::<Value>(member, &permit.caller, &entry.name, ANALYTICS_PATH, USAGE_WAIT).await;
        (entry.name.clone(), usage.ok())
    };
    let (status, usages) = tokio::join!(member.status(), join_all(topology.members.iter().map(usage)));
    let with_usage = |status: &MemberStatus| {
        let mut listed = json!(status);
        if let Some((_, Some(usage))) = usages.iter().find(|(name, _)| *name == status.name) {
            listed["usage"] = usage.clone();
        }
        listed
    };
    let mut answer = json!(status);
    answer["members"] = status.members.iter().map(with_usage).collect();
    Ok(crate::json::answer(&answer))
}

pub async fn details(node: Shared, addressee: Addressee) -> Reply {
    let member = node.member()?;
    let topology = member.topology();
    let topology::Member { name, role, http, grpc, zone, state: _ } = entry(&topology, addressee.name(member))?;
    Ok(crate::json::answer(&json!({
        "cluster": topology.cluster,
        "name": name,
        "role": role,
        "zone": zone,
        "http": http,
        "grpc": grpc,
        "version": env!("CARGO_PKG_VERSION"),
        // A secret is written as a placeholder wherever it is serialised.
        "config": yaml::render(&*member.settings())?,
    })))
}

pub async fn analytics(node: Shared, addressee: Addressee) -> Reply {
    let member = node.member()?;
    let (topology, page) = (member.topology(), metrics::page(&node));
    let me = entry(&topology, addressee.name(member))?;
    // `logboom serve` has two members and one set of metrics, and its clients talk to the ingester.
    let count = |counts: bool, name| if counts { total(&page, name) } else { 0 };
    let (is_store, has_clients) = (me.role == Role::Store, me.name == member.name());
    let taken = if is_store { "logboom_store_consumed_bytes" } else { "logboom_ingester_line_bytes" };
    Ok(crate::json::answer(&json!({
        "node": me.name,
        "role": me.role,
        "version": env!("CARGO_PKG_VERSION"),
        "os": std::env::consts::OS,
        "arch": std::env::consts::ARCH,
        "cores": std::thread::available_parallelism().map_or(1, usize::from),
        "uptimeSeconds": node.ui.started.elapsed().as_secs_f64(),
        "totals": {
            "takenBytes": total(&page, taken),
            "repairedBytes": count(is_store, "logboom_store_repaired_bytes"),
            "queriedBytes": count(has_clients, "logboom_query_read_bytes"),
            "requests": count(has_clients, "logboom_http_requests"),
        },
    })))
}

pub async fn ring(node: Shared, addressee: Addressee) -> Reply {
    let member = node.member()?;
    let listed = |Place { member, share, reachable, silence }| {
        json!({
            "name": member.name,
            "role": member.role,
            "zone": member.zone,
            "state": member.state,
            "share": share,
            "reachable": reachable,
            "heartbeatAgeSeconds": silence.as_ref().map(Duration::as_secs_f64),
        })
    };
    let members: Vec<_> = member.ring().await.into_iter().map(listed).collect();
    let copies = member.topology().replication_factor;
    Ok(crate::json::answer(&json!({"seenBy": addressee.name(member), "replicationFactor": copies, "members": members})))
}

fn entry<'a>(topology: &'a Topology, name: &str) -> Result<&'a topology::Member> {
    topology.member(name).ok_or_else(|| left(name))
}

pub(super) fn left(name: &str) -> Error {
    Error::new(Code::NotFound, format!("{name} has left the topology"))
}

/// The sum of a counter over all its labels, in a page of metrics.
fn total(page: &str, counter: &str) -> u64 {
    let samples = page.lines().filter_map(|line| line.strip_prefix(counter)?.strip_prefix("_total"));
    samples
        .filter(|rest| rest.starts_with([' ', '{']))
        .filter_map(|rest| rest.rsplit(' ').next()?.parse::<u64>().ok())
        .sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_is_summed_over_its_labels_and_not_mixed_with_its_namesakes() {
        let page =
            "# TYPE a counter\na_total{x=\"1 2\"} 3\na_total{x=\"\"} 4\na_total_more 8\na_b_total 16\nb_total 32\n";
        assert_eq!(["a", "b", "c"].map(|counter| total(page, counter)), [7, 32, 0]);
    }
}
