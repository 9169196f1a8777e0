//! Go's time layouts, which show how Monday, 2 January 2006 at 15:04:05 in zone -07:00 (MST) would be written.

use jiff::ZonedDateTime;
use jiff::civil::{self, DateTime};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::{Offset, TimeZone};

use crate::quantity::split_while;

/// The parts that have a `strftime` directive. Each comes before any that it starts with.
const DIRECTIVES: [(&str, &str); 24] = [
    ("January", "%B"),
    ("Jan", "%b"),
    ("Monday", "%A"),
    ("Mon", "%a"),
    ("MST", "%Z"),
    ("2006", "%Y"),
    ("_2006", "_%Y"),
    ("002", "%j"),
    ("__2", "%_j"),
    ("_2", "%e"),
    ("01", "%m"),
    ("02", "%d"),
    ("03", "%I"),
    ("04", "%M"),
    ("05", "%S"),
    ("06", "%y"),
    ("15", "%H"),
    ("1", "%-m"),
    ("2", "%-d"),
    ("3", "%-I"),
    ("4", "%-M"),
    ("5", "%-S"),
    ("PM", "%p"),
    ("pm", "%P"),
];
const OFFSETS: [&str; 5] = ["07:00:00", "070000", "07:00", "0700", "07"];

#[derive(Debug, Clone, Copy)]
enum Part<'a> {
    Literal(&'a str),
    Directive(&'static str),
    /// As in `.000`; or `.999`, which drops trailing zeros.
    Fraction(&'a str),
    /// As in `-07:00`; or `Z07:00`, which writes UTC as `Z`.
    Offset(&'a str),
}

fn parts(mut layout: &str) -> impl Iterator<Item = Part<'_>> {
    std::iter::from_fn(move || {
        let (first, after) = layout.split_at(layout.chars().next()?.len_utf8());
        let (digits, _) = split_while(after, |c| matches!(first, "." | ",") && c.is_ascii_digit());
        let offset = OFFSETS.iter().find(|shape| matches!(first, "-" | "Z") && after.starts_with(**shape));
        let directive = DIRECTIVES.iter().find(|(shown, _)| layout.starts_with(shown));
        let (length, part) = if !digits.is_empty() && ['0', '9'].iter().any(|&c| digits.trim_matches(c).is_empty()) {
            (1 + digits.len(), Part::Fraction(&layout[..=digits.len()]))
        } else if let Some(shape) = offset {
            (1 + shape.len(), Part::Offset(&layout[..=shape.len()]))
        } else if let Some((shown, directive)) = directive {
            (shown.len(), Part::Directive(directive))
        } else {
            (first.len(), Part::Literal(first))
        };
        layout = &layout[length..];
        Some(part)
    })
}

pub(super) fn format(layout: &str, time: &ZonedDateTime) -> String {
    let fields = BrokenDownTime::from(time);
    let mut out = String::new();
    for part in parts(layout) {
        match part {
            Part::Literal(text) => out.push_str(text),
            Part::Directive(directive) => out.push_str(&fields.to_string(directive).unwrap_or_default()),
            Part::Fraction(shape) => {
                let all = format!("{}{:09}", &shape[..1], time.subsec_nanosecond());
                let cut = &all[..shape.len().min(all.len())];
                out.push_str(if shape.ends_with('9') { cut.trim_end_matches(['0', '.', ',']) } else { cut });
            }
            Part::Offset(shape) if shape.starts_with('Z') && time.offset() == Offset::UTC => out.push('Z'),
            Part::Offset(shape) => {
                let all = fields.to_string("%::z").unwrap_or_default();
                out.extend(all.chars().filter(|&c| c != ':' || shape.contains(':')).take(shape.len()));
            }
        }
    }
    out
}

/// Reads `text`, which is in `zone` unless it states an offset. What does not fit the layout gives Go's zero time.
pub(super) fn parse(layout: &str, text: &str, zone: TimeZone) -> ZonedDateTime {
    let zero = || civil::date(1, 1, 1).to_zoned_datetime(TimeZone::UTC).expect("the year 1 is in range");
    try_parse(layout, text, zone).unwrap_or_else(zero)
}

fn try_parse(layout: &str, mut text: &str, mut zone: TimeZone) -> Option<ZonedDateTime> {
    let (mut year, mut month, mut day, mut ordinal) = (0, 1, 1, None);
    let (mut hour, mut minute, mut second, mut nanos, mut afternoon) = (0, 0, 0, 0, None);
    for part in parts(layout) {
        match part {
            Part::Literal(" ") => text = text.trim_start_matches(' '),
            Part::Literal(literal) => text = text.strip_prefix(literal)?,
            // It has been read with the seconds, where Go takes one even if the layout shows none.
            Part::Fraction(_) => {}
            Part::Offset(shape) => zone = TimeZone::fixed(offset(shape, &mut text)?),
            Part::Directive("%Z") => text = split_while(text, |c| c.is_ascii_uppercase()).1,
            Part::Directive("%I" | "%-I") => hour = number(&mut text, 2)? as i8,
            Part::Directive("%p" | "%P") => {
                let (word, rest) = text.split_at_checked(2)?;
                (afternoon, text) =
                    (Some(["am", "pm"].iter().position(|it| it.eq_ignore_ascii_case(word))? == 1), rest);
            }
            Part::Directive("%j" | "%_j") => ordinal = Some(number(&mut text, 3)? as i16),
            Part::Directive(directive) => {
                let (read, length) = BrokenDownTime::parse_prefix(directive, text).ok()?;
                text = text.get(length..)?;
                year = read.year().unwrap_or(year);
                (month, day) = (read.month().unwrap_or(month), read.day().unwrap_or(day));
                (hour, minute) = (read.hour().unwrap_or(hour), read.minute().unwrap_or(minute));
                if let Some(read) = read.second() {
                    (second, nanos) = (read, fraction(&mut text));
                }
            }
        }
    }
    hour = afternoon.map_or(hour, |afternoon| hour % 12 + 12 * i8::from(afternoon));
    let time = DateTime::new(year, month, day, hour, minute, second, nanos).ok().filter(|_| text.is_empty())?;
    let time = ordinal.map_or(Ok(time), |day| time.with().day_of_year(day).build()).ok()?;
    time.to_zoned_datetime(zone).ok()
}

/// Takes a number of at most `most` digits.
fn number(text: &mut &str, most: usize) -> Option<i32> {
    let start = text.trim_start_matches(' ');
    let (digits, rest) = start.split_at(start.bytes().take(most).take_while(u8::is_ascii_digit).count());
    *text = rest;
    digits.parse().ok()
}

/// Takes a fraction of a second if there is one, and gives its nanoseconds.
fn fraction(text: &mut &str) -> i32 {
    let (digits, rest) = split_while(text.strip_prefix(['.', ',']).unwrap_or_default(), |c| c.is_ascii_digit());
    if !digits.is_empty() {
        *text = rest;
    }
    format!("{digits:0<9.9}").parse().unwrap_or(0)
}

fn offset(shape: &str, text: &mut &str) -> Option<Offset> {
    if let Some(rest) = text.strip_prefix('Z').filter(|_| shape.starts_with('Z')) {
        *text = rest;
        return Some(Offset::UTC);
    }
    let (written, rest) = text.split_at_checked(shape.len())?;
    *text = rest;
    let digits = written.strip_prefix(['+', '-'])?.replace(':', "");
    let mut digits = digits.as_str();
    let mut seconds = 0;
    for unit in [3600, 60, 1] {
        seconds += if digits.is_empty() { 0 } else { unit * number(&mut digits, 2)? };
    }
    Offset::from_seconds(if written.starts_with('-') { -seconds } else { seconds }).ok()
}
