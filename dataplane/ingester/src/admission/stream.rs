//! What admission decides once for each stream: who sent it, what it is stored as, and whether its labels fit.

use logboom_model::settings::Limits;
use logboom_model::{CHECKPOINT_LABEL, Labels};
use logboom_policy::Policy;

use super::Reason;

/// No limit allows more. A stream beyond it is not worth relabelling.
const MAX_LABELS: usize = 1024;

/// What a checkpoint's name, and its line, may have whatever the limits are.
pub(super) const MAX_CHECKPOINT_BYTES: usize = 4096;

/// A stream that is taken.
pub(super) struct Prepared<'a> {
    pub labels: Labels,
    /// Its cluster and its replica, if it is one of several that are sent alike.
    pub sender: Option<(&'a str, &'a str)>,
    pub is_checkpoint: bool,
}

/// An agent's checkpoint is no log, and must come back as it was sent.
pub(super) fn prepare<'a>(sent: &'a Labels, policy: &Policy) -> Result<Prepared<'a>, Reason> {
    let limits = &policy.limits;
    if sent.len() == 1 && sent.get(CHECKPOINT_LABEL).is_some_and(|name| name.len() <= MAX_CHECKPOINT_BYTES) {
        return Ok(Prepared { labels: sent.clone(), sender: None, is_checkpoint: true });
    } else if sent.len() > MAX_LABELS {
        return Err(Reason::TooManyLabels);
    }
    let pair = || sent.get(&limits.ha_cluster_label).zip(sent.get(&limits.ha_replica_label));
    let sender = limits.ha_deduplication.then(pair).flatten();
    let labels = match sender {
        None => sent.clone(),
        Some((cluster, replica)) if cluster.len().max(replica.len()) > limits.max_label_value_size.as_usize() => {
            return Err(Reason::LabelValueTooLong);
        }
        Some(_) => sent.iter().filter(|(name, _)| *name != limits.ha_replica_label).collect(),
    };
    let labels = policy.relabelled(labels).ok_or(Reason::Relabelled)?;
    check(&labels, limits).map(|()| Prepared { labels, sender, is_checkpoint: false })
}

fn check(labels: &Labels, limits: &Limits) -> Result<(), Reason> {
    if labels.len() > limits.max_labels as usize {
        return Err(Reason::TooManyLabels);
    }
    labels.iter().try_for_each(|(name, value)| {
        if name.len() > limits.max_label_name_size.as_usize() {
            Err(Reason::LabelNameTooLong)
        } else if value.len() > limits.max_label_value_size.as_usize() {
            Err(Reason::LabelValueTooLong)
        } else {
            Ok(())
        }
    })
}
