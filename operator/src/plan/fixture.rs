//! A settled cluster called `demo`, and the things that can happen to it, for table tests.

use logboom_model::status::{ClusterStatus, MemberStatus, Phase, Report};
use logboom_model::topology::State;
use logboom_model::yaml;
use serde_json::json;

use super::{Action, Membership, Plan};
use crate::manifests::names::{Child, OPERATOR, ROLES, Seat};
use crate::manifests::{Cluster, build};
use crate::observed::{Claim, Observed, Pod, Set, Stage};

pub type Edit = fn(&mut Observed);

pub const CLAIM: Claim = Claim { bound: true, drained: false, replication_factor: Some(3) };

pub fn cluster(spec: &str) -> Cluster {
    let [name, namespace, uid, default_image] = ["demo", "logs", "1234", "logboom:1"].map(String::from);
    Cluster { name, namespace, uid, default_image, spec: yaml::parse(spec).unwrap() }
}

/// A seat such as `store-1`.
pub fn seat(name: &str) -> Seat {
    Seat::of_member("demo", &format!("demo-{name}")).unwrap()
}

/// The cluster once it is all that its spec asks.
pub fn settled(cluster: &Cluster) -> Observed {
    let mut observed = Observed::default();
    let revision = Some("new".to_owned());
    for role in ROLES {
        let replicas = cluster.spec.tier(role).replicas;
        observed.sets.insert(role, Set { replicas, revision: revision.clone() });
        for (ordinal, zone) in (0..replicas).zip(["a", "b", "c"].into_iter().cycle()) {
            let (uid, revision, zone) = (format!("{role}{ordinal}"), revision.clone(), Some(zone.to_owned()));
            observed
                .pods
                .insert(Seat { role, ordinal }, Pod { uid, revision, zone, config_digest: None, stage: Stage::Ready });
            observed.claims.insert(Seat { role, ordinal }, CLAIM);
        }
    }
    let membership = Membership::next(cluster, &observed);
    for child in Child::ALL {
        let mut manifest = build(child, cluster, &membership.topology, |role| membership.pods(role)).unwrap();
        manifest.body["metadata"]["managedFields"] = json!([{"manager": OPERATOR, "fieldsV1": {}}]);
        observed.children.insert(child, serde_json::from_value(manifest.body["metadata"].take()).unwrap());
        if child == Child::Config {
            observed.pods.values_mut().for_each(|pod| pod.config_digest = Some(manifest.digest.clone()));
        }
    }
    observed.views = membership.seats.iter().map(|&seat| (seat, Ok(view(&membership, seat)))).collect();
    observed.topology = Some(membership.topology);
    observed
}

fn view(membership: &Membership, seat: Seat) -> ClusterStatus {
    let report = Report {
        version: "1".into(),
        state: State::Active,
        phase: Phase::Whole,
        assured_factor: membership.topology.replication_factor,
        writing_factor: membership.topology.replication_factor,
        refusal: None,
        held_bytes: 3 << 20,
        lacking_bytes: 0,
        under_replicated: 0,
        damaged_files: 0,
        drained: false,
        disk_free_bytes: 1 << 30,
        disk_total_bytes: 2 << 30,
    };
    let members = membership.topology.members.iter().map(|member| MemberStatus {
        name: member.name.clone(),
        role: member.role,
        zone: member.zone.clone(),
        error: None,
        report: Some(report.clone()),
    });
    ClusterStatus {
        cluster: membership.topology.cluster.clone(),
        answered_by: seat.member("demo"),
        replication_factor: membership.topology.replication_factor,
        writable: true,
        readable: true,
        problems: Vec::new(),
        members: members.collect(),
    }
}

/// A plan's actions in a few words each.
pub fn outline(plan: &Plan) -> String {
    let words = plan.actions.iter().map(|action| match action {
        Action::MarkClaim { seat, drained } => format!("mark {seat} {}", if *drained { "drained" } else { "in use" }),
        Action::Apply(manifest) => format!("apply {:?}", manifest.child),
        Action::Refresh { seat, .. } => format!("refresh {seat}"),
        Action::Evict { seat, .. } => format!("evict {seat}"),
    });
    words.collect::<Vec<_>>().join(", ")
}

impl Observed {
    pub fn pod(&mut self, name: &str) -> &mut Pod {
        self.pods.get_mut(&seat(name)).unwrap()
    }

    pub fn outdate(&mut self, name: &str) {
        self.pod(name).revision = Some("old".into());
    }

    /// The member is heard by nobody, and its pod is at `stage`.
    pub fn stop(&mut self, name: &str, stage: Stage) {
        self.pod(name).stage = stage;
        self.views.remove(&seat(name));
        self.seen_as(name).for_each(|(_, member)| member.report = None);
    }

    /// One member cannot reach another.
    pub fn cut(&mut self, from: &str, to: &str) {
        self.seen_as(to).filter(|(by, _)| *by == seat(from)).for_each(|(_, member)| member.report = None);
    }

    pub fn report(&mut self, name: &str, edit: impl Fn(&mut Report)) {
        self.seen_as(name).filter_map(|(_, member)| member.report.as_mut()).for_each(edit);
    }

    /// The member was told to drain, and may have finished.
    pub fn drain(&mut self, name: &str, drained: bool) {
        let mut members = self.topology.iter_mut().flat_map(|topology| &mut topology.members);
        members.find(|member| member.name == seat(name).member("demo")).unwrap().state = State::Draining;
        self.report(name, |report| (report.state, report.drained) = (State::Draining, drained));
    }

    /// A member's entry in each view.
    fn seen_as(&mut self, name: &str) -> impl Iterator<Item = (Seat, &mut MemberStatus)> {
        let name = seat(name).member("demo");
        self.views.iter_mut().filter_map(move |(by, view)| {
            Some((*by, view.as_mut().ok()?.members.iter_mut().find(|member| member.name == name)?))
        })
    }
}
