//! Work that one member of the cluster should do, and any could.

use std::time::Duration;

use logboom_cluster::placement::{Candidate, rank};
use logboom_cluster::proto;
use logboom_model::topology::{Role, State};

use crate::Member;

/// Whose a piece of work is, as one member sees it. Members agree within a heartbeat.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Duty {
    /// This member's.
    Mine,
    /// Another's, which was last heard from this long ago.
    Theirs(Duration),
    /// No ingester can do it.
    Nobodys,
}

impl Member {
    /// Who does the work called `key`: by rendezvous hashing, one of the ingesters that answer and are not draining.
    /// One that has yet to be asked counts as answering, so that a member does not take everything as it starts.
    pub fn duty(&self, key: &[u8]) -> Duty {
        let (cluster, topology) = (self.cluster(), self.topology());
        let ranked = rank(key, None, topology.tier(Role::Ingester).map(Candidate::from));
        let duty_of = |name: &str| {
            if name == cluster.name() {
                return (cluster.state() != State::Draining).then_some(Duty::Mine);
            }
            let peer = cluster.peer(name).filter(|peer| peer.error().is_none())?;
            let draining = peer.pulse().is_some_and(|pulse| pulse.state() == proto::State::Draining);
            (!draining).then(|| Duty::Theirs(peer.silence()))
        };
        ranked.into_iter().find_map(duty_of).unwrap_or(Duty::Nobodys)
    }

    /// Its name in the topology.
    pub fn name(&self) -> &str {
        self.cluster().name()
    }
}
