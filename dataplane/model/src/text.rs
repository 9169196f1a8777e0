//! Searches within one line, for whatever reads lines in place.

use wide::u8x16;

/// The place of the first wanted byte from `at` on. Most are a few bytes away, sooner than `memchr` gets going.
#[inline]
pub fn find_any<const N: usize>(text: &[u8], mut at: usize, wanted: [u8; N]) -> Option<usize> {
    while let Some(chunk) = text.get(at..)?.first_chunk() {
        let chunk = u8x16::from_array(*chunk);
        let marks = wanted.iter().fold(u8x16::ZERO, |marks, byte| marks | chunk.simd_eq(u8x16::splat(*byte)));
        match marks.to_bitmask() {
            0 => at += 16,
            found => return Some(at + found.trailing_zeros() as usize),
        }
    }
    Some(at + text[at..].iter().position(|byte| wanted.contains(byte))?)
}

/// What follows an opening quote, split at the closing one. A backslash escapes the byte after it.
#[derive(Debug, PartialEq, Eq)]
pub struct Quoted<'a> {
    /// Between the quotes, as it was written.
    pub raw: &'a [u8],
    /// Whether that has a backslash.
    pub has_escapes: bool,
    /// After the closing quote.
    pub rest: &'a [u8],
}

impl<'a> Quoted<'a> {
    /// `None` if the quote is never closed.
    #[inline]
    pub fn read(text: &'a [u8]) -> Option<Self> {
        let (mut at, mut has_escapes) = (0, false);
        loop {
            at = find_any(text, at, *b"\"\\")?;
            if text[at] == b'"' {
                return Some(Self { raw: &text[..at], has_escapes, rest: &text[at + 1..] });
            }
            (at, has_escapes) = (at + 2, true);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_ends_at_its_first_quote_that_is_not_escaped() {
        for padding in ["", "fourteen bytes", "more than one chunk of sixteen"] {
            for (text, want) in [
                (r#"a" b""#, Some(("a", false, r#" b""#))),
                (r#"a\"b"c"#, Some((r#"a\"b"#, true, "c"))),
                (r#"\\""#, Some((r"\\", true, ""))),
                (r#"a\""#, None),
                (r"a\", None),
            ] {
                let (text, raw) = ([padding, text].concat(), [padding, want.map_or("", |want| want.0)].concat());
                let want = want.map(|(_, has_escapes, rest)| Quoted {
                    raw: raw.as_bytes(),
                    has_escapes,
                    rest: rest.as_bytes(),
                });
                assert_eq!(Quoted::read(text.as_bytes()), want, "{text}");
            }
        }
    }
}
