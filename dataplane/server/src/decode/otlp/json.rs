//! Rewrites OTLP's JSON as protobuf, in one pass and with no tree in between.
//!
//! Fields that are not stored are skipped, as are unknown ones. `null` is an absent field.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use logboom_model::codec::Put;
use logboom_model::{Error, Result};
use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Unexpected, Visitor};

use crate::decode::message::{FIXED32, FIXED64, PREFIXED, VARINT};

/// A message's length is known only after it is written, so it gets a varint of this fixed size.
const LENGTH_BYTES: usize = 5;

#[derive(Clone, Copy)]
enum Shape {
    Request,
    ResourceLogs,
    Resource,
    ScopeLogs,
    Scope,
    Record,
    Pair,
    Value,
    List,
    Map,
}

#[derive(Clone, Copy)]
enum Kind {
    One(Shape),
    Many(Shape),
    Text,
    Hex,
    Base64,
    Bool,
    Integer,
    /// An integer, or its name.
    Severity,
    Fixed32,
    Fixed64,
    Double,
}

impl Shape {
    /// The number and the kind of a field.
    fn field(self, name: &str) -> Option<(u64, Kind)> {
        use Kind::{Many, One};
        Some(match (self, name) {
            (Self::Request, "resourceLogs" | "resource_logs") => (1, Many(Self::ResourceLogs)),
            (Self::ResourceLogs, "resource") => (1, One(Self::Resource)),
            (Self::ResourceLogs, "scopeLogs" | "scope_logs") => (2, Many(Self::ScopeLogs)),
            (Self::Resource, "attributes") | (Self::Map, "values") => (1, Many(Self::Pair)),
            (Self::ScopeLogs, "scope") => (1, One(Self::Scope)),
            (Self::ScopeLogs, "logRecords" | "log_records") => (2, Many(Self::Record)),
            (Self::Scope, "name") | (Self::Pair, "key") | (Self::Value, "stringValue" | "string_value") => {
                (1, Kind::Text)
            }
            (Self::Scope, "version") => (2, Kind::Text),
            (Self::Scope, "attributes") => (3, Many(Self::Pair)),
            (Self::Scope, "droppedAttributesCount" | "dropped_attributes_count") => (4, Kind::Integer),
            (Self::Record, "timeUnixNano" | "time_unix_nano") => (1, Kind::Fixed64),
            (Self::Record, "severityNumber" | "severity_number") => (2, Kind::Severity),
            (Self::Record, "severityText" | "severity_text") => (3, Kind::Text),
            (Self::Record, "body") => (5, One(Self::Value)),
            (Self::Record, "attributes") => (6, Many(Self::Pair)),
            (Self::Record, "droppedAttributesCount" | "dropped_attributes_count") => (7, Kind::Integer),
            (Self::Record, "flags") => (8, Kind::Fixed32),
            (Self::Record, "traceId" | "trace_id") => (9, Kind::Hex),
            (Self::Record, "spanId" | "span_id") => (10, Kind::Hex),
            (Self::Record, "observedTimeUnixNano" | "observed_time_unix_nano") => (11, Kind::Fixed64),
            (Self::Record, "eventName" | "event_name") => (12, Kind::Text),
            (Self::Pair, "value") => (2, One(Self::Value)),
            (Self::Value, "boolValue" | "bool_value") => (2, Kind::Bool),
            (Self::Value, "intValue" | "int_value") => (3, Kind::Integer),
            (Self::Value, "doubleValue" | "double_value") => (4, Kind::Double),
            (Self::Value, "arrayValue" | "array_value") => (5, One(Self::List)),
            (Self::Value, "kvlistValue" | "kvlist_value") => (6, One(Self::Map)),
            (Self::Value, "bytesValue" | "bytes_value") => (7, Kind::Base64),
            (Self::List, "values") => (1, Many(Self::Value)),
            _ => return None,
        })
    }
}

/// The same request in protobuf, at most twice as large. A byte-order mark is ignored.
pub fn otlp_json_to_protobuf(body: &[u8]) -> Result<Vec<u8>> {
    let mut input = serde_json::Deserializer::from_slice(body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body));
    let mut out = Vec::with_capacity(body.len());
    let read =
        de::Deserializer::deserialize_map(&mut input, Fields(Shape::Request, &mut out)).and_then(|()| input.end());
    read.map(|()| out).map_err(|error| Error::invalid(format!("OTLP JSON body: {:.300}", error.to_string())))
}

/// Writes the fields of one message.
struct Fields<'o>(Shape, &'o mut Vec<u8>);

impl<'de> Visitor<'de> for Fields<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(name) = map.next_key::<String>()? {
            match self.0.field(&name) {
                Some((number, kind)) => map.next_value_seed(Field { number, kind, out: self.1 })?,
                None => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }
}

/// Writes one field.
struct Field<'o> {
    number: u64,
    kind: Kind,
    out: &'o mut Vec<u8>,
}

impl Field<'_> {
    fn key(&mut self, wire_type: u64) -> &mut Vec<u8> {
        self.out.put_varint(self.number << 3 | wire_type);
        self.out
    }

    fn integer(&mut self, number: i128) -> Option<()> {
        match self.kind {
            Kind::Integer | Kind::Severity => self.key(VARINT).put_varint(i64::try_from(number).ok()? as u64),
            Kind::Fixed32 => self.key(FIXED32).put_fixed32(number.try_into().ok()?),
            Kind::Fixed64 => self.key(FIXED64).put_fixed64(number.try_into().ok()?),
            _ => self.float(number as f64)?,
        }
        Some(())
    }

    fn float(&mut self, number: f64) -> Option<()> {
        match self.kind {
            Kind::Double => self.key(FIXED64).put_fixed64(number.to_bits()),
            Kind::Integer | Kind::Fixed64 if number.fract() == 0.0 => self.integer(number as i128)?,
            _ => return None,
        }
        Some(())
    }

    fn text(&mut self, text: &str) -> Option<()> {
        match self.kind {
            Kind::Text => self.key(PREFIXED).put_prefixed(text.as_bytes()),
            Kind::Hex => self.key(PREFIXED).put_prefixed(&unhex(text)?),
            Kind::Base64 => {
                let digits = text.trim_end_matches('=');
                let bytes = STANDARD_NO_PAD.decode(digits).or_else(|_| URL_SAFE_NO_PAD.decode(digits));
                self.key(PREFIXED).put_prefixed(&bytes.ok()?);
            }
            Kind::Double => self.float(text.parse().ok()?)?,
            Kind::Severity => self.integer(text.parse().ok().or_else(|| named_severity(text))?)?,
            _ => self.integer(text.parse().ok()?)?,
        }
        Some(())
    }

    fn or_refuse<E: de::Error>(&self, written: Option<()>, found: Unexpected<'_>) -> Result<(), E> {
        written.ok_or_else(|| E::invalid_value(found, self))
    }
}

fn unhex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    text.as_bytes().chunks(2).map(|two| Some((digit(&two[0])? << 4 | digit(two.get(1)?)?) as u8)).collect()
}

/// As in `SEVERITY_NUMBER_WARN2`.
fn named_severity(name: &str) -> Option<i128> {
    let name = name.strip_prefix("SEVERITY_NUMBER_")?;
    let mut groups = (0..).zip(["TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL"]);
    let found = groups.find_map(|(group, prefix)| {
        let step = ["", "2", "3", "4"].iter().position(|step| name.strip_prefix(prefix) == Some(step))?;
        Some(1 + group * 4 + step as i128)
    });
    found.or((name == "UNSPECIFIED").then_some(0))
}

impl<'de> DeserializeSeed<'de> for Field<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Field<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            Kind::One(_) => "an object",
            Kind::Many(_) => "an array",
            Kind::Text => "a string",
            Kind::Hex => "hexadecimal digits",
            Kind::Base64 => "base64",
            Kind::Bool => "true or false",
            Kind::Integer | Kind::Severity => "a whole number",
            Kind::Fixed32 | Kind::Fixed64 => "a whole number from 0 up",
            Kind::Double => "a number",
        })
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_bool<E: de::Error>(mut self, flag: bool) -> Result<(), E> {
        let written = matches!(self.kind, Kind::Bool).then(|| self.key(VARINT).put_varint(flag.into()));
        self.or_refuse(written, Unexpected::Bool(flag))
    }

    fn visit_i64<E: de::Error>(mut self, number: i64) -> Result<(), E> {
        let written = self.integer(number.into());
        self.or_refuse(written, Unexpected::Signed(number))
    }

    fn visit_u64<E: de::Error>(mut self, number: u64) -> Result<(), E> {
        let written = self.integer(number.into());
        self.or_refuse(written, Unexpected::Unsigned(number))
    }

    fn visit_f64<E: de::Error>(mut self, number: f64) -> Result<(), E> {
        let written = self.float(number);
        self.or_refuse(written, Unexpected::Float(number))
    }

    fn visit_str<E: de::Error>(mut self, text: &str) -> Result<(), E> {
        let written = self.text(text);
        self.or_refuse(written, Unexpected::Str(&text[..text.floor_char_boundary(64)]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let Kind::Many(shape) = self.kind else { return self.or_refuse(None, Unexpected::Seq) };
        while items.next_element_seed(Field { number: self.number, kind: Kind::One(shape), out: self.out })?.is_some() {
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, map: A) -> Result<(), A::Error> {
        let Kind::One(shape) = self.kind else { return self.or_refuse(None, Unexpected::Map) };
        self.key(PREFIXED).extend([0; LENGTH_BYTES]);
        let start = self.out.len();
        Fields(shape, self.out).visit_map(map)?;
        let length = self.out.len() - start;
        for (at, byte) in self.out[start - LENGTH_BYTES..start].iter_mut().enumerate() {
            *byte = (length >> (7 * at)) as u8 & 0x7f | if at + 1 < LENGTH_BYTES { 0x80 } else { 0 };
        }
        Ok(())
    }
}
