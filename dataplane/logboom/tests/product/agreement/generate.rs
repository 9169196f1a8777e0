//! Random entries and queries, over so few names and values that they often meet.

use fastrand::Rng;

use super::plain::{Entry, Grouping, Labels, Log, Matcher, Metric, Stage};
use crate::http::SECOND;

/// Entries lie within this many seconds of the time that they are made around.
pub const SPREAD: i64 = 60;

/// Long enough for the skip filter, and in few lines.
const NEEDLE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

const NAMES: &[&str] = &["app", "app_extracted", "zone", "k", "k_extracted", "n_k", "m", "level", "detected_level"];
const VALUES: &[&str] = &["a", "b", "ab", "1", "", "info", "warn"];

pub fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

fn labels(text: &str) -> Labels {
    text.split(' ').filter_map(|pair| pair.split_once('=')).map(|(name, value)| (name.into(), value.into())).collect()
}

/// An entry as it is stored, so with `service_name` and `detected_level`. Many share their time.
pub fn entry(rng: &mut Rng, around: i64) -> Entry {
    let (k, app, v) = (pick(rng, &VALUES[..5]), pick(rng, &VALUES[..4]), rng.i8(-3..9));
    let (level, id) = (pick(rng, &["info", "info", "warn"]), if rng.u8(..20) == 0 { NEEDLE } else { "007" });
    let (line, level) = match rng.u8(..8) {
        0..=2 => (format!(r#"{{"level":"{level}","k":"{k}","app":"{app}","v":{v},"id":"{id}"}}"#), level),
        3 => (format!(r#"{{"n":{{"k":"{k}"}},"k":"\u0061","m":[1],"v":"{v}.50"}}"#), "unknown"),
        4..=6 => (format!("level={level} k={k} app={app} v={v} id={id}"), level),
        _ => (format!("É took {v} KB v={k}"), "unknown"),
    };
    let mut stream = labels(pick(rng, &["app=a", "app=a zone=1", "app=b zone=a", "app=ab"]));
    stream.insert("service_name".into(), stream["app"].clone());
    let metadata = labels(&format!("{} detected_level={level}", pick(rng, &["", "", "", "m=a", "m=1 k=b"])));
    Entry { time: around + rng.i64(-SPREAD..SPREAD) * SECOND + pick(rng, &[0, 0, 0, 1, -1]), stream, metadata, line }
}

fn matcher(rng: &mut Rng, names: &[&'static str]) -> Matcher {
    let op = pick(rng, &["=", "=", "!=", "!=", "=~", "!~"]);
    let value = pick(rng, if op.ends_with('~') { &["a|b", "a.*", ".+", "(?i)A|INFO", "b?"] } else { VALUES });
    Matcher(pick(rng, names), op, value)
}

pub fn selector(rng: &mut Rng) -> Vec<Matcher> {
    let first =
        pick(rng, &[Matcher("app", "=~", ".+"), Matcher("app", "=~", "a.*"), Matcher("service_name", "=", "a")]);
    [first].into_iter().chain((rng.u8(..4) == 0).then(|| matcher(rng, &["app", "zone"]))).collect()
}

fn filter(rng: &mut Rng) -> Stage {
    let mut line = |ops, terms| Stage::Line(pick(rng, ops), (0..rng.usize(1..3)).map(|_| pick(rng, terms)).collect());
    let (text, regex) = (
        line(&["|=", "|=", "!="], &["a", "info", "k=a", r#""v":1"#, "", NEEDLE, "É"]),
        line(&["|~", "!~"], &["(?i)kb|WARN", r"v.{1,2}-\d", "^level", "(?i)é", "4bf9.*4736", "007$"]),
    );
    let either = matcher(rng, NAMES);
    match rng.u8(..8) {
        0..=2 => text,
        3 => regex,
        4 | 5 => Stage::Text(either, either),
        6 => Stage::Text(either, matcher(rng, NAMES)),
        _ => Stage::Number("v", pick(rng, &[">", "<=", "!="]), rng.i8(-1..5).into()),
    }
}

/// Parsers come before the stages that change labels or lines, as they do in real queries.
pub fn log(rng: &mut Rng, parses: bool) -> Log {
    let mut stages = Vec::from_iter((rng.u8(..3) == 0).then(|| filter(rng)));
    match rng.u8(if parses { 2..5 } else { 0..5 }) {
        2 => stages.push(Stage::Json),
        3 => stages.push(Stage::Logfmt),
        4 => stages.extend([Stage::Json, Stage::Logfmt, Stage::Drop("__error__")]),
        _ => {}
    }
    for _ in 0..rng.usize(..3) {
        let name = pick(rng, NAMES);
        stages.push(match rng.u8(..10) {
            0 => Stage::LineFormat(name),
            1 => Stage::Rename(if name == "m" { "zone" } else { "m" }, name),
            2 => Stage::Drop(name),
            3 => Stage::Keep(name, "v"),
            _ => filter(rng),
        });
    }
    Log { selector: selector(rng), stages }
}

fn grouping(rng: &mut Rng) -> Grouping {
    Grouping(rng.u8(..4) == 0, (0..rng.usize(..3)).map(|_| pick(rng, NAMES)).collect())
}

fn aggregated(rng: &mut Rng) -> Metric {
    let of_lines = rng.u8(..3) > 0;
    let functions: &[_] = match of_lines {
        true => &["count_over_time", "count_over_time", "bytes_over_time", "rate"],
        false => &["sum_over_time", "avg_over_time", "max_over_time", "stdvar_over_time", "quantile_over_time"],
    };
    let (function, log) = (pick(rng, functions), log(rng, !of_lines));
    let range = Metric::Range { function, log, range: pick(rng, &[1, 7, 20, 200]), offset: pick(rng, &[0, 0, 7, -3]) };
    match pick(rng, &["", "sum", "sum", "sum", "sum", "max", "min", "avg", "count"]) {
        "" => range,
        name => Metric::Aggregate(name, grouping(rng), range.into()),
    }
}

pub fn metric(rng: &mut Rng) -> Metric {
    let inner = aggregated(rng);
    match rng.u8(..6) {
        // No value is near this bound, so rounding cannot decide the comparison.
        0 => Metric::WithNumber(inner.into(), pick(rng, &["*", "/", ">", "<="]), 1.234_567),
        1 => Metric::Binary(inner.into(), pick(rng, &["+", "*", "and", "or", "unless"]), aggregated(rng).into()),
        _ => inner,
    }
}
