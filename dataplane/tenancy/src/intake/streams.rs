//! The step of a push that keeps its new streams within the limits. Streams that are active always pass.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use logboom_ingester::{Admitted, Reason};
use logboom_model::statistics::Discarded;
use logboom_model::{Batch, CHECKPOINT_LABEL, Error, Result, Run};

use super::Intake;
use crate::proto::{Report, Stream};

/// Streams become idle slowly, so there is no use in trying again sooner.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// The limit that a stream has no room under.
#[derive(Clone, Copy)]
enum Full {
    Member,
    Tenant,
    /// An index into `streamLimits`.
    Rule(usize),
}

impl Full {
    fn reason(self) -> Reason {
        match self {
            Self::Member => Reason::MemberStreams,
            Self::Tenant => Reason::TooManyStreams,
            Self::Rule(_) => Reason::TooManySelectedStreams,
        }
    }
}

/// Each run of a batch that counts as a stream, with its fingerprint. The checkpoint that ends an agent's batch does
/// not: were it refused, the lines before it would be sent again.
pub(super) fn streams_of(batch: Option<&Batch>) -> Vec<(u64, &Run)> {
    let runs = match batch.map_or(&[][..], Batch::runs) {
        [lines @ .., last] if last.labels.len() == 1 && last.labels.get(CHECKPOINT_LABEL).is_some() => lines,
        runs => runs,
    };
    runs.iter().map(|run| (run.labels.fingerprint(), run)).collect()
}

impl Intake {
    /// Takes out the new streams that there is no room for, and returns whether there were any. If no other is left,
    /// the client may as well try again.
    pub(super) async fn refuse_new_streams(&self, streams: &[(u64, &Run)], admitted: &mut Admitted) -> Result<bool> {
        let (question, beyond_member) = self.hear(streams);
        let mut full: BTreeMap<_, _> = beyond_member.iter().map(|stream| (stream.fingerprint, Full::Member)).collect();
        if let Some(report) = question {
            let refused = self.tenancy.consult(&self.tenant, &self.account, report).await?.refused;
            let limit = |set: u32| (set as usize).checked_sub(1).map_or(Full::Tenant, Full::Rule);
            full.extend(refused.into_iter().map(|(fingerprint, set)| (fingerprint, limit(set))));
        }
        let refused: Vec<_> = streams.iter().filter_map(|(hash, run)| Some((*full.get(hash)?, *run))).collect();
        let Some(&(first_full, first)) = refused.first() else { return Ok(false) };
        if refused.len() == streams.len() && !self.is_relayed {
            let lines = refused.iter().map(|(_, run)| run.rows.len() as u64).sum();
            let bytes = refused.iter().map(|(_, run)| run.line_bytes).sum();
            self.count([(first_full.reason(), Discarded { pushes: 1, lines, bytes })]);
            let problem =
                format!("tenant {} pushed only streams that are {}", self.tenant, self.describe(first_full, first));
            return Err(self.policy.with_contact(Error { retry_after: Some(RETRY_AFTER), ..Error::busy(problem) }));
        }
        refused.iter().for_each(|(full, run)| admitted.discards.explain(full.reason(), || self.describe(*full, run)));
        let spans = refused.iter().map(|(full, run)| (run.rows.clone(), full.reason(), run.line_bytes)).collect();
        self.take_out(spans, admitted).await.map(|()| true)
    }

    /// Notes the push's streams. Returns what the warden must be asked about them, if anything, and the new ones that
    /// this member has no room for.
    fn hear(&self, streams: &[(u64, &Run)]) -> (Option<Report>, Vec<Stream>) {
        let (tenancy, now) = (&self.tenancy, self.now());
        tenancy.with_streams(&self.account, |account| {
            account.follow(&self.policy, now);
            let mut new =
                account.streams.hear(streams.iter().map(|(hash, run)| (*hash, &run.labels)), &self.policy, now);
            let room =
                (self.limits().max_member_streams as usize).saturating_sub(tenancy.streams.load(Ordering::Relaxed));
            let beyond_member = new.split_off(room.min(new.len()));
            let is_settled = new.is_empty() || account.streams.take_if_ample(&new, now);
            let question = (!is_settled).then(|| Report { wanted: new, ..account.report(&self.tenant) });
            if account.streams.has_unreported() {
                tenancy.report_soon(&self.tenant, account);
            }
            (question, beyond_member)
        })
    }

    fn describe(&self, full: Full, first: &Run) -> String {
        let (limits, stream) = (self.limits(), first.labels.to_string());
        let (count, of, setting) = match full {
            Full::Member => (limits.max_member_streams, "this member", "limits.maxMemberStreams".into()),
            Full::Rule(at) if at < limits.stream_limits.len() => {
                let (rule, setting) = (&limits.stream_limits[at], self.policy.setting("streamLimits"));
                (rule.max_active_streams, &*rule.selector, format!("{setting}[{at}]"))
            }
            Full::Tenant | Full::Rule(_) => {
                (limits.max_active_streams, "the tenant", self.policy.setting("maxActiveStreams"))
            }
        };
        format!("past the {count} active streams of {of:.200} ({setting}; the first is {stream:.200})")
    }
}
