//! Reads the times that programs write in their logs.

use jiff::fmt::strtime::BrokenDownTime;
use jiff::fmt::temporal::{DateTimeParser, Pieces};
use jiff::tz::TimeZone;
use logboom_model::{Error, Result, Timestamp};

#[derive(Debug, Clone)]
enum Kind {
    Rfc3339,
    /// So many digits of a fraction make nanoseconds.
    Unix(u32),
    Pattern(String),
}

/// A way of writing times.
#[derive(Debug, Clone)]
pub struct TimeFormat {
    kind: Kind,
    zone: TimeZone,
}

impl TimeFormat {
    /// `format` is `rfc3339`, `unix`, `unixMs`, `unixUs`, `unixNs` or a `strftime` pattern. `zone` is for times that
    /// name none: `UTC`, `Europe/Oslo` or `+02:00`.
    pub fn new(format: &str, zone: &str) -> Result<Self> {
        let kind = match format.to_ascii_lowercase().as_str() {
            "rfc3339" => Kind::Rfc3339,
            "unix" => Kind::Unix(9),
            "unixms" => Kind::Unix(6),
            "unixus" => Kind::Unix(3),
            "unixns" => Kind::Unix(0),
            _ if format.contains('%')
                && jiff::fmt::strtime::format(
                    format,
                    &jiff::Timestamp::UNIX_EPOCH.to_zoned_datetime(TimeZone::UTC),
                )
                .is_ok() =>
            {
                Kind::Pattern(format.into())
            }
            _ => {
                let known = "rfc3339, unix, unixMs, unixUs, unixNs, or a pattern such as %Y-%m-%d %H:%M:%S";
                return Err(Error::invalid(format!("{format:?} is not a time format: use {known}")));
            }
        };
        let unknown = |_| Error::invalid(format!("{zone:?} is not a time zone such as UTC, Europe/Oslo or +02:00"));
        Ok(Self { kind, zone: DateTimeParser::new().parse_time_zone(zone).map_err(unknown)? })
    }

    /// The time that `text` begins with. One without a year gets the last that does not put it days after `now`.
    pub fn parse(&self, text: &str, now: Timestamp) -> Option<Timestamp> {
        let text = text.trim_start();
        let time = match &self.kind {
            Kind::Unix(digits) => return unix(text, *digits),
            Kind::Rfc3339 => self.rfc3339(text)?,
            Kind::Pattern(pattern) => {
                self.pattern(pattern, text, jiff::Timestamp::from_nanosecond(now.0.into()).ok()?)?
            }
        };
        time.as_nanosecond().try_into().ok().map(Timestamp)
    }

    fn rfc3339(&self, text: &str) -> Option<jiff::Timestamp> {
        // The date and the time may have a space between them, and whatever follows the time is not ours.
        let is_time = |c: char| c.is_ascii_digit() || ":.,+-Zz".contains(c);
        let end = text.get(11..)?.find(|c| !is_time(c)).map_or(text.len(), |at| 11 + at);
        let pieces = Pieces::parse(text[..end].trim_end_matches([':', '.', ',', '-'])).ok()?;
        let civil = pieces.date().to_datetime(pieces.time()?);
        pieces
            .to_numeric_offset()
            .map_or_else(|| self.zone.to_timestamp(civil), |offset| offset.to_timestamp(civil))
            .ok()
    }

    fn pattern(&self, pattern: &str, text: &str, now: jiff::Timestamp) -> Option<jiff::Timestamp> {
        let (mut parts, _) = BrokenDownTime::parse_prefix(pattern, text).ok()?;
        let resolve = |parts: &BrokenDownTime| {
            parts.to_timestamp().or_else(|_| self.zone.to_timestamp(parts.to_datetime()?)).ok()
        };
        if parts.year().is_some() {
            return resolve(&parts);
        }
        let (this_year, latest) =
            (now.to_zoned_datetime(self.zone.clone()).year(), now + jiff::SignedDuration::from_hours(48));
        [this_year + 1, this_year, this_year - 1].into_iter().find_map(|year| {
            parts.set_year(Some(year)).ok()?;
            resolve(&parts).filter(|time| *time <= latest)
        })
    }
}

fn unix(text: &str, digits: u32) -> Option<Timestamp> {
    let number = |text: &'_ str| text.bytes().take_while(u8::is_ascii_digit).count();
    let (whole, rest) = text.split_at(number(text));
    let fraction = rest.strip_prefix('.').map_or("", |rest| &rest[..number(rest).min(digits as usize)]);
    let nanos = fraction.parse::<i64>().unwrap_or(0) * 10i64.pow(digits - fraction.len() as u32);
    whole.parse::<i64>().ok()?.checked_mul(10i64.pow(digits))?.checked_add(nanos).map(Timestamp)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_as_programs_write_them() {
        let now = Timestamp(1_735_776_000_000_000_000); // 2025-01-02
        for (format, zone, text, want) in [
            ("rfc3339", "UTC", "2024-06-01T12:00:00.5+02:00 started", Some("2024-06-01T10:00:00.5Z")),
            ("rfc3339", "Europe/Oslo", "2024-06-01 12:00:00,250 - INFO", Some("2024-06-01T10:00:00.25Z")),
            ("rfc3339", "UTC", "2024-06-01", None),
            ("rfc3339", "UTC", "9999-01-01T00:00:00Z", None),
            ("rfc3339", "UTC", "\u{e9}\u{e9}\u{e9}\u{e9}\u{e9}\u{e9}\u{e9}", None),
            ("unix", "UTC", "1.25 x", Some("1970-01-01T00:00:01.25Z")),
            ("unixMs", "UTC", "1500.0000019", Some("1970-01-01T00:00:01.500000001Z")),
            ("unix", "UTC", "99999999999999", None),
            ("%d/%b/%Y:%H:%M:%S %z", "Asia/Tokyo", "01/Jun/2024:12:00:00 -0100] GET", Some("2024-06-01T13:00:00Z")),
            ("%b %e %H:%M:%S", "+01:00", "Dec 31 23:00:00 host", Some("2024-12-31T22:00:00Z")),
            ("%b %e %H:%M:%S", "UTC", "Jan  2 08:00:00 host", Some("2025-01-02T08:00:00Z")),
        ] {
            let time = TimeFormat::new(format, zone).unwrap().parse(text, now);
            assert_eq!(time.map(|time| time.to_string()).as_deref(), want, "{text}");
        }
        assert!(TimeFormat::new("2006-01-02", "UTC").is_err());
    }
}
