//! Whether a member can be relied on, from its pod and from what all members say of it.

use logboom_model::status::{Phase, Report};

use crate::manifests::Cluster;
use crate::manifests::names::Seat;
use crate::observed::{Observed, Stage};

/// Why a member is not whole, as a sentence. It is whole when it answers, and every member that answers finds it so.
pub(super) fn flaw(cluster: &Cluster, observed: &Observed, seat: Seat) -> Option<String> {
    let name = seat.member(&cluster.name);
    let flaw = match (observed.pods.get(&seat).map(|pod| &pod.stage), observed.views.get(&seat)) {
        (None, _) => "has no pod yet".to_owned(),
        (Some(Stage::Terminating), _) => "is shutting down".to_owned(),
        (Some(Stage::Unscheduled(None)), _) => "waits for a node and a volume".to_owned(),
        (Some(Stage::Unscheduled(Some(why))), _) => format!("cannot be scheduled: {why}"),
        (Some(Stage::Unready(Some(why))), _) => format!("does not run: {why}"),
        (Some(Stage::Unready(None)), _) => "is not ready".to_owned(),
        (Some(Stage::Ready), None) => "is joining".to_owned(),
        (Some(Stage::Ready), Some(Err(why))) => format!("does not answer the operator: {why}"),
        (Some(Stage::Ready), Some(Ok(_))) => observed.answers().find_map(|view| {
            let Some(member) = view.members.iter().find(|member| member.name == name) else {
                return Some(format!("is not yet known to {}", view.answered_by));
            };
            match member.report.as_ref().map(|report| report.phase) {
                None => Some(format!("cannot be reached from {}", view.answered_by)),
                Some(Phase::Starting | Phase::Enrolling) => Some("is joining".to_owned()),
                Some(Phase::Refilling) => Some("has lost data and is being refilled".to_owned()),
                Some(Phase::Whole) => None,
            }
        })?,
    };
    Some(format!("{name} {flaw}"))
}

/// What a member says of itself.
pub(super) fn report(observed: &Observed, seat: Seat) -> Option<&Report> {
    let view = observed.views.get(&seat)?.as_ref().ok()?;
    view.members.iter().find(|member| member.name == view.answered_by)?.report.as_ref()
}

/// Whether a member is of no use to anyone now, so that stopping it costs nothing.
pub(super) fn is_down(cluster: &Cluster, observed: &Observed, seat: Seat) -> bool {
    let name = seat.member(&cluster.name);
    let mut members = observed.answers().flat_map(|view| &view.members);
    let heard = members.any(|member| member.name == name && member.report.is_some());
    !heard && observed.pods.get(&seat).is_none_or(|pod| pod.stage != Stage::Ready)
}

/// Whether a member has neither a volume nor a node, and so nothing to give away and no way to say so.
pub(super) fn is_homeless(observed: &Observed, seat: Seat) -> bool {
    observed.claims.get(&seat).is_none_or(|claim| !claim.bound)
        && observed.pods.get(&seat).is_none_or(|pod| matches!(pod.stage, Stage::Unscheduled(_)))
}
