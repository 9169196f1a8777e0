//! The agent's state on disk: how far each file target is acknowledged, and the batch that is on its way.
//!
//! ```text
//! version | JSON, after its length | the batch's body | checksum
//! ```
//! It is replaced as a whole, so a crash leaves the old state or the new. A damaged one is set aside.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use logboom_host::Disk;
use logboom_model::codec::{Put, Reader, seal, unseal};
use logboom_model::{Code, Error, Result, Timestamp};
use serde::{Deserialize, Serialize};

use super::follower::Mark;

const FILE: &str = "positions";
const VERSION: u8 = 1;

/// The mark of a target that has been gone for this long is dropped.
const FORGET_AFTER: Duration = Duration::from_secs(24 * 3600);

/// A batch that is sent until it is acknowledged, also by the next process.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Pending {
    pub key: String,
    #[serde(skip)]
    pub body: Bytes,
    /// For each of its targets, the mark that it reaches and its count of entries.
    pub reached: BTreeMap<String, (Mark, u64)>,
    /// When it was made, if it has checkpoints.
    pub checkpointed_at: Option<i64>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct State {
    /// Each with when its target was last there.
    marks: BTreeMap<String, (Mark, i64)>,
    pub pending: Option<Pending>,
}

impl State {
    pub fn mark(&self, target: &str) -> Option<Mark> {
        self.marks.get(target).map(|(mark, _)| *mark)
    }

    /// Moves the marks past the pending batch, and forgets those of targets that have long not `existed`.
    pub fn advance(&mut self, now: Timestamp, exists: impl Fn(&str) -> bool) {
        let reached = self.pending.take().unwrap_or_default().reached;
        self.marks.extend(reached.into_iter().map(|(target, (mark, _))| (target, (mark, now.0))));
        self.marks.retain(|target, (_, seen)| {
            *seen = if exists(target) { now.0 } else { now.0.min(*seen) };
            now.since(Timestamp(*seen)) < FORGET_AFTER
        });
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![VERSION];
        bytes.put_prefixed(&serde_json::to_vec(self).expect("its keys are text"));
        bytes.extend(self.pending.iter().flat_map(|pending| &pending.body));
        seal(bytes)
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Reader::new(unseal(bytes)?);
        input.version("the agent's state", VERSION)?;
        let mut state: Self =
            serde_json::from_slice(input.prefixed()?).map_err(|error| Error::new(Code::Damaged, error.to_string()))?;
        state.pending.iter_mut().for_each(|pending| pending.body = Bytes::copy_from_slice(input.rest()));
        Ok(state)
    }
}

#[derive(Clone)]
pub(super) struct Journal(pub Arc<dyn Disk>);

impl Journal {
    pub fn load(&self) -> Result<State> {
        let mut state = match self.0.read(FILE)?.map(|bytes| State::decode(&bytes)).transpose() {
            Err(error) if error.code == Code::Damaged => {
                tracing::warn!(%error, "the file of positions is damaged, and is set aside; files are read again from their start");
                self.0.rename(FILE, &format!("{FILE}.damaged"))?;
                State::default()
            }
            state => state?.unwrap_or_default(),
        };
        // The time that the agent was away does not count against its targets.
        state.marks.values_mut().for_each(|(_, seen)| *seen = i64::MAX);
        Ok(state)
    }

    pub fn save(&self, encoded: &[u8]) -> Result<()> {
        Ok(self.0.replace(FILE, encoded)?)
    }
}

#[cfg(test)]
mod tests {
    use logboom_host::MemoryDisk;

    use super::*;

    fn pending() -> State {
        let pending = Pending {
            key: "key".into(),
            body: "body".into(),
            reached: [("file".into(), (Mark::default(), 1))].into(),
            checkpointed_at: None,
        };
        State { pending: Some(pending), ..State::default() }
    }

    #[test]
    fn a_pending_batch_comes_back_whole_and_moves_no_mark_until_it_is_acknowledged() {
        let journal = Journal(Arc::new(MemoryDisk::new(1)));
        journal.save(&pending().encode()).unwrap();
        let mut state = journal.load().unwrap();
        assert_eq!((&state, state.mark("file")), (&pending(), None));
        state.advance(Timestamp(0), |_| false);
        journal.save(&state.encode()).unwrap();

        let (mut state, later) = (journal.load().unwrap(), Timestamp(0) + FORGET_AFTER * 9);
        state.advance(later, |_| false);
        assert_eq!(state.mark("file"), Some(Mark::default()));
        state.advance(later + FORGET_AFTER, |_| false);
        assert_eq!(state.mark("file"), None);
    }

    #[test]
    fn a_cut_or_zero_filled_file_is_set_aside_and_the_agent_starts() {
        let whole = pending().encode();
        for damaged in [&whole[..9], &[][..], &vec![0; whole.len()]] {
            let journal = Journal(Arc::new(MemoryDisk::new(1)));
            journal.save(damaged).unwrap();
            assert_eq!(
                (journal.load().unwrap(), journal.0.list().unwrap()),
                (State::default(), vec!["positions.damaged".into()])
            );
        }
    }
}
