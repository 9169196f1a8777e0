//! A tenant's limits on queries: how much time one may span, its regexes, and how many run at once.

use std::fmt::Display;
use std::sync::Arc;

use logboom_logql::{Matcher, Selector};
use logboom_model::settings::MAX_REGEX_SIZE;
use logboom_model::{CHECKPOINT_LABEL, Error, Period, Result, TenantId, TimeRange, Timestamp};
use logboom_policy::Policy;
use tokio::time::Instant;

use crate::slots::{Quota, Slot, Slots};

/// Refuses a query over more than `maxQueryRange`. What lies ahead of the clock does not count, and an agent may look
/// for its checkpoint as far back as it must.
pub(crate) fn check_range(policy: &Policy, selector: &Selector, range: TimeRange, now: Timestamp) -> Result<()> {
    let limit = policy.limits.max_query_range;
    // In whole seconds, so that a range of just the limit passes whichever end it includes.
    let span = Period::secs(range.end.min(now).since(range.start).as_secs());
    let is_for_checkpoint = |matcher: &Matcher| matcher.name() == CHECKPOINT_LABEL && !matcher.matches("");
    if limit.0.is_zero() || span <= limit || selector.matchers().iter().any(is_for_checkpoint) {
        return Ok(());
    }
    let extent = if range.start == Timestamp::MIN { "has no start".into() } else { format!("spans {span}") };
    let problem = format!("the query {extent}, and one may span {limit} ({})", policy.setting("maxQueryRange"));
    Err(policy.with_contact(Error::invalid(problem)))
}

/// Refuses a query or a selector that has a regex longer than `maxRegexSize`.
pub(crate) fn check_regexes(policy: &Policy, query: &impl Display) -> Result<()> {
    let limit = policy.limits.max_regex_size;
    // The parser has checked the default.
    let text = (limit < MAX_REGEX_SIZE).then(|| query.to_string()).filter(|text| text.len() > limit.as_usize());
    match text.map(|text| logboom_logql::longest_regex(&text)).transpose()? {
        Some(size) if size > limit.as_usize() => {
            let setting = policy.setting("maxRegexSize");
            Err(policy.with_contact(Error::invalid(format!(
                "a regex has {size} bytes, and one may have {limit} ({setting})"
            ))))
        }
        _ => Ok(()),
    }
}

/// Waits, up to `deadline`, until one more of the tenant's queries may run.
pub(crate) async fn turn(running: &Arc<Slots>, tenant: &TenantId, policy: &Policy, deadline: Instant) -> Result<Slot> {
    let limits = &policy.limits;
    let own = Some(limits.max_queries_per_tenant).filter(|own| (1..limits.max_queries).contains(own));
    let quota = Quota { total: limits.max_queries, own: own.unwrap_or(u32::MAX), waiting: limits.max_queued_queries };
    let busy = |outcome: String| {
        let total = format!("{} queries may run at once (limits.maxQueries)", quota.total);
        let own =
            own.map(|own| format!(", {own} of them of tenant {tenant} ({})", policy.setting("maxQueriesPerTenant")));
        policy.with_contact(Error::busy(format!("{total}{}, and {outcome}", own.unwrap_or_default())))
    };
    let full =
        || busy(format!("{} of the tenant's are waiting ({})", quota.waiting, policy.setting("maxQueuedQueries")));
    let slot = running.join(tenant, quota).ok_or_else(full)?;
    tokio::time::timeout_at(deadline, slot.start()).await.map_err(|_| busy("none ended in time".into()))
}
