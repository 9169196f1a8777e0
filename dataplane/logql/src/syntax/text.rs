//! Strings, lists and keywords, as query text spells them.

use std::fmt::{self, Write};

/// An enum whose variants are words or symbols of the language.
pub(crate) trait Spelled: Copy + 'static {
    /// A symbol comes before any that it starts with.
    const ALL: &'static [(&'static str, Self)];
}

/// Declares a [`Spelled`] enum that displays as it is spelled.
macro_rules! spelled {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $text:literal),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum $name { $($variant),+ }

        impl $crate::syntax::Spelled for $name {
            const ALL: &'static [(&'static str, Self)] = &[$(($text, Self::$variant)),+];
        }

        impl $name {
            pub(crate) fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $text),+ }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.as_str())
            }
        }
    };
}
pub(crate) use spelled;

/// Displays items with a separator between them.
pub(crate) struct Joined<'a, T>(pub &'a [T], pub &'a str);

impl<T: fmt::Display> fmt::Display for Joined<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, item) in self.0.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { self.1 })?;
            item.fmt(f)?;
        }
        Ok(())
    }
}

/// Displays bytes as a Go string that [`unquote`] reads back, free of control characters.
pub(crate) struct Quoted<T>(pub T);

impl<T: AsRef<[u8]>> fmt::Display for Quoted<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        for chunk in self.0.as_ref().utf8_chunks() {
            for c in chunk.valid().chars() {
                match c {
                    '"' | '\\' | '\n' | '\r' | '\t' => write!(f, "{}", c.escape_default()),
                    _ if c.is_ascii_control() => write!(f, "\\x{:02x}", u32::from(c)),
                    _ if c.is_control() => write!(f, "\\u{:04x}", u32::from(c)),
                    _ => f.write_char(c),
                }?;
            }
            chunk.invalid().iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))?;
        }
        f.write_char('"')
    }
}

/// Reads the Go string that starts `text`, whose first byte is its quote. Gives its value and its length in `text`,
/// or the offset of a problem and the problem.
pub fn unquote(text: &[u8]) -> Result<(Vec<u8>, usize), (usize, &'static str)> {
    const UNCLOSED: (usize, &str) = (0, "the string is not closed");
    const BAD_ESCAPE: &str = "unknown escape sequence: double the backslash, or put the string in backticks";
    let quote = *text.first().ok_or(UNCLOSED)?;
    let (mut value, mut at) = (Vec::new(), 1);
    loop {
        match *text.get(at).ok_or(UNCLOSED)? {
            byte if byte == quote => return Ok((value, at + 1)),
            b'\\' if quote != b'`' => at += unescape(&text[at + 1..], quote, &mut value).ok_or((at, BAD_ESCAPE))?,
            byte => value.push(byte),
        }
        at += 1;
    }
}

/// Appends the value of the escape that follows a backslash, and gives its length.
fn unescape(text: &[u8], quote: u8, out: &mut Vec<u8>) -> Option<usize> {
    let number = |digits: Option<&[u8]>, radix| {
        digits?.iter().try_fold(0, |sum: u32, &digit| Some(sum * radix + char::from(digit).to_digit(radix)?))
    };
    let (byte, length) = match *text.first()? {
        b'x' => (number(text.get(1..3), 16)?, 3),
        b'0'..=b'7' => (number(text.get(..3), 8)?, 3),
        letter @ (b'u' | b'U') => {
            let length = if letter == b'u' { 5 } else { 9 };
            let c = char::from_u32(number(text.get(1..length), 16)?)?;
            out.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes());
            return Some(length);
        }
        letter if letter == quote || letter == b'\\' => (letter.into(), 1),
        // These stand for the codes 7 to 13, in order.
        letter => (7 + b"abtnvfr".iter().position(|&known| known == letter)? as u32, 1),
    };
    out.push(byte.try_into().ok()?);
    Some(length)
}
