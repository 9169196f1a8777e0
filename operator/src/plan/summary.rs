//! Puts a pass into words, and those into a status that stays the same for as long as the cluster does.

use std::collections::BTreeSet;

use logboom_model::topology::Role;

use super::health;
use super::membership::Membership;
use super::rollout::Rollout;
use crate::api::{Condition, ConditionType, LogClusterStatus, Reason, Truth};
use crate::manifests::Cluster;
use crate::observed::Observed;

/// More causes than this are counted, not listed.
const MAX_CAUSES: usize = 4;
/// Messages quote members, the scheduler and the API server. Longer ones are cut.
const MAX_MESSAGE_CHARS: usize = 1024;

/// The answer to one of a status's questions.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Verdict {
    pub status: Truth,
    pub reason: Reason,
    pub message: String,
}

impl Verdict {
    pub fn new(status: Truth, reason: Reason, message: impl AsRef<str>) -> Self {
        let printable = message.as_ref().chars().map(|c| if c.is_control() { ' ' } else { c });
        Self { status, reason, message: printable.take(MAX_MESSAGE_CHARS).collect() }
    }
}

/// A status without its generation and times.
#[derive(Debug, Clone)]
pub struct Summary {
    pub ready: Verdict,
    pub progressing: Verdict,
    ingesters: Option<String>,
    stores: Option<String>,
}

impl Summary {
    pub(super) fn new(
        cluster: &Cluster,
        observed: &Observed,
        membership: &Membership,
        rollout: &Rollout,
        applying: &[String],
    ) -> Self {
        let flaw = |&seat| health::flaw(cluster, observed, seat);
        let flaws: Vec<String> = membership.seats.iter().filter_map(flaw).collect();
        let count = |role| {
            let tier = || membership.seats.iter().filter(move |seat| seat.role == role);
            Some(format!("{}/{}", tier().filter(|seat| flaw(seat).is_none()).count(), tier().count()))
        };
        let busy = |reason, message: String| Verdict::new(Truth::True, reason, message);
        let progressing = match rollout.outdated {
            _ if !membership.removals.is_empty() => busy(Reason::Draining, list(&membership.removals)),
            _ if !applying.is_empty() => busy(Reason::Applying, format!("writing {}", list(applying))),
            None => busy(Reason::Applying, "waiting for the StatefulSet controller".to_owned()),
            Some(count @ 1..) => busy(Reason::Rolling, with_causes(&format!("pods left to replace: {count}"), &flaws)),
            Some(0) if !flaws.is_empty() => busy(Reason::WaitingForMembers, list(&flaws)),
            Some(0) => Verdict::new(Truth::False, Reason::Settled, "every member is whole and up to date"),
        };
        Self {
            ready: readiness(observed, &flaws),
            progressing,
            ingesters: count(Role::Ingester),
            stores: count(Role::Store),
        }
    }

    /// For a pass that did not get as far as a plan. Members may well be serving meanwhile.
    pub fn halted(why: Verdict) -> Self {
        Self {
            ready: Verdict { status: Truth::Unknown, ..why.clone() },
            progressing: why,
            ingesters: None,
            stores: None,
        }
    }

    /// The status that follows `previous`. `now` is used only for a condition whose answer has changed.
    pub fn status(self, generation: Option<i64>, previous: &LogClusterStatus, now: &str) -> LogClusterStatus {
        let conditions = [(ConditionType::Ready, self.ready), (ConditionType::Progressing, self.progressing)];
        let conditions = conditions.map(|(r#type, Verdict { status, reason, message })| {
            let unchanged = previous.conditions.iter().find(|it| it.r#type == r#type && it.status == status);
            let last_transition_time = unchanged.map_or(now, |it| &it.last_transition_time).to_owned();
            Condition { r#type, status, reason, message, observed_generation: generation, last_transition_time }
        });
        let (ingesters, stores) = (self.ingesters, self.stores);
        LogClusterStatus { observed_generation: generation, ingesters, stores, conditions: conditions.into() }
    }
}

/// A client may reach any member that is ready, so each one that answers must be able to serve.
fn readiness(observed: &Observed, flaws: &[String]) -> Verdict {
    let (reason, headline) = if observed.answers().next().is_none() {
        (Reason::NoMemberAnswers, "no member answers")
    } else if observed.answers().any(|view| !view.writable) {
        (Reason::NotWritable, "pushes cannot be acknowledged")
    } else if observed.answers().any(|view| !view.readable) {
        (Reason::NotReadable, "queries cannot be answered in full")
    } else {
        return Verdict::new(Truth::True, Reason::Serving, "takes pushes and gives whole answers");
    };
    let failing = observed.answers().filter(|view| !view.writable || !view.readable);
    let problems: BTreeSet<String> = failing.flat_map(|view| view.problems.clone()).collect();
    let message = with_causes(&with_causes(headline, &Vec::from_iter(problems)), flaws);
    Verdict::new(Truth::False, reason, message)
}

fn with_causes(headline: &str, causes: &[String]) -> String {
    if causes.is_empty() { headline.to_owned() } else { format!("{headline}; {}", list(causes)) }
}

fn list(causes: &[String]) -> String {
    match causes.split_at_checked(MAX_CAUSES) {
        Some((shown, rest @ [_, ..])) => format!("{}; and {} more", shown.join("; "), rest.len()),
        _ => causes.join("; "),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::observed::Stage;
    use crate::plan::fixture::{Edit, cluster, seat, settled};
    use crate::plan::plan;

    fn summary(spec: &str, edit: Edit) -> Summary {
        let mut observed = settled(&cluster("{}"));
        edit(&mut observed);
        plan(&cluster(spec), &observed).unwrap().summary
    }

    fn complain(observed: &mut Observed, writable: bool, problem: &str) {
        let view = observed.views.get_mut(&seat("store-0")).unwrap().as_mut().unwrap();
        (view.writable, view.readable, view.problems) = (writable, false, vec![problem.to_owned()]);
    }

    #[test]
    fn the_status_says_what_is_waited_for() {
        let cases: [(&str, &str, Edit); 9] = [
            ("settled", "{}", |_| ()),
            ("new", "{}", |it| *it = Observed::default()),
            ("one member has no room", "{}", |it| it.stop("store-1", Stage::Unscheduled(Some("no memory".into())))),
            ("one member cannot write", "{}", |it| complain(it, false, "every ingester's disk\nis full")),
            ("one member cannot read", "{}", |it| complain(it, true, "two stores are missing")),
            ("ready pods say nothing", "{}", |it| it.views.values_mut().for_each(|it| *it = Err("timed out".into()))),
            ("a new template", "image: other", |_| ()),
            ("a bad image", "{}", |it| {
                it.outdate("store-0");
                it.stop("store-2", Stage::Unready(Some("image other cannot be pulled".into())));
            }),
            ("shrinking", "{}", |it| *it = settled(&cluster("ingester: {replicas: 4}"))),
        ];
        let lines = cases.map(|(case, spec, edit)| {
            let Summary { ready, progressing, ingesters, stores } = summary(spec, edit);
            let [ready, progressing] =
                [ready, progressing].map(|it| format!("{:?}, {:?}: {}", it.status, it.reason, it.message));
            format!("{case} ({} {})\n  Ready {ready}\n  Progressing {progressing}", ingesters.unwrap(), stores.unwrap())
        });
        insta::assert_snapshot!(lines.join("\n"));
    }

    #[test]
    fn a_transition_time_moves_only_with_its_answer() {
        let first = summary("{}", |_| ()).status(Some(1), &LogClusterStatus::default(), "then");
        assert_eq!(summary("{}", |_| ()).status(Some(1), &first, "now"), first);

        let second = summary("image: other", |_| ()).status(Some(2), &first, "now");
        let times: Vec<_> =
            second.conditions.iter().map(|it| (&*it.last_transition_time, it.observed_generation)).collect();
        assert_eq!(times, [("then", Some(2)), ("now", Some(2))]);
    }
}
