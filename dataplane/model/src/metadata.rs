//! Structured metadata: pairs that belong to one entry and are not indexed.

use crate::codec::{Put, Reader};

/// An entry's pairs in their stored form: a prefixed name, then a prefixed value, for each.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Metadata<'a>(pub &'a [u8]);

impl<'a> Metadata<'a> {
    /// Whether there is no pair.
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    /// The pairs, in the order that they were sent. Each name appears once.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, &'a str)> + Clone {
        let mut input = Reader::new(self.0);
        std::iter::from_fn(move || Some((input.text().ok()?, input.text().ok()?)))
    }
}

/// Collects the pairs of one entry; reuse it for the next.
#[derive(Debug, Clone, Default)]
pub struct MetadataBuf {
    bytes: Vec<u8>,
    pairs: usize,
}

impl MetadataBuf {
    /// The most pairs that an entry may have.
    pub const MAX_PAIRS: usize = 128;

    /// Forgets all pairs.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.pairs = 0;
    }

    /// Sets a pair, replacing an earlier one of that name. The name is made a valid label name: any other character
    /// becomes `_`, and a leading digit gets the prefix `key_`. Pairs past [`Self::MAX_PAIRS`] are only counted.
    pub fn set(&mut self, name: &str, value: &str) {
        self.pairs += 1;
        if self.pairs > Self::MAX_PAIRS {
            return;
        }
        let normal;
        let name = if crate::is_label_name(name) {
            name
        } else {
            normal = normalise(name);
            &normal
        };
        self.remove(name);
        self.bytes.put_prefixed(name.as_bytes());
        self.bytes.put_prefixed(value.as_bytes());
    }

    /// How many times [`Self::set`] was called.
    pub fn pairs(&self) -> usize {
        self.pairs
    }

    /// The stored form.
    pub fn as_metadata(&self) -> Metadata<'_> {
        Metadata(&self.bytes)
    }

    fn remove(&mut self, name: &str) {
        let mut input = Reader::new(&self.bytes);
        let mut start = 0;
        while let (Ok(known), Ok(_)) = (input.prefixed(), input.prefixed()) {
            let end = self.bytes.len() - input.rest().len();
            if known == name.as_bytes() {
                self.bytes.drain(start..end);
                return;
            }
            start = end;
        }
    }
}

fn normalise(name: &str) -> String {
    let prefix = if name.chars().next().is_none_or(|first| first.is_ascii_digit()) { "key_" } else { "" };
    prefix.chars().chain(name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '_' })).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_normalised_and_the_last_of_a_name_wins() {
        let mut buffer = MetadataBuf::default();
        for (name, value) in [("trace.id", "1"), ("9", "2"), ("trace_id", "3"), ("", "4")] {
            buffer.set(name, value);
        }
        let pairs: Vec<_> = buffer.as_metadata().iter().collect();
        assert_eq!(pairs, [("key_9", "2"), ("trace_id", "3"), ("key_", "4")]);
    }
}
