//! The parser stages, which turn parts of a line into labels. None of them rejects a line.

use std::fmt;

use regex_automata::PatternID;
use regex_automata::util::captures::Captures;

use super::json::{Escaped, Problem, Scanner, Value};
use super::logfmt::Pairs;
use super::{Failure, Fields, JsonPath, LogfmtFlags, Needs, Pattern};
use crate::regex::{Regex, RegexBudget, as_text};
use crate::syntax::{Joined, Quoted};

/// Flattening recurses.
pub(super) const MAX_JSON_DEPTH: usize = 64;
/// The member that holds the line in what `unpack` reads.
const PACKED_LINE: &[u8] = b"_entry";

/// One label that a parser is asked for, and where its value is.
#[derive(Debug, Clone)]
pub(crate) struct Extraction<P> {
    pub name: String,
    pub source: String,
    pub path: P,
}

/// With no extractions, `json` and `logfmt` take every field.
#[derive(Debug, Clone)]
pub(crate) enum Extractor {
    Json(Vec<Extraction<JsonPath>>),
    Logfmt(LogfmtFlags, Vec<Extraction<()>>),
    Pattern(Pattern),
    Regexp { source: String, regex: Regex, groups: Vec<(usize, String)>, captures: Captures },
}

/// Buffers that one entry leaves to the next.
#[derive(Debug, Default)]
pub(super) struct Scratch {
    name: String,
    unescaped: Vec<u8>,
}

/// Where a parser puts what it finds.
pub(super) struct Sink<'a> {
    pub fields: &'a mut Fields,
    pub needs: &'a Needs,
    pub scratch: &'a mut Scratch,
}

impl Extractor {
    pub(crate) fn regexp(source: String, regexes: &mut RegexBudget) -> Result<Self, String> {
        let regex = regexes.anywhere(&source)?;
        let names = regex.compiled.group_info().pattern_names(PatternID::ZERO).enumerate();
        let label = |key: &str| {
            let mut name = String::new();
            push_key(&mut name, key.as_bytes());
            name
        };
        let groups: Vec<_> = names.filter_map(|(index, name)| Some((index, label(name?)))).collect();
        if groups.is_empty() {
            return Err("the regex needs a named group, such as (?P<name>…)".into());
        }
        Ok(Self::Regexp { source, captures: regex.compiled.create_captures(), regex, groups })
    }

    pub(super) fn run(&mut self, line: &[u8], sink: &mut Sink<'_>) {
        match self {
            Self::Json(wanted) => {
                sink.scratch.name.clear();
                let read =
                    if wanted.is_empty() { sink.flatten(&mut Scanner(line), 0) } else { sink.paths(line, wanted) };
                if let Err(problem) = read {
                    sink.fields.fail(Failure::Json, problem);
                }
            }
            Self::Logfmt(flags, wanted) => sink.logfmt(line, *flags, wanted),
            Self::Pattern(pattern) => pattern.capture(line, |name, value| sink.named(name, value)),
            Self::Regexp { regex, groups, captures, .. } => {
                let text = as_text(line);
                regex.compiled.captures(&*text, captures);
                for (index, name) in groups.iter().filter(|_| captures.is_match()) {
                    sink.named(name, captures.get_group(*index).map_or(&[], |span| &text.as_bytes()[span]));
                }
            }
        }
    }
}

/// Appends a key to a label name, after a `_` if the name has begun, with `_` for each character that names lack.
pub(super) fn push_key(name: &mut String, key: &[u8]) {
    let key = key.trim_ascii();
    let Some(first) = key.first() else { return };
    if !name.is_empty() || first.is_ascii_digit() {
        name.push('_');
    }
    let sanitise = |c: char| if c.is_ascii_alphanumeric() { c } else { '_' };
    if key.is_ascii() {
        name.extend(key.iter().map(|&byte| sanitise(byte.into())));
    } else {
        name.extend(as_text(key).chars().map(sanitise));
    }
}

impl Sink<'_> {
    fn named(&mut self, name: &str, value: &[u8]) {
        if self.needs.includes(name) {
            self.fields.extract(name, value);
        }
    }

    /// Adds a label under the name that has been built.
    fn built(&mut self, value: Escaped<'_>) {
        let Scratch { name, unescaped } = self.scratch;
        if !name.is_empty() && self.needs.includes(name) {
            self.fields.extract(name, value.value(unescaped));
        }
    }

    fn flatten(&mut self, scanner: &mut Scanner<'_>, depth: usize) -> Result<(), Problem> {
        if depth == MAX_JSON_DEPTH {
            return Err("objects nest too deeply");
        }
        let prefix = self.scratch.name.len();
        scanner.object(|scanner, key| {
            let is_object = scanner.peek() == Some(b'{');
            if !is_object && !key.has_escapes && self.needs.rules_out(key.raw) {
                return scanner.value().map(drop);
            }
            self.scratch.name.truncate(prefix);
            push_key(&mut self.scratch.name, key.value(&mut self.scratch.unescaped));
            if is_object {
                return self.flatten(scanner, depth + 1);
            }
            match scanner.value()? {
                Value::String(value) => self.built(value),
                Value::Plain(raw) => self.built(Escaped { raw, has_escapes: false }),
                Value::Nested(_) | Value::Null => {}
            }
            Ok(())
        })
    }

    fn paths(&mut self, line: &[u8], wanted: &[Extraction<JsonPath>]) -> Result<(), Problem> {
        if !matches!(Scanner(line).peek(), Some(b'{' | b'[' | b'"')) {
            return Err("the line is not JSON");
        }
        for extraction in wanted.iter().filter(|extraction| self.needs.includes(&extraction.name)) {
            let value = match extraction.path.find(line, &mut self.scratch.unescaped) {
                Some(Value::String(value)) => value.value(&mut self.scratch.unescaped),
                Some(Value::Plain(text) | Value::Nested(text)) => text,
                Some(Value::Null) | None => &[],
            };
            self.fields.extract(&extraction.name, value);
        }
        Ok(())
    }

    fn logfmt(&mut self, line: &[u8], flags: LogfmtFlags, wanted: &[Extraction<()>]) {
        for pair in Pairs(line) {
            match pair {
                Ok((_, value)) if value.raw.is_empty() && !flags.keep_empty => {}
                Ok((key, _)) if wanted.is_empty() && self.needs.rules_out(key) => {}
                Ok((key, value)) => {
                    self.scratch.name.clear();
                    push_key(&mut self.scratch.name, key);
                    if wanted.is_empty() {
                        self.built(value);
                    }
                    for Extraction { name, source, .. } in wanted {
                        if source.as_bytes() == key || *source == self.scratch.name {
                            self.fields.extract(name, value.value(&mut self.scratch.unescaped));
                        }
                    }
                }
                Err(problem) if flags.strict => {
                    self.fields.fail(Failure::Logfmt, problem);
                    break;
                }
                Err(_) => {}
            }
        }
        wanted.iter().for_each(|missing| self.named(&missing.name, &[]));
    }

    /// Runs `unpack`. If the object holds a line, writes it to `out` and says so.
    pub(super) fn unpack(&mut self, line: &[u8], out: &mut Vec<u8>) -> bool {
        let mut packed = None;
        let read = string_members(line, |key, value| packed = packed.or((key.raw == PACKED_LINE).then_some(value)));
        let unpacked = read.and_then(|()| {
            let Some(packed) = packed else { return Ok(false) };
            out.extend_from_slice(packed.value(&mut self.scratch.unescaped));
            let label = |key: Escaped<'_>, value| {
                if key.raw != PACKED_LINE {
                    self.scratch.name.clear();
                    push_key(&mut self.scratch.name, key.value(&mut self.scratch.unescaped));
                    self.built(value);
                }
            };
            string_members(line, label).map(|()| true)
        });
        unpacked.inspect_err(|problem| self.fields.fail(Failure::Json, problem)).unwrap_or(false)
    }
}

fn string_members<'a>(line: &'a [u8], mut visit: impl FnMut(Escaped<'a>, Escaped<'a>)) -> Result<(), Problem> {
    Scanner(line).object(|scanner, key| {
        if let Value::String(value) = scanner.value()? {
            visit(key, value);
        }
        Ok(())
    })
}

impl<P> fmt::Display for Extraction<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(" ")?;
        f.write_str(&self.name)?;
        if self.source == self.name { Ok(()) } else { write!(f, "={}", Quoted(&self.source)) }
    }
}

impl fmt::Display for Extractor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Json(wanted) => write!(f, "json{}", Joined(wanted, ",")),
            Self::Logfmt(flags, wanted) => write!(f, "logfmt{flags}{}", Joined(wanted, ",")),
            Self::Pattern(pattern) => write!(f, "pattern {pattern}"),
            Self::Regexp { source, .. } => write!(f, "regexp {}", Quoted(source)),
        }
    }
}
