//! Relabelling, with the meaning that Prometheus gives each action.

use std::collections::BTreeMap;

use logboom_model::scrape::{Action, Relabel};
use logboom_model::{Error, Labels, Result, is_label_name};
use regex::bytes::Regex;

use crate::pattern::{check_template, compile};

/// Rules can double what they are given, one after the other. A longer label is removed, and a stream with more is dropped.
const MAX_LABEL_BYTES: usize = 4096;
const MAX_LABELS: usize = 1024;
const MAX_SOURCE_LABELS: usize = 32;

/// Relabelling rules, compiled.
#[derive(Debug, Default)]
pub struct Rules(Vec<(Relabel, Regex)>);

impl Rules {
    /// Fails on the first rule that cannot work, and names it.
    pub fn new(settings: &[Relabel]) -> Result<Self> {
        let compile = |(at, rule): (usize, &Relabel)| {
            check(rule).map(|regex| (rule.clone(), regex)).map_err(|error| error.context(format!("relabel[{at}]")))
        };
        settings.iter().enumerate().map(compile).collect::<Result<_>>().map(Self)
    }

    /// The labels of a stream, or `None` if a rule drops it or leaves it with none.
    pub fn apply(&self, mut labels: BTreeMap<String, String>) -> Option<Labels> {
        for (rule, regex) in &self.0 {
            let values: Vec<_> =
                rule.source_labels.iter().map(|name| labels.get(name).map_or("", String::as_str)).collect();
            let input = values.join(&rule.separator);
            let equals_target = labels.get(&rule.target_label).map_or("", String::as_str) == input;
            let matches = |text: &str| regex.is_match(text.as_bytes());
            let expand = |text: &str, template: &str| {
                let mut out = Vec::new();
                regex.captures(text.as_bytes())?.expand(template.as_bytes(), &mut out);
                Some(String::from_utf8_lossy(&out).into_owned())
            };
            let to_target = |value: String| vec![(rule.target_label.clone(), value)];
            let written = match rule.action {
                Action::Keep | Action::Drop if matches(&input) == (rule.action == Action::Drop) => return None,
                Action::KeepEqual | Action::DropEqual if equals_target == (rule.action == Action::DropEqual) => {
                    return None;
                }
                Action::Keep | Action::Drop | Action::KeepEqual | Action::DropEqual => continue,
                Action::LabelDrop | Action::LabelKeep => {
                    labels.retain(|name, _| matches(name) == (rule.action == Action::LabelKeep));
                    continue;
                }
                Action::Replace => {
                    expand(&input, &rule.target_label).zip(expand(&input, &rule.replacement)).into_iter().collect()
                }
                Action::LabelMap => labels
                    .iter()
                    .filter_map(|(name, value)| Some((expand(name, &rule.replacement)?, value.clone())))
                    .collect(),
                Action::HashMod => to_target(
                    (u128::from_be_bytes(md5::compute(&input).0) as u64 % u64::from(rule.modulus)).to_string(),
                ),
                Action::Lowercase => to_target(input.to_lowercase()),
                Action::Uppercase => to_target(input.to_uppercase()),
            };
            labels.extend(written.into_iter().filter(|(name, _)| is_label_name(name)));
            labels.retain(|name, value| !value.is_empty() && name.len().max(value.len()) <= MAX_LABEL_BYTES);
            if labels.len() > MAX_LABELS {
                return None;
            }
        }
        let kept: Labels =
            labels.into_iter().filter(|(name, value)| !name.starts_with("__") && !value.is_empty()).collect();
        (!kept.is_empty()).then_some(kept)
    }
}

fn check(rule: &Relabel) -> Result<Regex> {
    let needs_target =
        !matches!(rule.action, Action::Keep | Action::Drop | Action::LabelMap | Action::LabelDrop | Action::LabelKeep);
    let is_template = rule.action == Action::Replace && rule.target_label.contains('$');
    if needs_target && !is_template && !is_label_name(&rule.target_label) {
        return Err(Error::invalid(format!("targetLabel {:?} is not a label name", rule.target_label)));
    }
    if rule.action == Action::HashMod && rule.modulus == 0 {
        return Err(Error::invalid("hashmod needs a modulus"));
    }
    if rule.source_labels.len() > MAX_SOURCE_LABELS {
        return Err(Error::invalid(format!("a rule may have {MAX_SOURCE_LABELS} sourceLabels")));
    }
    [&rule.replacement, &rule.target_label, &rule.separator].into_iter().try_for_each(|text| check_template(text))?;
    // On its own first, so that a stray bracket cannot escape the anchors.
    compile(&rule.regex)?;
    compile(&format!("^(?s:{})$", rule.regex))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(rule: &str) -> Result<Rules> {
        Rules::new(&[logboom_model::yaml::parse(rule)?])
    }

    #[test]
    fn each_action_means_what_it_does_in_prometheus() {
        for (rule, want) in [
            (
                "{sourceLabels: [a, __meta_b], regex: '(.*);(.*)', targetLabel: c, replacement: '$2-$1'}",
                r#"{a="foo", c="Bar-foo"}"#,
            ),
            ("{sourceLabels: [a], regex: fo, targetLabel: c, replacement: x}", r#"{a="foo"}"#),
            ("{sourceLabels: [a], targetLabel: 'is_${1}', replacement: yes}", r#"{a="foo", is_foo="yes"}"#),
            ("{targetLabel: a, replacement: ''}", "dropped"),
            ("{action: keep, sourceLabels: [a], regex: 'f.*'}", r#"{a="foo"}"#),
            ("{action: keep, sourceLabels: [absent], regex: '.+'}", "dropped"),
            ("{action: drop, sourceLabels: [a], regex: 'foo|x'}", "dropped"),
            ("{action: keepequal, sourceLabels: [__meta_b], targetLabel: a}", "dropped"),
            ("{action: dropequal, sourceLabels: [__meta_b], targetLabel: a}", r#"{a="foo"}"#),
            // The MD5 of "foo" ends with edef654fccc4a4d8.
            ("{action: hashmod, sourceLabels: [a], targetLabel: c, modulus: 256}", r#"{a="foo", c="216"}"#),
            ("{action: labelmap, regex: '__meta_(.+)'}", r#"{a="foo", b="Bar"}"#),
            ("{action: labeldrop, regex: a}", "dropped"),
            ("{action: labelkeep, regex: a}", r#"{a="foo"}"#),
            ("{action: lowercase, sourceLabels: [__meta_b], targetLabel: a}", r#"{a="bar"}"#),
            ("{action: uppercase, sourceLabels: [a], targetLabel: a}", r#"{a="FOO"}"#),
        ] {
            let labels = [("a", "foo"), ("__meta_b", "Bar")].map(|(name, value)| (name.into(), value.into()));
            assert_eq!(
                rules(rule).unwrap().apply(labels.into()).map_or("dropped".into(), |labels| labels.to_string()),
                want,
                "{rule}"
            );
        }
    }

    #[test]
    fn rules_cannot_grow_labels_without_bound() {
        for (rule, want) in [
            ("{sourceLabels: [x], targetLabel: x, replacement: '$1$1'}", Some(1)),
            ("{action: labelmap, replacement: '${1}_$1'}", Some(24)),
        ] {
            let rules = Rules::new(&vec![logboom_model::yaml::parse(rule).unwrap(); 64]).unwrap();
            let labels = [("a", "b"), ("x", "y")].map(|(name, value)| (name.into(), value.into()));
            assert_eq!(rules.apply(labels.into()).map(|labels| labels.len()), want, "{rule}");
        }
    }

    #[test]
    fn a_rule_that_cannot_work_is_refused() {
        for rule in ["{}", "{action: hashmod, targetLabel: a}", "{action: keep, regex: 'a)(b'}"] {
            assert!(rules(rule).err().unwrap().message.starts_with("relabel[0]: "), "{rule}");
        }
    }
}
