//! A request's parameters, read by Loki's rules: unknown ones are ignored, and an empty value counts as absent.
//!
//! Every error names its parameter.

use std::time::Duration;

use logboom_model::{Direction, Error, Period, Result, TimeRange, Timestamp};

/// How much of a bad value its error quotes.
const EXCERPT_CHARS: usize = 64;

/// An integer of at most this many characters is seconds; a longer one is nanoseconds.
const MAX_SECONDS_CHARS: usize = 10;

/// The pairs of a query string, after those of a form body if there is one.
#[derive(Debug, Default)]
pub struct Params(Vec<(String, String)>);

impl Params {
    /// Decodes `application/x-www-form-urlencoded` texts. Of a repeated name, the first value counts.
    pub fn parse<'a>(texts: impl IntoIterator<Item = &'a [u8]>) -> Self {
        Self(texts.into_iter().flat_map(|text| form_urlencoded::parse(text).into_owned()).collect())
    }

    /// Every value of `name`.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(known, value)| known == name && !value.is_empty()).map(|(_, value)| &**value)
    }

    /// The first value of `name`.
    pub fn get<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.all(name).next()
    }

    /// The first value of `name`, which must be there.
    pub fn required<'a>(&'a self, name: &'a str) -> Result<&'a str> {
        self.get(name).ok_or_else(|| Error::invalid(format!("parameter {name} is missing")))
    }

    /// The value of `name` as `read` takes it; `expected` describes what that is.
    pub fn read<T>(&self, name: &str, expected: &str, read: impl FnOnce(&str) -> Option<T>) -> Result<Option<T>> {
        let problem = |value: &str| {
            let excerpt: String = value.chars().take(EXCERPT_CHARS).collect();
            Error::invalid(format!("parameter {name}: {excerpt:?} is not {expected}"))
        };
        self.get(name).map(|value| read(value).ok_or_else(|| problem(value))).transpose()
    }

    /// A switch. Its bare name turns it on.
    pub fn switch(&self, name: &str) -> Result<bool> {
        let value = self.read(name, "true or false", |value| match value.to_ascii_lowercase().as_str() {
            "true" | "1" => Some(true),
            "false" | "0" => Some(false),
            _ => None,
        })?;
        Ok(value.unwrap_or_else(|| self.0.iter().any(|(known, _)| known == name)))
    }

    /// A whole number, from `least` up.
    pub fn count(&self, name: &str, least: usize) -> Result<Option<usize>> {
        let expected = format!("a whole number of at least {least}");
        self.read(name, &expected, |value| value.parse().ok().filter(|count| *count >= least))
    }

    /// A length of time: seconds, or a duration as Prometheus writes it.
    pub fn duration(&self, name: &str) -> Result<Option<Duration>> {
        self.read(name, "a duration such as 15, 500ms or 1h30m", duration)
    }

    /// A moment. One beyond the range of nanoseconds saturates.
    pub fn time(&self, name: &str) -> Result<Option<Timestamp>> {
        self.read(name, "a time: use RFC 3339, or seconds or nanoseconds since 1970", time)
    }

    /// `direction`, in any letter case.
    pub fn direction(&self) -> Result<Option<Direction>> {
        self.read("direction", "forward or backward", |value| match value.to_ascii_lowercase().as_str() {
            "forward" => Some(Direction::Forward),
            "backward" => Some(Direction::Backward),
            _ => None,
        })
    }

    /// `start` and `end`. Without `start`, the range begins `since` before its end, or before `now` if that is earlier.
    pub fn range(&self, now: Timestamp, default_end: Timestamp, default_since: Option<Duration>) -> Result<TimeRange> {
        let end = self.time("end")?.unwrap_or(default_end);
        let since = self.duration("since")?.or(default_since);
        let start = self.time("start")?.or(since.map(|since| end.min(now) - since));
        ordered(start.unwrap_or(Timestamp::MIN), end)
    }
}

/// The range from `start` to `end`, which may be equal but not reversed.
pub fn ordered(start: Timestamp, end: Timestamp) -> Result<TimeRange> {
    if end < start {
        return Err(Error::invalid(format!("the range ends at {end}, before its start at {start}")));
    }
    Ok(TimeRange::new(start, end))
}

/// Reads a moment as the API does: RFC 3339, or seconds or nanoseconds since 1970.
pub fn time(text: &str) -> Option<Timestamp> {
    let nanos = match (text.parse::<i128>(), text.parse::<f64>()) {
        (Ok(seconds), _) if text.len() <= MAX_SECONDS_CHARS => seconds * 1_000_000_000,
        (Ok(nanos), _) => nanos,
        (_, Ok(seconds)) if text.contains('.') => ((seconds * 1000.0).round() as i128).saturating_mul(1_000_000),
        // A `+` that was not escaped arrives as a space.
        _ => text.parse::<jiff::Timestamp>().or_else(|_| text.replace(' ', "+").parse()).ok()?.as_nanosecond(),
    };
    Some(Timestamp(nanos.clamp(i64::MIN.into(), i64::MAX.into()) as i64))
}

fn duration(text: &str) -> Option<Duration> {
    match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok().filter(|span| i64::try_from(span.as_nanos()).is_ok()),
        Err(_) => text.parse::<Period>().ok().map(|period| period.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: i64 = 1_000_000_000;

    fn params(text: &str) -> Params {
        Params::parse([text.as_bytes()])
    }

    #[test]
    fn times_are_seconds_nanoseconds_or_rfc_3339() {
        for (text, want) in [
            ("4000000000", Some(4_000_000_000 * SECOND)),
            ("40000000000", Some(40 * SECOND)),
            ("1750000020.4996", Some(1_750_000_020_500_000_000)),
            ("1970-01-01T00:00:01.000000005Z", Some(SECOND + 5)),
            ("1970-01-01T01:00:00 01:00", Some(0)),
            ("9999999999", Some(i64::MAX)),
            ("1.0e999", Some(i64::MAX)),
            ("0001-01-01T00:00:00Z", Some(i64::MIN)),
            ("NaN", None),
            ("2025-06-15", None),
        ] {
            assert_eq!(time(text), want.map(Timestamp), "{text}");
        }
    }

    #[test]
    fn durations_are_seconds_or_whole_units() {
        for (text, millis) in [("15", Some(15_000)), ("0.5", Some(500)), ("1m2000ms", Some(62_000)), ("1.5s", None)] {
            assert_eq!(duration(text), millis.map(Duration::from_millis), "{text}");
        }
        assert!(["-1", "inf", "NaN", "1e18"].iter().all(|text| duration(text).is_none()));
    }

    #[test]
    fn a_start_wins_over_since_which_counts_back_from_the_end_or_from_now() {
        let now = Timestamp(100 * SECOND);
        for (text, start, end) in
            [("start=", 90, 100), ("end=50", 40, 50), ("end=200&since=1m", 40, 200), ("start=100&since=1m", 100, 100)]
        {
            let range = params(text).range(now, now, Some(Duration::from_secs(10)));
            assert_eq!(range, Ok(TimeRange::new(Timestamp(start * SECOND), Timestamp(end * SECOND))), "{text}");
        }
        assert_eq!(params("").range(now, Timestamp::MAX, None), Ok(TimeRange::ALL));
        assert!(params("start=2&end=1").range(now, now, None).unwrap_err().message.contains("before its start"));
    }

    #[test]
    fn a_switch_is_on_by_its_name_or_by_its_value() {
        for (text, want) in
            [("", Some(false)), ("a", Some(true)), ("a=TRUE", Some(true)), ("a=0", Some(false)), ("a=x", None)]
        {
            assert_eq!(params(text).switch("a").ok(), want, "{text}");
        }
    }
}
