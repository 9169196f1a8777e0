//! Moments as people write them. One that names no zone is in the machine's.

use jiff::civil::{DateTime, Time};
use jiff::tz::TimeZone;
use logboom_host::Host;
use logboom_model::{Error, Period, Result, Timestamp};

pub fn parse(text: &str) -> Result<Timestamp> {
    let examples = "'2h ago', 14:30, 'yesterday 09:00', 2025-06-15, 2025-06-15T12:00:00Z or 1749988800";
    read(text, Host::real().now(), &TimeZone::system()).ok_or_else(|| Error::invalid(format!("write it as {examples}")))
}

fn read(text: &str, now: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
    let text = text.trim();
    let lower = text.to_ascii_lowercase();
    let ago = lower.strip_prefix("now-").or(lower.strip_suffix("ago").map(str::trim_end)).unwrap_or(&lower);
    match ago.parse::<Period>() {
        _ if lower == "now" => Some(now),
        Ok(period) if text != "0" => Some(now - period.0),
        _ => logboom_server::parse_time(text).or_else(|| local(&lower, now, zone)),
    }
}

fn local(text: &str, now: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
    let today = zone.to_datetime(jiff::Timestamp::from_nanosecond(now.0.into()).ok()?).date();
    let clock = |text: &str| match text.trim() {
        "" => Some(Time::midnight()),
        text if text.find(':') == Some(1) => format!("0{text}").parse().ok(),
        text => text.parse().ok().filter(|_| text.find(':') == Some(2) && !text.contains(['+', '-'])),
    };
    let civil = match (text.strip_prefix("today"), text.strip_prefix("yesterday")) {
        (Some(rest), _) => today.to_datetime(clock(rest)?),
        (_, Some(rest)) => today.yesterday().ok()?.to_datetime(clock(rest)?),
        _ if text.is_empty() => return None,
        _ => text.parse::<DateTime>().ok().or_else(|| Some(today.to_datetime(clock(text)?)))?,
    };
    zone.to_timestamp(civil).ok()?.as_nanosecond().try_into().ok().map(Timestamp)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_relative_local_or_exact() {
        let exact = |text| logboom_server::parse_time(text).unwrap();
        let (now, zone) = (exact("2025-06-15T22:30:00Z"), TimeZone::get("Europe/Oslo").unwrap());
        for (text, want) in [
            ("now", Some("2025-06-15T22:30:00Z")),
            ("90m", Some("2025-06-15T21:00:00Z")),
            ("2h ago", Some("2025-06-15T20:30:00Z")),
            ("now-1d", Some("2025-06-14T22:30:00Z")),
            ("today", Some("2025-06-15T22:00:00Z")),
            ("00:15", Some("2025-06-15T22:15:00Z")),
            ("Yesterday 9:00:30", Some("2025-06-15T07:00:30Z")),
            ("2025-01-02", Some("2025-01-01T23:00:00Z")),
            ("2025-01-02 12:00", Some("2025-01-02T11:00:00Z")),
            ("2025-01-02T12:00:00-05:00", Some("2025-01-02T17:00:00Z")),
            ("0", Some("1970-01-01T00:00:00Z")),
            ("1749988800", Some("2025-06-15T12:00:00Z")),
            ("12:00-05:00", None),
            ("01/02/2025", None),
            ("25:00", None),
            ("soon", None),
            ("", None),
        ] {
            assert_eq!(read(text, now, &zone), want.map(exact), "{text}");
        }
    }
}
