//! OpenTelemetry's `AnyValue` as text, and its attributes as metadata.
//!
//! ```text
//! AnyValue { 1: string | 2: bool | 3: int | 4: double | 5: { 1: repeated AnyValue } | 6: { 1: repeated pair } | 7: bytes }
//! pair { 1: key, 2: AnyValue }
//! ```

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use logboom_model::MetadataBuf;
use logboom_model::codec::{DecodeError, ensure};

use crate::decode::message::Message;
use crate::json::{Json, line_text};

/// Writing and flattening recurse.
const MAX_DEPTH: usize = 32;

/// The most that any setting admits. Flattened names repeat their prefix, so without a bound they could fill the memory.
const MAX_METADATA_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Unset,
    Text(&'a [u8]),
    Bool(bool),
    Int(i64),
    Double(f64),
    List(&'a [u8]),
    Map(&'a [u8]),
    Bytes(&'a [u8]),
}

/// Reads a key and its value.
pub fn pair(bytes: &[u8]) -> Result<(&[u8], Value<'_>), DecodeError> {
    let field = |number| Message::new(bytes).next_of(number).map(Option::unwrap_or_default);
    Ok((field(1)?, Value::read(field(2)?)?))
}

fn deeper(depth: usize) -> Result<usize, DecodeError> {
    ensure(depth < MAX_DEPTH, "values nest more than 32 levels deep").map(|()| depth + 1)
}

impl<'a> Value<'a> {
    pub fn read(bytes: &'a [u8]) -> Result<Self, DecodeError> {
        let (mut message, mut value) = (Message::new(bytes), Self::Unset);
        while let Some(field) = message.field()? {
            value = match field.number {
                1 => Self::Text(message.bytes(field)?),
                2 => Self::Bool(message.integer(field)? != 0),
                3 => Self::Int(message.integer(field)?),
                4 => Self::Double(f64::from_bits(message.fixed64(field)?)),
                5 => Self::List(message.bytes(field)?),
                6 => Self::Map(message.bytes(field)?),
                7 => Self::Bytes(message.bytes(field)?),
                _ => message.skip(field).map(|()| value)?,
            };
        }
        Ok(value)
    }

    pub fn text(self) -> Result<String, DecodeError> {
        let mut text = Vec::new();
        self.write_text(&mut text)?;
        Ok(String::from_utf8(text).unwrap_or_else(|error| line_text(error.as_bytes()).into_owned()))
    }

    /// A string as it is, bytes in base64, and the rest as JSON.
    pub fn write_text(self, out: &mut Vec<u8>) -> Result<(), DecodeError> {
        match self {
            Self::Unset => {}
            Self::Text(text) => out.extend_from_slice(text),
            Self::Bytes(bytes) => _ = out.raw(&STANDARD.encode(bytes)),
            Self::Double(number) => _ = out.raw(&decimal(number)),
            _ => self.write_json(out, 0)?,
        }
        Ok(())
    }

    fn write_json(self, out: &mut Vec<u8>, depth: usize) -> Result<(), DecodeError> {
        match self {
            Self::Unset => out.raw("null"),
            Self::Text(text) => out.string(&line_text(text)),
            Self::Bool(flag) => out.raw(if flag { "true" } else { "false" }),
            Self::Int(number) => out.raw(itoa::Buffer::new().format(number)),
            Self::Double(number) if number.is_finite() => out.raw(&decimal(number)),
            Self::Double(_) | Self::Bytes(_) => out.string(&self.text()?),
            Self::List(items) | Self::Map(items) => {
                let (is_map, mut items, mut comma) = (matches!(self, Self::Map(_)), Message::new(items), "");
                out.raw(if is_map { "{" } else { "[" });
                while let Some(item) = items.next_of(1)? {
                    out.raw(std::mem::replace(&mut comma, ","));
                    let value = if is_map {
                        pair(item).map(|(key, value)| (out.string(&line_text(key)).raw(":"), value).1)?
                    } else {
                        Self::read(item)?
                    };
                    value.write_json(out, deeper(depth)?)?;
                }
                out.raw(if is_map { "}" } else { "]" })
            }
        };
        Ok(())
    }
}

/// As JavaScript writes a number, but for the sign of a positive exponent.
fn decimal(number: f64) -> String {
    match number.abs() {
        f64::INFINITY => number.to_string().replace("inf", "Infinity"),
        0.0 | 1e-6..1e21 => number.to_string(),
        _ => format!("{number:e}"),
    }
}

/// Collects metadata. Past a size that admission refuses anyway, it takes no more.
#[derive(Default)]
pub struct Attributes(pub MetadataBuf);

impl Attributes {
    /// Adds an attribute. A map is flattened, with `_` between the levels.
    pub fn add(&mut self, attribute: &[u8]) -> Result<(), DecodeError> {
        self.add_under(&mut String::new(), attribute, 0)
    }

    /// Sets a pair, unless the text is empty.
    pub fn set_text(&mut self, name: &str, text: &[u8]) {
        if !text.is_empty() {
            self.set(name, &line_text(text));
        }
    }

    /// Sets a pair, unless the number is 0.
    pub fn set_number(&mut self, name: &str, number: i64) {
        if number != 0 {
            self.set(name, itoa::Buffer::new().format(number));
        }
    }

    fn set(&mut self, name: &str, value: &str) {
        if self.0.as_metadata().0.len() <= MAX_METADATA_BYTES {
            self.0.set(name, value);
        }
    }

    fn add_under(&mut self, name: &mut String, attribute: &[u8], depth: usize) -> Result<(), DecodeError> {
        let ((key, value), prefix) = (pair(attribute)?, name.len());
        name.push_str(&line_text(key));
        match value {
            Value::Map(pairs) => {
                name.push('_');
                let mut pairs = Message::new(pairs);
                while let Some(pair) = pairs.next_of(1)? {
                    self.add_under(name, pair, deeper(depth)?)?;
                }
            }
            Value::Text(text) => self.set(name, &line_text(text)),
            _ => self.set(name, &value.text()?),
        }
        name.truncate(prefix);
        Ok(())
    }
}
