//! The values of a template, how they convert, and how Go prints them.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::io::Write;
use std::rc::Rc;

use jiff::ZonedDateTime;
use jiff::tz::TimeZone;

use super::{Problem, layout, printf};
use crate::log::Fields;
use crate::regex::{Regex, as_text};

#[derive(Debug, Clone)]
pub(super) enum Value<'a> {
    Nil,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(Cow<'a, [u8]>),
    Time(ZonedDateTime),
    List(Rc<[Value<'a>]>),
    Map(Rc<BTreeMap<String, Value<'a>>>),
    /// The entry's labels: a map in which a missing name is `""`.
    Labels(&'a Fields),
    Regex(&'a Regex),
}

macro_rules! conversions {
    ($($from:ty => $convert:expr),+ $(,)?) => {
        $(impl<'a> From<$from> for Value<'a> {
            fn from(value: $from) -> Self {
                $convert(value)
            }
        })+
    };
}

conversions! {
    bool => Self::Bool,
    i64 => Self::Int,
    f64 => Self::Float,
    ZonedDateTime => Self::Time,
    &'a [u8] => |text| Self::Text(Cow::Borrowed(text)),
    &'a str => |text: &'a str| text.as_bytes().into(),
    Vec<u8> => |text| Self::Text(Cow::Owned(text)),
    String => |text: String| text.into_bytes().into(),
}

impl From<serde_json::Value> for Value<'_> {
    fn from(json: serde_json::Value) -> Self {
        use serde_json::Value as Json;
        match json {
            Json::Null => Self::Nil,
            Json::Bool(flag) => flag.into(),
            Json::Number(number) => number.as_f64().map_or(Self::Nil, Self::Float),
            Json::String(text) => text.into(),
            Json::Array(items) => Self::List(items.into_iter().map(Self::from).collect()),
            Json::Object(map) => Self::Map(Rc::new(map.into_iter().map(|(key, item)| (key, item.into())).collect())),
        }
    }
}

impl<'a> Value<'a> {
    pub(super) fn is_true(&self) -> bool {
        match self {
            Self::Nil => false,
            Self::Bool(flag) => *flag,
            Self::Int(_) | Self::Float(_) => self.float() != 0.0,
            _ => self.len() != Some(0),
        }
    }

    pub(super) fn len(&self) -> Option<usize> {
        match self {
            Self::Text(text) => Some(text.len()),
            Self::List(items) => Some(items.len()),
            Self::Map(map) => Some(map.len()),
            Self::Labels(fields) => Some(fields.len()),
            _ => None,
        }
    }

    /// Zero for what is not a number.
    pub(super) fn float(&self) -> f64 {
        match self {
            Self::Bool(flag) => (*flag).into(),
            Self::Int(number) => *number as f64,
            Self::Float(number) => *number,
            Self::Text(text) => as_text(text).parse().unwrap_or(0.0),
            _ => 0.0,
        }
    }

    /// Zero for what is not a number.
    pub(super) fn int(&self) -> i64 {
        match self {
            Self::Int(number) => *number,
            Self::Text(text) => as_text(text).parse().unwrap_or_else(|_| self.float() as i64),
            _ => self.float() as i64,
        }
    }

    /// A number counts seconds since 1970.
    pub(super) fn time(&self) -> Result<ZonedDateTime, Problem> {
        let time = match self {
            Self::Time(time) => return Ok(time.clone()),
            Self::Int(seconds) => jiff::Timestamp::from_second(*seconds).ok(),
            _ => None,
        };
        Ok(time.ok_or("a value is not a time")?.to_zoned_datetime(TimeZone::UTC))
    }

    /// As Go prints it, but nothing for nil.
    pub(super) fn text(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Text(text) => Cow::Borrowed(text),
            Self::Nil => Cow::Borrowed(&[]),
            _ => {
                let mut text = Vec::new();
                self.print(&mut text);
                Cow::Owned(text)
            }
        }
    }

    /// Go's `%v`.
    pub(super) fn print(&self, out: &mut Vec<u8>) {
        match self {
            Self::Nil | Self::Regex(_) => out.extend_from_slice(b"<nil>"),
            Self::Bool(flag) => drop(write!(out, "{flag}")),
            Self::Int(number) => drop(write!(out, "{number}")),
            Self::Float(number) => out.extend_from_slice(printf::float(*number, 'g', None).as_bytes()),
            Self::Text(text) => out.extend_from_slice(text),
            Self::Time(time) => out.extend(layout::format("2006-01-02 15:04:05.999999999 -0700 MST", time).bytes()),
            Self::List(_) | Self::Map(_) | Self::Labels(_) => {
                let is_list = matches!(self, Self::List(_));
                out.extend_from_slice(if is_list { b"[" } else { b"map[" });
                for (index, (key, item)) in self.items().into_iter().flatten().enumerate() {
                    out.extend((index > 0).then_some(b' '));
                    if !is_list {
                        key.print(out);
                        out.push(b':');
                    }
                    item.print(out);
                }
                out.push(b']');
            }
        }
    }

    /// What a range visits, as keys and items. Maps are in the order of their keys.
    pub(super) fn items(&self) -> Option<Box<dyn Iterator<Item = (Self, Self)> + '_>> {
        Some(match self {
            Self::Nil => Box::new(std::iter::empty()),
            Self::Int(count) => Box::new((0..*count).map(|index| (index.into(), index.into()))),
            Self::List(items) => Box::new((0..).map(Self::Int).zip(items.iter().cloned())),
            Self::Map(map) => Box::new(map.iter().map(|(key, item)| (key.clone().into(), item.clone()))),
            Self::Labels(fields) => {
                let mut pairs: Vec<_> = (0..fields.len()).map(|index| fields.at(index)).collect();
                pairs.sort_unstable();
                Box::new(pairs.into_iter().map(|(name, value)| (name.into(), value.into())))
            }
            _ => return None,
        })
    }

    /// `.name`, which for a time is a method.
    pub(super) fn member(&self, name: &str, arguments: &[Self]) -> Result<Self, Problem> {
        Ok(match (self, name, arguments) {
            (Self::Labels(fields), _, []) => fields.get(name).unwrap_or_default().into(),
            (Self::Map(map), _, []) => map.get(name).cloned().unwrap_or(Self::Nil),
            (Self::Nil, _, []) => Self::Nil,
            (Self::Time(time), "Unix", []) => since_epoch(time, 1_000_000_000).into(),
            (Self::Time(time), "UnixMilli", []) => since_epoch(time, 1_000_000).into(),
            (Self::Time(time), "UnixMicro", []) => since_epoch(time, 1000).into(),
            (Self::Time(time), "UnixNano", []) => since_epoch(time, 1).into(),
            (Self::Time(time), "UTC", []) => time.with_time_zone(TimeZone::UTC).into(),
            (Self::Time(time), "Format", [how]) => layout::format(&as_text(&how.text()), time).into(),
            _ => return Err("a value has no such field or method"),
        })
    }

    /// `None` if the values differ and have no order. As in Go, a text does not compare with a number.
    pub(super) fn compare(&self, other: &Self) -> Result<Option<Ordering>, Problem> {
        Ok(match (self, other) {
            (Self::Text(a), Self::Text(b)) => Some(a.cmp(b)),
            (Self::Int(a), Self::Int(b)) => Some(a.cmp(b)),
            (Self::Int(_) | Self::Float(_), Self::Int(_) | Self::Float(_)) => self.float().partial_cmp(&other.float()),
            (Self::Bool(a), Self::Bool(b)) => Some(a.cmp(b)),
            (Self::Time(a), Self::Time(b)) => Some(a.cmp(b)),
            (Self::Nil, Self::Nil) => Some(Ordering::Equal),
            (Self::Nil, _) | (_, Self::Nil) => None,
            _ => return Err("values of different types are compared: convert a label with int or float64"),
        })
    }

    /// The bytes that copying it touches.
    pub(super) fn text_bytes(&self) -> usize {
        if let Self::Text(text) = self { text.len() } else { 0 }
    }

    /// Roughly the bytes that reading or printing it touches.
    pub(super) fn weight(&self) -> usize {
        let item = |key_bytes, item: &Self| size_of::<Self>() + key_bytes + item.weight();
        match self {
            Self::Text(text) => text.len(),
            Self::List(items) => items.iter().map(|it| item(0, it)).sum(),
            Self::Map(map) => map.iter().map(|(key, it)| item(key.len(), it)).sum(),
            Self::Labels(fields) => {
                (0..fields.len()).map(|index| fields.at(index)).map(|(name, it)| item(name.len(), &it.into())).sum()
            }
            _ => 0,
        }
    }
}

pub(super) fn since_epoch(time: &ZonedDateTime, unit_nanos: i128) -> i64 {
    time.timestamp().as_nanosecond().div_euclid(unit_nanos) as i64
}
