//! `/services`: the duties of one node, and how each is going.

use logboom_model::status::{ClusterStatus, MemberStatus, Phase, Report};
use logboom_model::topology::Role;
use serde::Serialize;
use serde_json::json;

use super::nodes::left;
use super::proxy::Addressee;
use crate::failure::Reply;
use crate::node::Shared;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
enum State {
    Running,
    Degraded,
    Failing,
}

#[derive(Debug, Serialize)]
struct Service {
    name: &'static str,
    state: State,
    detail: String,
}

pub async fn list(node: Shared, addressee: Addressee) -> Reply {
    let member = node.member()?;
    let (name, status) = (addressee.name(member), member.status().await);
    let me = status.members.iter().find(|member| member.name == name).ok_or_else(|| left(name))?;
    Ok(crate::json::answer(&json!({"node": name, "services": services(&status, me)})))
}

fn services(status: &ClusterStatus, me: &MemberStatus) -> Vec<Service> {
    let service = |name, when_well: &str, bad_state, trouble: Option<String>| {
        let state = if trouble.is_some() { bad_state } else { State::Running };
        Service { name, state, detail: trouble.unwrap_or_else(|| when_well.into()) }
    };
    let unheard: Vec<_> = status.members.iter().filter(|it| it.report.is_none()).map(|it| it.name.as_str()).collect();
    let unheard = (!unheard.is_empty()).then(|| format!("no answer from {}", unheard.join(", ")));
    let unless = |works: bool| (!works).then(|| status.problems.join("; "));
    let mut services = vec![
        service("membership", "every member answers its heartbeats", State::Degraded, unheard),
        service("pushes", "enough ingesters take data", State::Failing, unless(status.writable)),
        service("queries", "enough members answer for whole results", State::Failing, unless(status.readable)),
    ];
    let tier = if me.role == Role::Store { "store" } else { "ingester" };
    services.extend(match &me.report {
        Some(report) => vec![
            service(tier, "it takes new data", State::Degraded, report.refusal.clone()),
            service("replication", "it holds all that it should", State::Degraded, shortfall(report)),
        ],
        None => vec![service(tier, "", State::Failing, me.error.clone())],
    });
    let bucket = me.report.as_ref().and_then(|report| report.bucket.as_ref());
    services.extend(bucket.map(|it| service("object storage", "the bucket answers", State::Failing, it.error.clone())));
    services
}

/// What keeps a member's data from being as it should.
fn shortfall(report: &Report) -> Option<String> {
    let counts = [
        (report.lacking_bytes, "bytes to copy"),
        (report.under_replicated, "partitions with too few copies"),
        (report.damaged_files, "damaged files"),
    ];
    let counts = counts.into_iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{what}: {count}"));
    let phase = (report.phase != Phase::Whole).then(|| format!("it is {:?}", report.phase).to_lowercase());
    phase.into_iter().chain(counts).reduce(|all, next| format!("{all}; {next}"))
}
