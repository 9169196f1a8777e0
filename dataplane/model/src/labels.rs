//! The label set that identifies a stream or a series.

use std::fmt;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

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

type Pair = (Box<str>, Box<str>);

/// Pairs sorted by name, each name once. Cheap to clone.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Labels(Arc<[Pair]>);

impl Labels {
    /// The labels of a stream, from a client's pairs in any order. Those with an empty value are dropped.
    pub fn for_stream<N, V>(pairs: impl IntoIterator<Item = (N, V)>) -> Result<Self, LabelsError>
    where
        N: Into<Box<str>>,
        V: Into<Box<str>>,
    {
        let mut pairs = sorted(pairs);
        let excerpt = |name: &str| name.chars().take(64).collect();
        if let Some((name, _)) = pairs.iter().find(|(name, _)| !is_label_name(name)) {
            return Err(LabelsError::BadName(excerpt(name)));
        }
        if let Some(twins) = pairs.windows(2).find(|twins| twins[0].0 == twins[1].0) {
            return Err(LabelsError::Repeated(excerpt(&twins[0].0)));
        }
        pairs.retain(|(_, value)| !value.is_empty());
        Ok(Self(pairs.into()))
    }

    /// The value of `name`.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find_map(|(known, value)| (known == name).then_some(value))
    }

    /// The pairs, by name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> + Clone {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    /// Equality that is instant for clones of one value.
    #[inline]
    pub fn same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self == other
    }

    /// A hash that is the same on every member.
    pub fn fingerprint(&self) -> u64 {
        let mix = |hash, text: &str| xxh3_64_with_seed(text.as_bytes(), hash);
        self.iter().fold(0, |hash, (name, value)| mix(mix(hash, name), value))
    }

    /// How many labels there are.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there is no label.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Roughly the memory that the set takes, for budgets.
    pub fn memory_bytes(&self) -> usize {
        self.iter().map(|(name, value)| size_of::<Pair>() + name.len() + value.len()).sum()
    }
}

fn sorted<N: Into<Box<str>>, V: Into<Box<str>>>(pairs: impl IntoIterator<Item = (N, V)>) -> Vec<Pair> {
    let mut pairs: Vec<Pair> = pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
    pairs.sort_by(|a, b| a.0.cmp(&b.0));
    pairs
}

/// Takes pairs as they are, without validation. Of a repeated name, the first value stays.
impl<N: Into<Box<str>>, V: Into<Box<str>>> FromIterator<(N, V)> for Labels {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        let mut pairs = sorted(pairs);
        pairs.dedup_by(|next, kept| next.0 == kept.0);
        if pairs.is_empty() { Self::default() } else { Self(pairs.into()) }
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
    fn bad_and_repeated_names_are_named() {
        for name in ["", "9lives", "a-b", "é"] {
            assert_eq!(Labels::for_stream([(name, "x")]), Err(LabelsError::BadName(name.into())));
        }
        assert_eq!(Labels::for_stream([("a", "1"), ("a", "2")]), Err(LabelsError::Repeated("a".into())));
    }
}
