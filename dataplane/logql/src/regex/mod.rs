//! Regular expressions with RE2's syntax and meaning, and bounds on what they may cost.
//!
//! As in Go, a byte that is not UTF-8 counts as one U+FFFD, so `.` and `[^x]` match it.

pub(crate) mod literals;
mod re2;

use std::borrow::Cow;

use regex_automata::nfa::thompson;
use regex_automata::util::captures::Captures;
use regex_automata::util::interpolate;
use regex_automata::{PatternID, meta};
use regex_syntax::hir::{Class, Hir, HirKind, Look};

/// Each compiled regex keeps a search cache on each scan thread.
const MAX_REGEXES: usize = 128;
/// A cache may grow to 2 MiB. The regexes after these get less.
const REGEXES_WITH_FULL_CACHE: usize = 8;
const SMALL_CACHE_BYTES: usize = 256 << 10;
const MAX_PATTERN_BYTES: usize = 32 << 10;
/// For all the regexes of one query.
const MAX_COMPILED_BYTES: usize = 16 << 20;
/// A class that spans much of Unicode takes kilobytes to hold and milliseconds to case-fold.
const MAX_WIDE_CLASSES: usize = 128;
/// Compiling recurses.
const MAX_DEPTH: u32 = 64;

/// What is asked of a regex.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Purpose {
    /// Only whether it matches.
    Test,
    /// Also where its groups do.
    Capture,
}

/// What the regexes of one query have used so far.
#[derive(Debug, Default)]
pub(crate) struct RegexBudget {
    regexes: usize,
    compiled_bytes: usize,
    wide_classes: usize,
    pub(crate) longest_pattern: usize,
}

impl RegexBudget {
    pub(crate) fn parse(&mut self, pattern: &str) -> Result<Hir, String> {
        if pattern.len() > MAX_PATTERN_BYTES {
            return Err(format!("the regex is longer than {MAX_PATTERN_BYTES} bytes"));
        }
        self.longest_pattern = self.longest_pattern.max(pattern.len());
        let invalid = |problem: &dyn std::fmt::Display| format!("invalid regex: {problem}");
        let translation = re2::translate(pattern).map_err(|problem| invalid(&problem))?;
        self.wide_classes += translation.wide_classes;
        if self.wide_classes > MAX_WIDE_CLASSES {
            return Err(format!("the query's regexes have more than {MAX_WIDE_CLASSES} Unicode classes"));
        }
        let mut parser = regex_syntax::ParserBuilder::new().nest_limit(MAX_DEPTH).build();
        parser.parse(&translation.pattern).map_err(|error| match error {
            regex_syntax::Error::Parse(error) => invalid(error.kind()),
            regex_syntax::Error::Translate(error) => invalid(error.kind()),
            error => invalid(&error),
        })
    }

    pub(crate) fn compile(&mut self, hir: &Hir, purpose: Purpose) -> Result<Regex, String> {
        let too_large =
            || format!("the regex is too large: a query's regexes may take {} MiB", MAX_COMPILED_BYTES >> 20);
        self.regexes += 1;
        if self.regexes > MAX_REGEXES {
            return Err(format!("the query has more than {MAX_REGEXES} regexes"));
        }
        let room = Some(MAX_COMPILED_BYTES.saturating_sub(self.compiled_bytes));
        let mut config = meta::Config::new().utf8_empty(false).nfa_size_limit(room);
        if self.regexes > REGEXES_WITH_FULL_CACHE {
            config = config.hybrid_cache_capacity(SMALL_CACHE_BYTES);
        }
        match purpose {
            Purpose::Test => config = config.which_captures(thompson::WhichCaptures::Implicit),
            Purpose::Capture => {
                // A search keeps two tables, each with both ends of every group for every state.
                let mut compiler = thompson::Compiler::new();
                let nfa = compiler
                    .configure(thompson::Config::new().nfa_size_limit(room))
                    .build_from_hir(hir)
                    .map_err(|_| too_large())?;
                self.compiled_bytes += 2 * nfa.states().len() * nfa.group_info().slot_len() * size_of::<usize>();
            }
        }
        let compiled = meta::Builder::new().configure(config).build_from_hir(hir).map_err(|_| too_large())?;
        self.compiled_bytes += compiled.memory_usage();
        if self.compiled_bytes > MAX_COMPILED_BYTES {
            return Err(too_large());
        }
        Ok(Regex { compiled, matches_invalid_bytes: mentions_replacement(hir) })
    }

    /// A regex that matches anywhere, and reports its groups.
    pub(crate) fn anywhere(&mut self, pattern: &str) -> Result<Regex, String> {
        let hir = self.parse(pattern)?;
        self.compile(&hir, Purpose::Capture)
    }

    /// A regex that must match a whole text.
    pub(crate) fn anchored(&mut self, pattern: &str, purpose: Purpose) -> Result<Regex, String> {
        let hir = self.parse(pattern)?;
        self.compile(&Hir::concat(vec![Hir::look(Look::Start), hir, Hir::look(Look::End)]), purpose)
    }
}

/// Whether some part of `hir` matches U+FFFD.
fn mentions_replacement(hir: &Hir) -> bool {
    const MARK: char = char::REPLACEMENT_CHARACTER;
    match hir.kind() {
        HirKind::Literal(literal) => String::from_utf8_lossy(&literal.0).contains(MARK),
        HirKind::Class(Class::Unicode(class)) => {
            class.iter().any(|range| (range.start()..=range.end()).contains(&MARK))
        }
        kind => kind.subs().iter().any(mentions_replacement),
    }
}

/// `bytes` with U+FFFD for each byte that is not UTF-8.
pub(crate) fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return Cow::Borrowed(text);
    }
    let mut text = String::with_capacity(bytes.len() + 2);
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|_| char::REPLACEMENT_CHARACTER));
    }
    Cow::Owned(text)
}

/// A compiled regex. A clone has its own search cache, so that threads do not contend.
#[derive(Debug, Clone)]
pub(crate) struct Regex {
    pub compiled: meta::Regex,
    matches_invalid_bytes: bool,
}

impl Regex {
    pub(crate) fn is_match(&self, bytes: &[u8]) -> bool {
        if self.matches_invalid_bytes && !bytes.is_ascii() {
            self.compiled.is_match(&*as_text(bytes))
        } else {
            self.compiled.is_match(bytes)
        }
    }
}

/// Appends `replacement` with `$1` and `${name}` filled in. It stops filling once `out` is longer than `limit`.
pub(crate) fn expand(captures: &Captures, text: &[u8], replacement: &[u8], out: &mut Vec<u8>, limit: usize) {
    let append = |group, out: &mut Vec<u8>| {
        if let Some(span) = captures.get_group(group).filter(|_| out.len() <= limit) {
            out.extend_from_slice(&text[span]);
        }
    };
    interpolate::bytes(replacement, append, |name| captures.group_info().to_index(PatternID::ZERO, name), out);
}

/// The alternatives of a pattern that only lists texts, as in `(api|web\.eu)`. Dashboards send long ones.
pub(crate) fn plain_alternatives(pattern: &str) -> Option<Vec<String>> {
    let inner = pattern.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')).unwrap_or(pattern);
    let (mut alternatives, mut current) = (Vec::new(), String::new());
    let mut chars = inner.chars();
    while let Some(c) = chars.next() {
        match c {
            '|' => alternatives.push(std::mem::take(&mut current)),
            '\\' => current.push(chars.next().filter(char::is_ascii_punctuation)?),
            '.' | '+' | '*' | '?' | '(' | ')' | '[' | '{' | '^' | '$' => return None,
            _ => current.push(c),
        }
    }
    alternatives.push(current);
    Some(alternatives)
}
