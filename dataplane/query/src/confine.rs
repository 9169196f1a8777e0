//! Keeps a caller within its namespaces, by adding matchers to every selector that leaves this member.
//!
//! Selectors see a stream's own labels, before any pipeline, so no line's content or metadata can get around them.

use logboom_cluster::proto::read_request::Question;
use logboom_logql::unquote;
use logboom_model::Namespaces;
use logboom_model::access::NAMESPACE_LABEL;

/// `question`, about the streams of `namespaces` alone.
pub(crate) fn question(mut question: Question, namespaces: &Namespaces) -> Question {
    let texts = match &mut question {
        Question::Logs(logs) => std::slice::from_mut(&mut logs.query),
        Question::Metric(metric) => std::slice::from_mut(&mut metric.query),
        Question::Series(series) => &mut series.selectors,
    };
    texts.iter_mut().for_each(|text| *text = query(std::mem::take(text), namespaces));
    question
}

/// The canonical text of a query or a selector, about the streams of `namespaces` alone. In such a text, each brace
/// outside a string opens a selector.
pub(crate) fn query(text: String, namespaces: &Namespaces) -> String {
    let Some(names) = namespaces.listed() else { return text };
    let choices = names.iter().map(|name| literal(name)).collect::<Vec<_>>().join("|");
    let matchers = format!(r#"{NAMESPACE_LABEL}!="", {NAMESPACE_LABEL}=~"{choices}""#);
    let (mut confined, mut rest) = (String::new(), text.as_str());
    while let Some(at) = rest.find(['{', '"', '`']) {
        let opens = rest[at..].starts_with('{');
        let length = if opens { 1 } else { unquote(&rest.as_bytes()[at..]).map_or(1, |(_, length)| length) };
        let (head, tail) = rest.split_at(at + length);
        confined.push_str(head);
        if opens {
            confined.extend([matchers.as_str(), if tail.starts_with('}') { "" } else { ", " }]);
        }
        rest = tail;
    }
    confined + rest
}

/// A regex that matches only `name`, as it stands within a string.
fn literal(name: &str) -> String {
    let escape = |c: char| match c {
        _ if c.is_alphanumeric() || c == '-' => c.to_string(),
        _ => format!(r"\\x{{{:x}}}", u32::from(c)),
    };
    name.chars().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use logboom_logql::{Selector, parse_trusted};
    use logboom_model::Labels;

    use super::*;

    #[test]
    fn every_selector_is_narrowed_and_no_string_is_touched() {
        for (text, want) in [
            ("{}", "{NS}"),
            (r#"{a="{"} |= `"{` | line_format "{{.b}}""#, r#"{NS, a="{"} |= "\"{" | line_format "{{.b}}""#),
            (r#"rate({a="\\"}[1s]) / rate({b="c"}[1s])"#, r#"rate({NS, a="\\"}[1s]) / rate({NS, b="c"}[1s])"#),
        ] {
            let canonical = |text: &str| parse_trusted(text).unwrap().to_string();
            let want = want.replace("NS", r#"namespace!="", namespace=~"a|b-1""#);
            assert_eq!(canonical(&query(canonical(text), &Namespaces::only(["b-1", "a"]))), canonical(&want));
            assert_eq!(query(text.into(), &Namespaces::default()), text);
        }
    }

    #[test]
    fn the_matchers_admit_what_the_list_does() {
        let names = ["shop", "shop2", "a.b", "axb", ".*", "\"}", "a|shop", "é\\", ""];
        for list in names.iter().map(std::slice::from_ref).chain([&[][..], &names[..3]]) {
            let namespaces = Namespaces::only(list.iter().copied());
            let selector = Selector::parse(&query("{}".into(), &namespaces)).unwrap();
            for labels in names.map(|name| Labels::from_iter([(NAMESPACE_LABEL, name)])) {
                assert_eq!(selector.matches(&labels), namespaces.admits(&labels), "{list:?} {labels}");
            }
        }
    }
}
