//! The label set that identifies a stream or a series.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use crate::Error;
use crate::codec::{DecodeError, Put, Reader, Wire};

/// The one label of the streams in which agents note how far they have read. Only a selector that names it sees them.
pub const CHECKPOINT_LABEL: &str = "__checkpoint__";

/// Why pairs do not make a label set.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum LabelsError {
    /// The name is not `[a-zA-Z_][a-zA-Z0-9_]*`.
    #[error("label name {0:?} is not valid: use letters, digits and _, and no digit first")]
    BadName(String),
    /// The name appears twice.
    #[error("label {0:?} appears twice")]
    Repeated(String),
}

impl From<LabelsError> for Error {
    fn from(error: LabelsError) -> Self {
        Self::invalid(error.to_string())
    }
}

/// Whether `name` matches `[a-zA-Z_][a-zA-Z0-9_]*`.
pub fn is_label_name(name: &str) -> bool {
    name.bytes().next().is_some_and(|first| !first.is_ascii_digit())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// A length is written six bits to a byte, so that it is ASCII. This bit says that more follow.
const MORE: u8 = 0x40;

/// Pairs sorted by name, each name once. Cheap to clone.
///
/// They are one allocation: their count, then each name and value after its length.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Labels(Arc<str>);

#[inline]
fn put_length(mut length: usize, out: &mut String) {
    while length >= MORE.into() {
        out.push(char::from(length as u8 & (MORE - 1) | MORE));
        length >>= 6;
    }
    out.push(char::from(length as u8));
}

#[inline]
fn put_text(text: &str, out: &mut String) {
    put_length(text.len(), out);
    out.push_str(text);
}

#[inline]
fn take_length(text: &mut &str) -> usize {
    let mut length = 0;
    for (at, byte) in text.bytes().enumerate() {
        length |= usize::from(byte & (MORE - 1)) << (6 * at);
        if byte < MORE {
            *text = &text[at + 1..];
            break;
        }
    }
    length
}

#[inline]
fn take_text<'a>(text: &mut &'a str) -> &'a str {
    let length = take_length(text);
    let taken;
    (taken, *text) = text.split_at(length);
    taken
}

#[derive(Clone)]
struct Pairs<'a> {
    left: usize,
    rest: &'a str,
}

impl<'a> Iterator for Pairs<'a> {
    type Item = (&'a str, &'a str);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        Some((take_text(&mut self.rest), take_text(&mut self.rest)))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Pairs<'_> {}

impl Labels {
    /// The labels of a stream, from a client's pairs in any order. Those with an empty value are dropped.
    pub fn for_stream<N: AsRef<str>, V: AsRef<str>>(
        pairs: impl IntoIterator<Item = (N, V)>,
    ) -> Result<Self, LabelsError> {
        let mut pairs = sorted(pairs);
        let excerpt = |name: &N| name.as_ref().chars().take(64).collect();
        if let Some((name, _)) = pairs.iter().find(|(name, _)| !is_label_name(name.as_ref())) {
            return Err(LabelsError::BadName(excerpt(name)));
        }
        if let Some(twins) = pairs.windows(2).find(|twins| twins[0].0.as_ref() == twins[1].0.as_ref()) {
            return Err(LabelsError::Repeated(excerpt(&twins[0].0)));
        }
        pairs.retain(|(_, value)| !value.as_ref().is_empty());
        Ok(Self::of_sorted(&pairs))
    }

    fn of_sorted(pairs: &[(impl AsRef<str>, impl AsRef<str>)]) -> Self {
        let pairs = pairs.iter().map(|(name, value)| (name.as_ref(), value.as_ref()));
        let size: usize = pairs.clone().map(|(name, value)| name.len() + value.len() + 4).sum();
        Self::from_sorted(pairs, &mut String::with_capacity(2 + size))
    }

    /// Takes pairs that are sorted by name, each name once. Reusing `scratch` leaves one allocation for each set.
    #[inline]
    pub fn from_sorted<'a>(pairs: impl ExactSizeIterator<Item = (&'a str, &'a str)>, scratch: &mut String) -> Self {
        if pairs.len() == 0 {
            return Self::default();
        }
        scratch.clear();
        put_length(pairs.len(), scratch);
        for (name, value) in pairs {
            put_text(name, scratch);
            put_text(value, scratch);
        }
        Self(scratch.as_str().into())
    }

    /// The value of `name`.
    #[inline]
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find_map(|(known, value)| (known == name).then_some(value))
    }

    /// The pairs, by name.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> + Clone {
        let mut rest = &*self.0;
        Pairs { left: take_length(&mut rest), rest }
    }

    /// Equality that is instant for clones of one value.
    #[inline]
    pub fn same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self == other
    }

    /// A hash that is the same on every member.
    pub fn fingerprint(&self) -> u64 {
        xxh3_64(self.0.as_bytes())
    }

    /// How many labels there are.
    pub fn len(&self) -> usize {
        take_length(&mut &*self.0)
    }

    /// Whether there is no label.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Roughly the memory that the set takes, for budgets.
    pub fn memory_bytes(&self) -> usize {
        if self.is_empty() { 0 } else { 2 * size_of::<usize>() + self.0.len() }
    }
}

fn sorted<N: AsRef<str>, V>(pairs: impl IntoIterator<Item = (N, V)>) -> Vec<(N, V)> {
    let mut pairs = Vec::from_iter(pairs);
    pairs.sort_by(|a, b| a.0.as_ref().cmp(b.0.as_ref()));
    pairs
}

/// Takes pairs as they are, without validation. Of a repeated name, the first value stays.
impl<N: AsRef<str>, V: AsRef<str>> FromIterator<(N, V)> for Labels {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        let mut pairs = sorted(pairs);
        pairs.dedup_by(|next, kept| next.0.as_ref() == kept.0.as_ref());
        Self::of_sorted(&pairs)
    }
}

/// Pair by pair.
impl Ord for Labels {
    fn cmp(&self, other: &Self) -> Ordering {
        self.iter().cmp(other.iter())
    }
}

impl PartialOrd for Labels {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// As in `{app="shop", zone="b"}`, with control characters escaped.
impl fmt::Display for Labels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs: Vec<_> = self.iter().map(|(name, value)| format!("{name}={value:?}")).collect();
        write!(f, "{{{}}}", pairs.join(", "))
    }
}

impl fmt::Debug for Labels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Wire for Labels {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_len(self.len());
        for (name, value) in self.iter() {
            out.put_prefixed(name.as_bytes());
            out.put_prefixed(value.as_bytes());
        }
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        (0..input.count()?).map(|_| Ok((input.text()?, input.text()?))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_and_empty_values_do_not_affect_identity() {
        let labels = Labels::for_stream([("zone", "b"), ("gone", ""), ("app", "a\"\n")]).unwrap();
        assert_eq!(labels, Labels::from_iter([("app", "a\"\n"), ("zone", "b")]));
        assert_eq!(labels.to_string(), r#"{app="a\"\n", zone="b"}"#);
        assert_eq!(Labels::from_wire(&labels.to_wire()), Ok(labels));
    }

    #[test]
    fn texts_of_any_length_come_back_and_sets_sort_by_their_pairs() {
        for length in [0, 1, 31, 32, 2047, 2048, 200_000] {
            let text = "é".repeat(length);
            let labels = Labels::from_iter([("a", &*text), ("b", "1")]);
            assert_eq!(labels.iter().collect::<Vec<_>>(), [("a", &*text), ("b", "1")]);
            assert!(labels > Labels::default() && labels < Labels::from_iter([("a", "ê")]));
        }
    }

    #[test]
    fn bad_and_repeated_names_are_named() {
        for name in ["", "9lives", "a-b", "é"] {
            assert_eq!(Labels::for_stream([(name, "x")]), Err(LabelsError::BadName(name.into())));
        }
        assert_eq!(Labels::for_stream([("a", "1"), ("a", "2")]), Err(LabelsError::Repeated("a".into())));
    }
}
