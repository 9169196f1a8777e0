//! Durations and sizes, as queries and log lines write them.

use std::fmt;

const SECOND: i64 = 1_000_000_000;
const MILLISECOND: i64 = SECOND / 1000;
const HOUR: i64 = 3600 * SECOND;

/// Prometheus' units, in the order that a duration must use them.
const CALENDAR_UNITS: [(&str, i64); 7] = [
    ("y", 365 * 24 * HOUR),
    ("w", 7 * 24 * HOUR),
    ("d", 24 * HOUR),
    ("h", HOUR),
    ("m", 60 * SECOND),
    ("s", SECOND),
    ("ms", MILLISECOND),
];

/// Splits off the longest prefix of characters that pass `test`.
pub(crate) fn split_while(text: &str, test: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !test(c)).unwrap_or(text.len()))
}

/// Nanoseconds as seconds.
pub(crate) fn seconds(nanos: i64) -> f64 {
    nanos as f64 / SECOND as f64
}

/// The nanoseconds of a Prometheus duration, such as `1d12h`: whole numbers, and units from large to small.
pub(crate) fn prometheus_duration(mut text: &str) -> Option<i64> {
    let mut units = CALENDAR_UNITS.iter();
    let mut total = 0_i64;
    loop {
        let (digits, rest) = split_while(text, |c| c.is_ascii_digit());
        let (unit, rest) = split_while(rest, |c| !c.is_ascii_digit());
        let (_, nanos) = units.find(|(name, _)| *name == unit)?;
        total = total.checked_add(digits.parse::<i64>().ok()?.checked_mul(*nanos)?)?;
        if rest.is_empty() {
            return Some(total);
        }
        text = rest;
    }
}

/// The nanoseconds of a Go duration, such as `-1.5h` or `2m40us`.
pub(crate) fn go_duration(text: &str) -> Option<i64> {
    let sign = if text.starts_with('-') { -1 } else { 1 };
    let mut text = text.strip_prefix(['-', '+']).unwrap_or(text);
    if text == "0" {
        return Some(0);
    }
    let mut total = 0_i64;
    loop {
        let (number, rest) = split_while(text, |c| c.is_ascii_digit() || c == '.');
        let (unit, rest) = split_while(rest, |c| !c.is_ascii_digit() && c != '.');
        let nanos = match unit {
            "ns" => 1,
            "us" | "\u{b5}s" | "\u{3bc}s" => 1000,
            "ms" => MILLISECOND,
            "s" => SECOND,
            "m" => 60 * SECOND,
            "h" => HOUR,
            _ => return None,
        };
        let (whole, fraction) = split_while(number, |c| c != '.');
        let fraction = match fraction {
            "" | "." if !whole.is_empty() => 0,
            _ => (fraction.parse::<f64>().ok()? * nanos as f64).round() as i64,
        };
        let whole = if whole.is_empty() { 0 } else { whole.parse::<i64>().ok()? };
        total = total.checked_add(whole.checked_mul(nanos)?)?.checked_add(fraction)?;
        if rest.is_empty() {
            return Some(sign * total);
        }
        text = rest;
    }
}

/// The nanoseconds of a duration in a query, outside brackets, where both notations are valid.
pub(crate) fn any_duration(text: &str) -> Option<i64> {
    go_duration(text).or_else(|| match text.strip_prefix('-') {
        Some(magnitude) => prometheus_duration(magnitude).map(|nanos| -nanos),
        None => prometheus_duration(text),
    })
}

/// The whole bytes of a size, such as `512`, `4k` or `1.5 MiB`.
pub(crate) fn size(text: &str) -> Option<f64> {
    let (number, unit) = split_while(text, |c| c.is_ascii_digit() || c == '.' || c == ',');
    let number: f64 = if number.contains(',') { number.replace(',', "").parse() } else { number.parse() }.ok()?;
    let unit = unit.trim();
    let (prefix, base) = match unit.strip_suffix(['b', 'B']).unwrap_or(unit).as_bytes() {
        [] => return Some(number.trunc()),
        [prefix] => (prefix, 1000_f64),
        [prefix, b'i' | b'I'] => (prefix, 1024_f64),
        _ => return None,
    };
    let power = b"kmgtpe".iter().position(|known| known.eq_ignore_ascii_case(prefix))?;
    Some((number * base.powi(power as i32 + 1)).trunc())
}

/// How a label's text becomes a number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Quantity {
    Number,
    /// In seconds.
    Duration,
    /// In bytes.
    Size,
}

impl Quantity {
    pub(crate) fn read(self, text: &str) -> Option<f64> {
        match self {
            Self::Number => text.parse().ok(),
            Self::Duration => go_duration(text).map(seconds),
            Self::Size => size(text),
        }
    }

    /// What to say about a text that [`Self::read`] refuses.
    pub(crate) fn complaint(self) -> &'static str {
        match self {
            Self::Number => "the value is not a number",
            Self::Duration => "the value is not a duration",
            Self::Size => "the value is not a size",
        }
    }
}

/// Displays nanoseconds so that [`any_duration`] reads them back, and [`prometheus_duration`] wherever it can.
pub(crate) struct Nanos(pub i64);

impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == 0 || self.0 % MILLISECOND != 0 {
            return write!(f, "{}ns", self.0);
        }
        f.write_str(if self.0 < 0 { "-" } else { "" })?;
        let mut left = self.0.abs();
        for (unit, nanos) in CALENDAR_UNITS.into_iter().skip_while(|(unit, _)| *unit != "d") {
            if left >= nanos {
                write!(f, "{}{unit}", left / nanos)?;
                left %= nanos;
            }
        }
        Ok(())
    }
}
