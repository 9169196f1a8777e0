//! Reads JSON lines in place.
//!
//! A general parser does not fit: numbers keep their source text, fields before a syntax error count, bytes need not
//! be UTF-8, and nothing may be allocated. Arrays, and objects that nobody opens, are only checked for balance.

use logboom_model::text::Quoted;

use crate::quantity::split_while;
use crate::syntax::unquote;

pub(super) type Problem = &'static str;

/// A string between its quotes.
#[derive(Debug, Clone, Copy)]
pub(super) struct Escaped<'a> {
    pub raw: &'a [u8],
    pub has_escapes: bool,
}

impl<'a> Escaped<'a> {
    /// Reads up to the closing quote, and gives what follows it.
    #[inline]
    pub(super) fn read(text: &'a [u8]) -> Option<(Self, &'a [u8])> {
        Quoted::read(text).map(|Quoted { raw, has_escapes, rest }| (Self { raw, has_escapes }, rest))
    }

    /// The string's value. An unknown escape stays as it is.
    #[inline]
    pub(super) fn value<'b>(self, buffer: &'b mut Vec<u8>) -> &'b [u8]
    where
        'a: 'b,
    {
        if !self.has_escapes {
            return self.raw;
        }
        buffer.clear();
        let mut rest = self.raw;
        while let Some(at) = memchr::memchr(b'\\', rest) {
            buffer.extend_from_slice(&rest[..at]);
            let (c, length) = unescape(&rest[at..]).unwrap_or(('\\', 1));
            buffer.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes());
            rest = &rest[at + length..];
        }
        buffer.extend_from_slice(rest);
        buffer
    }
}

/// The character that the escape at the start of `text` stands for, and the escape's length.
fn unescape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |sum: u16, &digit| Some(sum * 16 + char::from(digit).to_digit(16)? as u16))
    };
    let c = match *text.get(1)? {
        b'b' => '\x08',
        b'f' => '\x0c',
        b'n' => '\n',
        b'r' => '\r',
        b't' => '\t',
        plain @ (b'"' | b'\\' | b'/') => plain.into(),
        _ => {
            let c = char::decode_utf16([unit(0)?].into_iter().chain(unit(6))).next()?;
            let c = c.unwrap_or(char::REPLACEMENT_CHARACTER);
            return Some((c, 6 * c.len_utf16()));
        }
    };
    Some((c, 2))
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Value<'a> {
    String(Escaped<'a>),
    /// A number or a boolean.
    Plain(&'a [u8]),
    /// An array or an object.
    Nested(&'a [u8]),
    Null,
}

/// What has not been read of a line.
#[derive(Debug, Clone, Copy)]
pub(super) struct Scanner<'a>(pub &'a [u8]);

impl<'a> Scanner<'a> {
    #[inline]
    pub(super) fn peek(&mut self) -> Option<u8> {
        self.0 = self.0.trim_ascii_start();
        self.0.first().copied()
    }

    #[inline]
    pub(super) fn eat(&mut self, byte: u8) -> bool {
        let seen = self.peek() == Some(byte);
        self.0 = &self.0[usize::from(seen)..];
        seen
    }

    #[inline]
    fn string_body(&mut self) -> Result<Escaped<'a>, Problem> {
        let (string, rest) = Escaped::read(self.0).ok_or("a string is not closed")?;
        self.0 = rest;
        Ok(string)
    }

    /// Reads an object. `member` gets each key, and must read its value.
    pub(super) fn object(
        &mut self,
        mut member: impl FnMut(&mut Self, Escaped<'a>) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        if !self.eat(b'{') {
            return Err("the line is not a JSON object");
        }
        while !self.eat(b'}') {
            let key = if self.eat(b'"') { self.string_body()? } else { return Err("expected a key in quotes") };
            if !self.eat(b':') {
                return Err("expected a colon after a key");
            }
            member(self, key)?;
            if !self.eat(b',') && self.peek() != Some(b'}') {
                return Err("expected a comma or a closing brace after a value");
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn value(&mut self) -> Result<Value<'a>, Problem> {
        if self.eat(b'"') {
            return self.string_body().map(Value::String);
        }
        if matches!(self.peek(), Some(b'{' | b'[')) {
            return self.nested().map(Value::Nested);
        }
        let length =
            self.0.iter().take_while(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.')).count();
        let (word, rest) = self.0.split_at(length);
        self.0 = rest;
        match word {
            b"null" => Ok(Value::Null),
            b"true" | b"false" | [b'-' | b'0'..=b'9', ..] => Ok(Value::Plain(word)),
            _ => Err("expected a value"),
        }
    }

    fn nested(&mut self) -> Result<&'a [u8], Problem> {
        let (start, mut depth) = (self.0, 0_usize);
        while let Some(byte) = self.0.split_off_first() {
            match byte {
                b'"' => drop(self.string_body()?),
                b'{' | b'[' => depth += 1,
                b'}' | b']' if depth > 1 => depth -= 1,
                b'}' | b']' => return Ok(&start[..start.len() - self.0.len()]),
                _ => {}
            }
        }
        Err("an array or an object is not closed")
    }

    /// Moves to the value of the first member called `name`.
    fn enter_member(&mut self, name: &[u8], buffer: &mut Vec<u8>) -> Option<()> {
        self.eat(b'{').then_some(())?;
        loop {
            self.eat(b'"').then_some(())?;
            let key = self.string_body().ok()?;
            self.eat(b':').then_some(())?;
            if key.value(buffer) == name {
                return Some(());
            }
            self.skip_item()?;
        }
    }

    fn skip_item(&mut self) -> Option<()> {
        (self.value().is_ok() && self.eat(b',')).then_some(())
    }
}

/// The way to a value, as in `request.headers["user agent"][0]`.
#[derive(Debug, Clone)]
pub(crate) struct JsonPath(Vec<Step>);

#[derive(Debug, Clone)]
enum Step {
    Key(Vec<u8>),
    Index(usize),
}

impl JsonPath {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let steps = steps(text.trim()).filter(|steps| !steps.is_empty());
        steps.map(Self).ok_or_else(|| r#"invalid JSON path: write it like a.b[0]["odd key"]"#.to_owned())
    }

    pub(super) fn find<'a>(&self, line: &'a [u8], buffer: &mut Vec<u8>) -> Option<Value<'a>> {
        let mut scanner = Scanner(line);
        for step in &self.0 {
            match step {
                Step::Key(name) => scanner.enter_member(name, buffer)?,
                Step::Index(index) if scanner.eat(b'[') => (0..*index).try_for_each(|_| scanner.skip_item())?,
                Step::Index(_) => return None,
            }
        }
        scanner.value().ok()
    }
}

fn steps(mut rest: &str) -> Option<Vec<Step>> {
    let mut steps = Vec::new();
    while !rest.is_empty() {
        if let Some(inside) = rest.strip_prefix('[').map(str::trim_start) {
            let (step, after) = if inside.starts_with('"') {
                let (key, length) = unquote(inside.as_bytes()).ok()?;
                (Step::Key(key), &inside[length..])
            } else {
                let (digits, after) = split_while(inside, |c| c.is_ascii_digit());
                (Step::Index(digits.parse().ok()?), after)
            };
            steps.push(step);
            rest = after.trim_start().strip_prefix(']')?;
        } else {
            let text = if steps.is_empty() { rest } else { rest.strip_prefix('.')? };
            let (key, after) = split_while(text, |c| c.is_alphanumeric() || matches!(c, '_' | '-' | '@'));
            steps.push((!key.is_empty()).then(|| Step::Key(key.into()))?);
            rest = after;
        }
    }
    Some(steps)
}
