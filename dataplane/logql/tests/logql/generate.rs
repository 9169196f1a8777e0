//! Random queries and entries, over so few names and letters that they often meet.

use fastrand::Rng;
use logboom_model::Timestamp;

use crate::harness::{Entry, SECOND, labels};

/// Runs `case` for each of `count` seeds, or for the one in `SEED`; `ROUNDS` multiplies the count. A failure prints
/// its seed.
pub fn for_seeds(count: u64, mut case: impl FnMut(&mut Rng)) {
    let setting = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().expect("a whole number"));
    for seed in setting("SEED").map_or(0..count * setting("ROUNDS").unwrap_or(1), |seed| seed..seed + 1) {
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| case(&mut Rng::with_seed(seed))));
        assert!(outcome.is_ok(), "replay with SEED={seed}");
    }
}

pub fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

/// Up to `most` things, one after another.
pub fn several(rng: &mut Rng, most: usize, mut thing: impl FnMut(&mut Rng) -> String) -> String {
    (0..rng.usize(..=most)).map(|_| thing(rng)).collect()
}

pub fn regex(rng: &mut Rng, depth: u32) -> String {
    const ATOMS: &[&str] = &[
        "a",
        "b",
        "ab",
        "abk",
        "kab",
        "bab",
        "é",
        "K",
        ".",
        "[ab]",
        "[^a]",
        r"\w",
        r"\b",
        r"\B",
        "^",
        "$",
        "",
        r"\x{fffd}",
        r"[a\x{fffd}]",
        r"[^\s\S]",
        r"\Qa.\E",
        "(?i)",
    ];
    if depth == 0 {
        return pick(rng, ATOMS).to_owned();
    }
    let (left, right) = (regex(rng, depth - 1), regex(rng, depth - 1));
    match rng.u8(..8) {
        0 | 1 => format!("(?:{left}|{right})"),
        2 => format!("({left}){}{right}", pick(rng, &["?", "*", "+", "{2}", "{0,2}", "{0}", "??"])),
        3 => format!("(?i:{left}){right}"),
        4 => left,
        _ => left + &right,
    }
}

/// Text for [`regex`] to match, with bytes that are not UTF-8.
pub fn letters(rng: &mut Rng) -> Vec<u8> {
    let pieces = ["a", "b", "ab", "abk", "kab", "AB", "k", "K", "\u{212a}", "é", "É", " ", "a.", "\n"];
    let piece = |rng: &mut Rng| if rng.u8(..12) == 0 { &b"\xff"[..] } else { pick(rng, &pieces).as_bytes() };
    (0..rng.usize(..8)).flat_map(|_| piece(rng)).copied().collect()
}

const NAMES: &[&str] = &["app", "app_extracted", "k", "k_extracted", "m", "v", "zone"];
const VALUES: &[&str] = &["a", "b", "ab", "1", "2", ""];

fn predicate(rng: &mut Rng, depth: u32) -> String {
    let (name, value) = (pick(rng, NAMES), pick(rng, VALUES));
    match rng.u8(..if depth == 0 { 6 } else { 8 }) {
        0 | 1 => format!("{name}=`{value}`"),
        2 | 3 => format!("{name}{}`{value}`", pick(rng, &["!=", "=~", "!~"])),
        4 => format!("{name} {} {}", pick(rng, &["=", "!=", ">", "<="]), pick(rng, &["1", "-2.5", "1s", "1B"])),
        5 => pick(rng, &["__error__=``", "k!=ip(`::1`)"]).to_owned(),
        _ => {
            format!("({} {} {})", predicate(rng, depth - 1), pick(rng, &["or", "and", ","]), predicate(rng, depth - 1))
        }
    }
}

pub fn stage(rng: &mut Rng) -> String {
    let (name, other, value) = (pick(rng, NAMES), pick(rng, NAMES), pick(rng, VALUES));
    match rng.u8(..20) {
        0 | 1 => format!(" |= `{value}`"),
        2 => format!(" {} `{value}x` or `2`", pick(rng, &["|=", "!=", "|~", "!~"])),
        3 => format!(" |> `<_>{}<_>`", pick(rng, &["a", "=", ":"])),
        4 | 5 => " | json".to_owned(),
        6 => format!(" | json | {}", predicate(rng, 1)),
        7..=9 => format!(" | logfmt {}", pick(rng, &["", "", "--strict", "--keep-empty"])),
        10 => format!(" | {} {name}=`{other}`", pick(rng, &["json", "logfmt"])),
        11 => format!(" | {}", pick(rng, &["unpack", "decolorize", "pattern `<_>=<k> <m>`", r"regexp `(?P<v>\d)`"])),
        12 => format!(" | {} {name}, {other}=`{value}`", pick(rng, &["drop", "keep"])),
        13 => format!(" | label_format {name}={other}"),
        14 => format!(" | label_format {name}=`{{{{.{other}}}}}`"),
        15 => format!(" | line_format `{name}={{{{{}}}}}`", pick(rng, &[".k", "$.m", "len .", "div 2 .v"])),
        _ => format!(" | {}", predicate(rng, 2)),
    }
}

pub fn entry(rng: &mut Rng) -> Entry {
    let (k, app, v) = (pick(rng, VALUES), pick(rng, VALUES), rng.i8(-3..9));
    let line = match rng.u8(..9) {
        0 | 1 => format!(r#"{{"k":"{k}","app":"{app}","v":{v}}}"#),
        2 => format!(r#"{{"k":"\u0061","_entry":"m={k} v={v}"}}"#),
        4 => format!(r#"{{"app":{{"extracted":"{app}"}},"\u006b":"{k}","zone ":1,"v":{v}}}"#),
        5 => format!(r#"{{"on":"v"," v" : "{v}","k":{{"":"{k}"}},"m":[1],"m":{v},"zone":{app}}}"#),
        3 => format!("k=\"{k}\" \x1b[0mzone={app} =x"),
        _ => format!("k={k} app={app} v={v}"),
    };
    Entry {
        time: Timestamp(rng.i64(-20..60) * SECOND + pick(rng, &[0, 0, 1, -1])),
        stream: labels(pick(rng, &["app=a", "app=b", "app=a zone=1", "app=b k=a"])),
        metadata: labels(pick(rng, &["", "", "m=a", "m=2 k=b", "app=1 v=2"])),
        line: line.into_bytes(),
    }
}

/// Whether it is `without`, and its labels.
pub type Grouping = (bool, Vec<&'static str>);

pub fn grouping(rng: &mut Rng) -> Grouping {
    (rng.u8(..3) == 0, (0..rng.usize(..3)).map(|_| pick(rng, NAMES)).collect())
}

pub fn grouping_text((without, names): &Grouping) -> String {
    format!("{} ({})", if *without { "without" } else { "by" }, names.join(","))
}

pub fn metric_query(rng: &mut Rng, depth: u32) -> String {
    if depth == 0 {
        let pipeline = several(rng, 2, stage) + " | drop __error__, __error_details__";
        let window = format!("[{}s] offset {}ms", rng.u8(1..30), rng.i16(-2000..2000));
        return match rng.u8(..6) {
            0 => format!("vector({})", rng.i8(..)),
            1 => format!("quantile_over_time(0.5, {{app=`a`}} | logfmt | unwrap v {window}) by (k)"),
            _ => format!("{}({{app=~`.+`}}{pipeline} {window})", pick(rng, &["count_over_time", "bytes_over_time"])),
        };
    }
    let inner = metric_query(rng, depth - 1);
    let by = grouping_text(&grouping(rng));
    let key = by.replace("without", "ignoring").replace("by", "on");
    let op = pick(rng, &["+", "-", "*", "/", "%", "^", ">", "<= bool", "!="]);
    match rng.u8(..8) {
        0 | 1 => format!("{} {by} ({inner})", pick(rng, &["sum", "min", "max", "count"])),
        2 => format!("{}(2, {inner}) {by}", pick(rng, &["topk", "bottomk"])),
        3 => format!("label_replace({inner}, `k`, `$1`, `app`, `(a)`)"),
        4 => format!("({inner}) {op} {}", rng.i8(-2..4)),
        5 => format!("({inner}) {} {key} ({})", pick(rng, &["and", "or", "unless"]), metric_query(rng, depth - 1)),
        _ => {
            let many = pick(rng, &["", "group_left (m)", "group_right ()"]);
            format!("({inner}) {op} {key} {many} ({})", metric_query(rng, depth - 1))
        }
    }
}
