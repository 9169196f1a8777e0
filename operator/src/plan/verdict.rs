//! The answer to one of a status's questions, and the words that go into it.

use crate::api::{Condition, ConditionType, Reason, Truth};

/// More causes than this are counted, not listed.
const MAX_CAUSES: usize = 4;
/// Messages quote members, the scheduler and the API server. Longer ones are cut.
const MAX_MESSAGE_CHARS: usize = 1024;

/// A condition without its generation and time.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Verdict {
    pub status: Truth,
    pub reason: Reason,
    pub message: String,
}

impl Verdict {
    pub fn new(status: Truth, reason: Reason, message: impl AsRef<str>) -> Self {
        Self { status, reason, message: printable(message.as_ref()) }
    }

    /// The condition that follows `previous`. `now` is used only if its answer has changed.
    pub fn condition(
        self,
        r#type: ConditionType,
        generation: Option<i64>,
        previous: &[Condition],
        now: &str,
    ) -> Condition {
        let Self { status, reason, message } = self;
        let unchanged = previous.iter().find(|it| it.r#type == r#type && it.status == status);
        let last_transition_time = unchanged.map_or(now, |it| &it.last_transition_time).to_owned();
        Condition { r#type, status, reason, message, observed_generation: generation, last_transition_time }
    }
}

pub(super) fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { ' ' } else { c }).take(MAX_MESSAGE_CHARS).collect()
}

pub(super) fn with_causes(headline: &str, causes: &[String]) -> String {
    if causes.is_empty() { headline.to_owned() } else { format!("{headline}; {}", list(causes)) }
}

pub(super) fn list(causes: &[String]) -> String {
    match causes.split_at_checked(MAX_CAUSES) {
        Some((shown, rest @ [_, ..])) => format!("{}; and {} more", shown.join("; "), rest.len()),
        _ => causes.join("; "),
    }
}
