//! Rejects lines that a label filter is sure to fail, without parsing them.
//!
//! Parsers only copy and unescape. So in a line without a backslash, whatever a parser could give a label can be found
//! by searching. A screen may let a line through to be parsed and rejected; it never rejects one that would pass.

use memchr::memmem::Finder;

use super::fields::CLASH_SUFFIX;
use super::json::{Scanner, Value};
use super::{ERROR, ERROR_DETAILS, Extractor, Fields, Predicate, Stage};
use crate::regex::as_text;

/// Matches may overlap, so a longer needle could make the search quadratic.
const MAX_KEY_END_BYTES: usize = 16;

/// Stands in for one test that fails when its label is absent.
#[derive(Debug, Clone)]
pub(super) struct Screen {
    name: String,
    method: Method,
}

#[derive(Debug, Clone)]
enum Method {
    /// The line must contain the value that the test asks for.
    Value(Finder<'static>),
    /// Some JSON key that ends as the label's name does must have a value that passes the test.
    JsonKey(Finder<'static>, Predicate),
}

impl Screen {
    /// For the tests that every entry must pass, after a parser and before any stage that makes up text.
    pub(super) fn all(stages: &[Stage]) -> Vec<Self> {
        let mut screens = Vec::new();
        let (mut parsed, mut only_json) = (false, true);
        for stage in stages.iter().take_while(|stage| !stage.rewrites_line()) {
            match stage {
                Stage::LabelFormat(_) => break,
                Stage::Extract(extractor) => {
                    parsed = true;
                    only_json &= matches!(extractor, Extractor::Json(paths) if paths.is_empty());
                }
                Stage::Filter(predicate) if parsed => {
                    screens.extend(predicate.conjuncts().into_iter().filter_map(|test| Self::new(test, only_json)));
                }
                _ => {}
            }
        }
        screens
    }

    fn new(test: &Predicate, only_json: bool) -> Option<Self> {
        let (name, value) = match test {
            Predicate::Text(matcher) if !matcher.matches("") => (matcher.name(), matcher.equal_to()),
            Predicate::Compare { name, .. } => (name.as_str(), None),
            _ => return None,
        };
        // Any `_` of a name may stand for another character, or join two keys.
        let key_end = name[name.len().saturating_sub(MAX_KEY_END_BYTES)..].rsplit('_').next()?;
        let method = match value {
            _ if [ERROR, ERROR_DETAILS].contains(&name) => return None,
            Some(value) if !value.contains(char::REPLACEMENT_CHARACTER) => {
                Method::Value(Finder::new(value).into_owned())
            }
            _ if only_json && !key_end.is_empty() && !name.ends_with(CLASH_SUFFIX) => {
                Method::JsonKey(Finder::new(key_end).into_owned(), test.clone())
            }
            _ => return None,
        };
        Some(Self { name: name.to_owned(), method })
    }

    /// Whether an entry that starts with these labels is sure to fail one of `screens`.
    pub(super) fn any_rejects(screens: &[Self], line: &[u8], fields: &Fields) -> bool {
        screens.iter().any(|screen| fields.get(&screen.name).is_none() && !screen.might_pass(line))
            && memchr::memchr(b'\\', line).is_none()
    }

    fn might_pass(&self, mut line: &[u8]) -> bool {
        match &self.method {
            Method::Value(value) => value.find(line).is_some(),
            Method::JsonKey(key_end, test) => {
                while let Some(at) = key_end.find(line) {
                    if member_might_pass(Scanner(&line[at + key_end.needle().len()..]), test) {
                        return true;
                    }
                    line = &line[at + 1..];
                }
                false
            }
        }
    }
}

/// `rest` follows what may be the last letters of a key.
fn member_might_pass(mut rest: Scanner<'_>, test: &Predicate) -> bool {
    if !(rest.eat(b'"') && rest.eat(b':')) {
        return false;
    }
    // An empty key within gives its value the name of the object.
    if matches!(rest.peek(), Some(b'{' | b'[')) {
        return true;
    }
    let text = match rest.value() {
        Ok(Value::String(string)) => as_text(string.raw),
        Ok(Value::Plain(text)) => as_text(text),
        _ => return false,
    };
    match test {
        Predicate::Text(matcher) => matcher.matches(&text),
        Predicate::Compare { op, quantity, value, .. } => {
            quantity.read(&text).is_none_or(|found| op.holds(found, *value))
        }
        _ => true,
    }
}
