//! Finds which of many selectors take a stream of a batch, without trying each on each.

use std::collections::BTreeMap;

use logboom_logql::Selector;
use logboom_model::Labels;
use logboom_segment::scan::selects;

/// Selectors by their place in a list. Equal ones are tried once, and one with an `=` only on streams that satisfy it.
#[derive(Default)]
pub(super) struct Selectors {
    /// Each distinct selector, with its places.
    distinct: Vec<(Selector, Vec<usize>)>,
    /// Into `distinct`, by a label's name and the value that they ask of it.
    by_label: BTreeMap<String, BTreeMap<String, Vec<usize>>>,
    /// Into `distinct`: those that ask for no one value.
    others: Vec<usize>,
}

impl Selectors {
    pub fn new<'a>(selectors: impl Iterator<Item = &'a Selector>) -> Self {
        let mut equal = BTreeMap::<String, (Selector, Vec<usize>)>::new();
        for (place, selector) in selectors.enumerate() {
            equal.entry(selector.to_string()).or_insert_with(|| (selector.clone(), Vec::new())).1.push(place);
        }
        let mut index = Self { distinct: equal.into_values().collect(), ..Self::default() };
        for (at, (selector, _)) in index.distinct.iter().enumerate() {
            // An empty value is satisfied by a label that is absent.
            let wanted = selector.matchers().iter().filter_map(|it| Some((it.name(), it.equal_to()?)));
            match wanted.filter(|(_, value)| !value.is_empty()).max_by_key(|(_, value)| value.len()) {
                Some((name, value)) => {
                    index.by_label.entry(name.into()).or_default().entry(value.into()).or_default().push(at);
                }
                None => index.others.push(at),
            }
        }
        index
    }

    /// The places of the selectors that take one of `streams`.
    pub fn taking<'a>(&self, streams: impl Iterator<Item = &'a Labels>) -> Vec<usize> {
        let (mut taken, mut places) = (vec![false; self.distinct.len()], Vec::new());
        for labels in streams {
            let asking = labels.iter().filter_map(|(name, value)| self.by_label.get(name)?.get(value)).flatten();
            for &at in asking.chain(&self.others) {
                let (selector, its_places) = &self.distinct[at];
                if !taken[at] && selects(selector, labels) {
                    taken[at] = true;
                    places.extend(its_places);
                }
            }
        }
        places
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_agrees_with_trying_each() {
        let texts = [
            r#"{app="a"}"#,
            r#"{app="a"}"#,
            r#"{app="b", pod="long-name"}"#,
            r#"{app=~"a|b"}"#,
            r#"{app=~".+", pod=""}"#,
            r#"{app="a", pod!="p"}"#,
            r#"{app="c"}"#,
        ];
        let selectors = texts.map(|text| Selector::parse(text).unwrap());
        let index = Selectors::new(selectors.iter());
        let streams = [&[("app", "a")][..], &[("app", "a"), ("pod", "p")], &[("app", "b"), ("pod", "long-name")]];
        let streams = streams.map(|pairs| Labels::from_iter(pairs.iter().copied()));
        for batch in [&streams[..0], &streams[..1], &streams[1..2], &streams[2..], &streams[..]] {
            let mut got = index.taking(batch.iter());
            got.sort_unstable();
            let want = (0..texts.len()).filter(|at| batch.iter().any(|labels| selects(&selectors[*at], labels)));
            assert_eq!(got, want.collect::<Vec<_>>(), "{batch:?}");
        }
    }
}
