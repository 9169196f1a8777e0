//! Sizes and lengths of time as people write them: `64Mi`, `1h30m`.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::Error;

/// A number of bytes, written with Kubernetes' suffixes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteSize(pub u64);

const SIZE_UNITS: [(&str, u64); 11] = [
    ("Pi", 1 << 50),
    ("Ti", 1 << 40),
    ("Gi", 1 << 30),
    ("Mi", 1 << 20),
    ("Ki", 1 << 10),
    ("", 1),
    ("P", 1_000_000_000_000_000),
    ("T", 1_000_000_000_000),
    ("G", 1_000_000_000),
    ("M", 1_000_000),
    ("k", 1_000),
];

impl ByteSize {
    /// So many mebibytes.
    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }

    /// The size as a length in memory.
    pub fn as_usize(self) -> usize {
        usize::try_from(self.0).unwrap_or(usize::MAX)
    }
}

impl FromStr for ByteSize {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
        let count = text[..text.len() - unit.len()].parse::<u64>().ok();
        let scale = SIZE_UNITS.iter().find_map(|(name, scale)| (*name == unit).then_some(*scale));
        let bytes = count.zip(scale).and_then(|(count, scale)| count.checked_mul(scale));
        bytes.map(Self).ok_or_else(|| Error::invalid(format!("{text:?} is not a size such as 512Ki, 64Mi or 5Gi")))
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let exact = SIZE_UNITS.iter().find(|(_, scale)| self.0 >= *scale && self.0.is_multiple_of(*scale));
        let (unit, scale) = exact.unwrap_or(&("", 1));
        write!(f, "{}{unit}", self.0 / scale)
    }
}

/// A length of time, written as in Prometheus: whole numbers of `y`, `w`, `d`, `h`, `m`, `s` and `ms`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Period(pub Duration);

const DAY_MILLIS: u64 = 86_400_000;
const TIME_UNITS: [(&str, u64); 7] = [
    ("y", 365 * DAY_MILLIS),
    ("w", 7 * DAY_MILLIS),
    ("d", DAY_MILLIS),
    ("h", 3_600_000),
    ("m", 60_000),
    ("s", 1_000),
    ("ms", 1),
];

impl Period {
    /// The longest period. It keeps every sum of a period and a clock reading in range.
    const MAX_MILLIS: u64 = 200 * 365 * DAY_MILLIS;

    /// So many seconds.
    pub const fn secs(count: u64) -> Self {
        Self(Duration::from_secs(count))
    }

    /// So many milliseconds.
    pub const fn millis(count: u64) -> Self {
        Self(Duration::from_millis(count))
    }

    fn parse_millis(mut text: &str) -> Option<u64> {
        if text == "0" {
            return Some(0);
        }
        let mut total = None;
        while !text.is_empty() {
            let (count, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
            let (unit, rest) = rest.split_at(rest.find(|c: char| c.is_ascii_digit()).unwrap_or(rest.len()));
            let (_, scale) = TIME_UNITS.iter().find(|(name, _)| *name == unit)?;
            total = Some(count.parse::<u64>().ok()?.checked_mul(*scale)?.checked_add(total.unwrap_or(0))?);
            text = rest;
        }
        total.filter(|millis| *millis <= Self::MAX_MILLIS)
    }
}

impl FromStr for Period {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let problem = || Error::invalid(format!("{text:?} is not a duration such as 500ms, 15m, 1h30m or 30d"));
        Self::parse_millis(text).map(Self::millis).ok_or_else(problem)
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut left = self.0.as_millis() as u64;
        if left == 0 {
            return f.write_str("0s");
        }
        // People write 30d, not 4w2d.
        for (unit, scale) in &TIME_UNITS[2..] {
            if left >= *scale {
                write!(f, "{}{unit}", left / scale)?;
                left %= scale;
            }
        }
        Ok(())
    }
}

/// Parses while the deserializer is still at the value, so that an error has its key and its line.
struct Text<T>(PhantomData<T>);

impl<T: FromStr<Err = Error>> de::Visitor<'_> for Text<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number with its unit")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
}

/// Gives a unit its form in settings files and in CRD schemas: text that matches `$pattern`.
macro_rules! written_as_text {
    ($unit:ident, $pattern:literal) => {
        impl Serialize for $unit {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $unit {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_str(Text(PhantomData))
            }
        }

        impl JsonSchema for $unit {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                stringify!($unit).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({"type": "string", "pattern": $pattern, "maxLength": 24})
            }
        }
    };
}

// The patterns admit only what parses, so that the API server never stores an object that the operator cannot read.
written_as_text!(ByteSize, "^([0-9]{1,18}|[0-9]{1,9}(Ki|Mi|Gi|k|M|G)|[0-9]{1,6}(Ti|T)|[0-9]{1,3}(Pi|P))$");
written_as_text!(
    Period,
    "^(0|([0-9]{1,2}y|[0-9]{1,3}w|[0-9]{1,4}d|[0-9]{1,5}h|[0-9]{1,7}(ms|m|s))([0-9]{1,3}(ms|d|h|m|s)){0,4})$"
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_kubernetes_suffixes() {
        for (text, want) in
            [("1Ki", Some(1024)), ("0", Some(0)), ("2G", Some(2_000_000_000)), ("1KB", None), ("-1", None)]
        {
            assert_eq!(text.parse().ok(), want.map(ByteSize), "{text:?}");
        }
        for text in ["Mi", "", "99999999Pi", "1.5Gi"] {
            assert!(text.parse::<ByteSize>().is_err(), "{text:?}");
        }
    }

    #[test]
    fn periods_combine_whole_units() {
        for (text, want) in [("0", Some(0)), ("1h30m", Some(5_400_000)), ("5ms", Some(5)), ("1.5s", None), ("5", None)]
        {
            assert_eq!(text.parse().ok(), want.map(Period::millis), "{text:?}");
        }
        for text in ["", "s", "1s0", "201y", "99999999999999999999d", "1é"] {
            assert!(text.parse::<Period>().is_err(), "{text:?}");
        }
    }

    #[test]
    fn units_print_as_people_write_them() {
        for text in ["30d", "1h30m", "0s", "1s500ms"] {
            assert_eq!(text.parse::<Period>().unwrap().to_string(), text);
        }
        for text in ["64Mi", "1025", "0"] {
            assert_eq!(text.parse::<ByteSize>().unwrap().to_string(), text);
        }
    }
}
