//! Cuts a line into fragments, which end to end are the line.
//!
//! A search must know where a cut may lie inside a needle, without the rest of the line. So cuts are made only at the
//! places that [`uncut_pieces`] allows for, and those are part of the format.

use std::ops::Range;

use logboom_model::text::{Quoted, find_any};

/// Longer keys, and deeper objects, make a line free text. So nothing that LogQL's parsers limit is ever a member.
const MAX_HEAD_BYTES: usize = 200;
const MAX_DEPTH: usize = 16;
const MAX_TAIL_BYTES: usize = 32;

/// What lies between a fragment's head and its tail.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Kind {
    /// Anything.
    #[default]
    Text,
    /// The value of a JSON member, which is not an object with members of its own.
    Member,
    /// The value of a logfmt pair.
    Pair,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Fragment {
    pub kind: Kind,
    /// In the line. It starts where the one before ends.
    pub end: usize,
    /// How many bytes lead up to its value: a key, with its punctuation.
    pub head: usize,
    /// How many bytes follow its value.
    pub tail: usize,
}

/// Replaces `fragments` by those of `line`.
pub(super) fn split(line: &[u8], fragments: &mut Vec<Fragment>) {
    fragments.clear();
    if line.first() != Some(&b'{') || split_json(line, fragments).is_none() {
        fragments.clear();
        split_text(line, fragments);
    }
}

#[inline]
fn skip_spaces(line: &[u8], mut at: usize) -> usize {
    while line.get(at) == Some(&b' ') {
        at += 1;
    }
    at
}

/// The place after the quote that closes the one at `open`.
#[inline]
fn string_end(line: &[u8], open: usize) -> Option<usize> {
    Quoted::read(&line[open + 1..]).map(|string| line.len() - string.rest.len())
}

/// Takes no more than LogQL's `json` does, and sees the same values.
fn split_json(line: &[u8], fragments: &mut Vec<Fragment>) -> Option<()> {
    let (mut start, mut at, mut depth) = (0, skip_spaces(line, 1), 1);
    loop {
        (*line.get(at)? == b'"').then_some(())?;
        at = find_any(line, at + 1, *b"\"\\").filter(|end| line[*end] == b'"')?;
        at = skip_spaces(line, at + 1);
        (*line.get(at)? == b':').then_some(())?;
        at = skip_spaces(line, at + 1);
        let head = at - start;
        (head <= MAX_HEAD_BYTES).then_some(())?;
        at = match *line.get(at)? {
            b'"' => string_end(line, at)?,
            b'{' if line.get(skip_spaces(line, at + 1)) != Some(&b'}') => {
                (at, depth) = (skip_spaces(line, at + 1), depth + 1);
                (depth <= MAX_DEPTH).then_some(())?;
                continue;
            }
            b'{' | b'[' => nested_end(line, at)?,
            _ => word_end(line, at)?,
        };
        let value_end = at;
        at = skip_spaces(line, at);
        while depth > 0 && *line.get(at)? == b'}' {
            (at, depth) = (skip_spaces(line, at + 1), depth - 1);
        }
        at = match depth {
            0 => line[at..].trim_ascii().is_empty().then_some(line.len())?,
            _ => (line[at] == b',').then(|| skip_spaces(line, at + 1))?,
        };
        (at - value_end <= MAX_TAIL_BYTES).then_some(())?;
        fragments.push(Fragment { kind: Kind::Member, end: at, head, tail: at - value_end });
        if depth == 0 {
            return Some(());
        }
        start = at;
    }
}

fn word_end(line: &[u8], start: usize) -> Option<usize> {
    let is_word = |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.');
    let end = start + line[start..].iter().take_while(is_word).count();
    matches!(&line[start..end], [b'-' | b'0'..=b'9', ..] | b"true" | b"false" | b"null").then_some(end)
}

fn nested_end(line: &[u8], mut at: usize) -> Option<usize> {
    let mut depth = 0usize;
    loop {
        match *line.get(at)? {
            b'"' => at = string_end(line, at)? - 1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth > 1 => depth -= 1,
            b'}' | b']' => return Some(at + 1),
            _ => {}
        }
        at += 1;
    }
}

fn is_key_byte(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.' | b'-')
}

/// The fragments of free text so far, and the one that is not yet cut off.
struct Cutter<'a> {
    line: &'a [u8],
    fragments: &'a mut Vec<Fragment>,
    start: usize,
    head: usize,
    /// Where its value ends, if it starts with a well-formed pair.
    value_end: Option<usize>,
}

impl Cutter<'_> {
    #[inline]
    fn cut(&mut self, end: usize) {
        if end > self.start {
            let tail = self.value_end.map(|at| &self.line[at..end]).filter(|tail| matches!(tail, [] | [b' ']));
            let kind = if tail.is_some() { Kind::Pair } else { Kind::Text };
            self.fragments.push(Fragment { kind, end, head: self.head, tail: tail.map_or(0, <[u8]>::len) });
        }
        (self.start, self.head, self.value_end) = (end, 0, None);
    }
}

/// Cuts before each `key=`, and around whatever stands in quotes or brackets.
fn split_text(line: &[u8], fragments: &mut Vec<Fragment>) {
    let mut cutter = Cutter { line, fragments, start: 0, head: 0, value_end: None };
    let starts_word = |at: usize| at == 0 || line[at - 1] == b' ';
    let mut at = 0;
    while let Some(mark) = find_any(line, at, *b"=\"[") {
        let from = std::mem::replace(&mut at, mark + 1);
        if line[mark] == b'=' {
            let key = line[from..mark].iter().rev().take(MAX_HEAD_BYTES).take_while(|byte| is_key_byte(byte)).count();
            if key > 0 && starts_word(mark - key) {
                cutter.cut(mark - key);
                cutter.head = key + 1;
                cutter.value_end = match line.get(at) {
                    Some(b'"') => string_end(line, at),
                    _ => {
                        Some(at + line[at..].iter().take_while(|byte| !matches!(byte, 0..=b' ' | b'=' | b'"')).count())
                    }
                };
                let Some(value_end) = cutter.value_end else { break };
                at = value_end;
            }
        } else if starts_word(mark) {
            let closed =
                if line[mark] == b'"' { string_end(line, mark) } else { find_any(line, at, *b"]").map(|at| at + 1) };
            let Some(end) = closed else { break };
            cutter.cut(mark);
            cutter.head = 1;
            at = end;
            if line.get(end) == Some(&b' ') {
                at += 1;
                cutter.cut(at);
            }
        }
    }
    cutter.cut(line.len());
}

/// The stretches of `needle` that lie within one fragment wherever a line has it. Its last word may be the start of a
/// key, unless `may_start_key` denies that.
pub(crate) fn uncut_pieces(needle: &[u8], may_start_key: impl Fn(&[u8]) -> bool) -> Vec<Range<usize>> {
    let may_cut = |at: &usize| {
        let (before, after) = needle.split_at(*at);
        match (before, after) {
            ([.., b',' | b' '], [b'"', ..]) | ([.., b' '], [b'[', ..]) | ([b' '] | [.., b'"' | b']', b' '], _) => true,
            ([.., b' '], _) => match after.iter().position(|byte| !is_key_byte(byte)) {
                Some(key) => key > 0 && after[key] == b'=',
                None => may_start_key(after),
            },
            _ => false,
        }
    };
    let ends = (1..needle.len()).filter(may_cut).chain([needle.len()]);
    ends.scan(0, |start, end| Some(std::mem::replace(start, end)..end)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fragments are parted by `|`. A member is marked `J`, a pair `P`, and their values stand in `<>`.
    fn describe(line: &str) -> String {
        let (mut fragments, mut start) = (Vec::new(), 0);
        split(line.as_bytes(), &mut fragments);
        let one = |it: &Fragment| {
            let text = &line[std::mem::replace(&mut start, it.end)..it.end];
            let (head, value, tail) =
                (&text[..it.head], &text[it.head..text.len() - it.tail], &text[text.len() - it.tail..]);
            match it.kind {
                Kind::Text => text.to_owned(),
                Kind::Member => format!("J{head}<{value}>{tail}"),
                Kind::Pair => format!("P{head}<{value}>{tail}"),
            }
        };
        fragments.iter().map(one).collect::<Vec<_>>().join("|")
    }

    #[test]
    fn lines_are_cut_at_their_fields() {
        for (line, want) in [
            (
                r#"{"a":1, "b":{"c":"x,\"","d":[1,"]"]},"e":{}}"#,
                r#"J{"a":<1>, |J"b":{"c":<"x,\"">,|J"d":<[1,"]"]>},|J"e":<{}>}"#,
            ),
            (r#"{"a":oops,"b":1}"#, r#"{"a":oops,"b":1}"#),
            (r#"{"a":1} x"#, r#"{"a":1} x"#),
            (r#"a=1 msg="x y=2" b= c=2=3"#, r#"Pa=<1> |Pmsg=<"x y=2"> |Pb=<> |c=2=3"#),
            (r#"took=3 more words"#, r#"took=3 more words"#),
            (r#"1.2.3.4 - [10/Oct] "GET /?a=b" 200 "x"#, r#"1.2.3.4 - |[10/Oct] |"GET /?a=b" |200 "x"#),
            ("", ""),
        ] {
            assert_eq!(describe(line), want);
        }
    }

    #[test]
    fn no_cut_lies_inside_an_uncut_piece_of_any_substring() {
        let words: [&[u8]; 12] = [b"{\"a\":", b"\"b\":", b"1", b",", b"}", b" ", b" ", b"\"", b"[", b"]", b"k=", b"x"];
        let (mut random, mut fragments) = (fastrand::Rng::with_seed(1), Vec::new());
        for round in 0..3000 {
            let noise = (0..random.u8(..9)).flat_map(|_| words[random.usize(..words.len())]).copied();
            let line: Vec<u8> = if round % 10 == 0 { br#"{"a":1,"b":2, "c":3}"#.to_vec() } else { noise.collect() };
            split(&line, &mut fragments);
            assert_eq!(fragments.last().map_or(0, |last| last.end), line.len());
            for (start, end) in (0..line.len()).flat_map(|start| (start..=line.len()).map(move |end| (start, end))) {
                for piece in uncut_pieces(&line[start..end], |_| true) {
                    let inside = |it: &Fragment| start + piece.start < it.end && it.end < start + piece.end;
                    assert!(!fragments.iter().any(inside), "{} {start}..{end}", line.escape_ascii());
                }
            }
        }
    }
}
