//! Pure rules for rosters: who may hold data, and whether a member with an empty folder is new or was wiped.

use std::collections::BTreeSet;
use std::sync::Arc;

use logboom_model::status::Phase;

use crate::proto::{self, Pulse};

/// Another member of the same tier, and its pulse if it answers.
pub(crate) type Seen<'a> = (&'a str, Option<Arc<Pulse>>);

fn listed<'a>(others: &'a [Seen<'_>]) -> impl Iterator<Item = &'a String> {
    others.iter().filter_map(|(_, pulse)| pulse.as_deref()).flat_map(Pulse::roster)
}

/// The roster that follows `current`. A member's own word counts most; of a silent one, anybody's memory does.
pub(crate) fn next_roster(
    current: &BTreeSet<String>,
    others: &[Seen<'_>],
    saw_drain: impl Fn(&str) -> bool,
) -> BTreeSet<String> {
    let belongs = |(name, pulse): &&Seen<'_>| match pulse {
        Some(pulse) if pulse.phase() != proto::Phase::Starting => !pulse.drained,
        // One that we saw drain stays out, whoever still lists it.
        None if saw_drain(name) => current.contains(*name),
        _ => current.contains(*name) || listed(others).any(|listed| listed == name),
    };
    others.iter().filter(belongs).map(|(name, _)| name.to_string()).collect()
}

/// The phase that a member with an empty folder goes on to, or `None` while it cannot tell.
///
/// Where nobody has a roster the cluster may be new. It then waits for all, however long: the silent members might be
/// the ones with a past, and a majority of new and wiped ones would pass for a whole cluster that holds nothing.
pub(crate) fn after_starting(me: &str, others: &[Seen<'_>]) -> Option<Phase> {
    if listed(others).any(|name| name == me) {
        return Some(Phase::Refilling);
    }
    let answers = |name: &String| others.iter().any(|(other, pulse)| other == name && pulse.is_some());
    let enough = match listed(others).next() {
        Some(_) => listed(others).all(answers),
        None => others.iter().all(|(_, pulse)| pulse.is_some()),
    };
    enough.then_some(Phase::Whole)
}

/// Whether `name` may be given data: so many of the `tier` list it that every quorum hears of it.
pub(crate) fn is_enrolled(name: &str, tier: &[Seen<'_>], majority: usize, tolerated: usize) -> bool {
    let known: BTreeSet<_> = listed(tier).map(String::as_str).collect();
    let vouches = |(member, pulse): &&Seen<'_>| {
        known.contains(member) && pulse.as_ref().is_some_and(|pulse| pulse.roster().iter().any(|listed| listed == name))
    };
    let vouching = tier.iter().filter(vouches).count();
    vouching >= majority && known.len() - vouching <= tolerated
}

#[cfg(test)]
mod tests {
    use super::*;

    /// "b:ab" answers with the roster {a, b}; "b:" is starting; "b:a!" is drained; "b" is silent.
    fn seen(members: &str) -> Vec<Seen<'_>> {
        let pulse = |roster: &str| {
            let phase = if roster.is_empty() { proto::Phase::Starting } else { proto::Phase::Whole };
            let names = roster.trim_end_matches('!').chars().map(String::from).collect();
            let standing = Some(proto::Standing { phase: phase.into(), roster: names, assured_factor: 3 });
            Arc::new(Pulse { standing, drained: roster.ends_with('!'), ..Pulse::default() })
        };
        members.split_whitespace().map(|member| (&member[..1], member.get(2..).map(pulse))).collect()
    }

    #[test]
    fn an_empty_member_tells_new_from_wiped() {
        for (others, want) in [
            ("", Some(Phase::Whole)),
            ("b: c:", Some(Phase::Whole)),
            ("b: c", None),
            ("b c", None),
            ("b:abc c", Some(Phase::Refilling)),
            ("b:bc c", None),
            ("b:bc c:bc d", Some(Phase::Whole)),
        ] {
            assert_eq!(after_starting("a", &seen(others)), want, "{others:?}");
        }
    }

    #[test]
    fn a_roster_keeps_the_wiped_and_the_silent_and_drops_the_drained_and_the_removed() {
        for (current, others, want) in [
            ("", "b:bc c d:", "bc"),
            ("bc", "b: c", "bc"),
            ("bc", "b:c! c:bc", "c"),
            ("bc", "b:bc", "b"),
            ("", "b:bx x", "b"),
        ] {
            let current = current.chars().map(String::from).collect();
            let next: String = next_roster(&current, &seen(others), |name| name == "x").into_iter().collect();
            assert_eq!(next, want, "{others:?}");
        }
    }

    #[test]
    fn a_member_gets_data_once_all_but_the_tolerated_list_it() {
        for (tier, want) in
            [("a:ab b:ab c", true), ("a:abc b:bc c", false), ("a:a b: c", false), ("a:abcd b:abcd c d", false)]
        {
            assert_eq!(is_enrolled("a", &seen(tier), 2, 1), want, "{tier:?}");
        }
    }
}
