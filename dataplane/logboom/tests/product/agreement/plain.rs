//! LogQL in the plainest way, with no code of the product: queries are trees, and each point looks at every entry.
//!
//! It knows only the lines that the generator writes: JSON without spaces, and logfmt without quotes.

use std::collections::BTreeMap;
use std::fmt;

use regex::Regex;
use serde_json::Value;

use crate::http::SECOND;

pub type Labels = BTreeMap<String, String>;
pub type Vector = BTreeMap<Labels, f64>;

const ERROR: &str = "__error__";

/// An entry, with its stream's labels and its metadata.
#[derive(Debug, Clone)]
pub struct Entry {
    pub time: i64,
    pub stream: Labels,
    pub metadata: Labels,
    pub line: String,
}

/// A label, one of `= != =~ !~`, and a value.
#[derive(Clone, Copy)]
pub struct Matcher(pub &'static str, pub &'static str, pub &'static str);

pub enum Stage {
    /// One of `|= != |~ !~`, and its alternatives.
    Line(&'static str, Vec<&'static str>),
    Json,
    Logfmt,
    /// Passes if either does.
    Text(Matcher, Matcher),
    Number(&'static str, &'static str, f64),
    LineFormat(&'static str),
    Rename(&'static str, &'static str),
    Drop(&'static str),
    Keep(&'static str, &'static str),
}

pub struct Log {
    pub selector: Vec<Matcher>,
    pub stages: Vec<Stage>,
}

/// Whether it is `without`, and its labels.
pub struct Grouping(pub bool, pub Vec<&'static str>);

pub enum Metric {
    /// The range and the offset are in seconds. Functions of values unwrap `v`.
    Range {
        function: &'static str,
        log: Log,
        range: i64,
        offset: i64,
    },
    Aggregate(&'static str, Grouping, Box<Metric>),
    WithNumber(Box<Metric>, &'static str, f64),
    Binary(Box<Metric>, &'static str, Box<Metric>),
}

impl Matcher {
    pub fn passes(self, labels: &Labels) -> bool {
        let Self(name, op, wanted) = self;
        let value = labels.get(name).map_or("", String::as_str);
        let found = if op.ends_with('~') { is_match(&format!("^(?:{wanted})$"), value) } else { value == wanted };
        found != op.starts_with('!')
    }
}

fn is_match(pattern: &str, text: &str) -> bool {
    thread_local!(static COMPILED: std::cell::RefCell<BTreeMap<String, Regex>> = const { std::cell::RefCell::new(BTreeMap::new()) });
    COMPILED
        .with_borrow_mut(|all| all.entry(pattern.into()).or_insert_with(|| Regex::new(pattern).unwrap()).is_match(text))
}

fn flatten(name: &str, value: &Value) -> Vec<(String, String)> {
    let join = |key: &str| if name.is_empty() { key.to_owned() } else { format!("{name}_{key}") };
    match value {
        Value::Object(fields) => fields.iter().flat_map(|(key, value)| flatten(&join(key), value)).collect(),
        Value::Array(_) | Value::Null => Vec::new(),
        Value::String(text) => vec![(name.into(), text.clone())],
        other => vec![(name.into(), other.to_string())],
    }
}

/// `None` where a comparison does not hold.
fn apply(op: &str, left: f64, right: f64) -> Option<f64> {
    match op {
        "+" => Some(left + right),
        "*" => Some(left * right),
        "/" => Some(if right == 0.0 { f64::NAN } else { left / right }),
        ">" => (left > right).then_some(left),
        "<=" => (left <= right).then_some(left),
        "!=" => (left != right).then_some(left),
        other => panic!("{other} is no operator"),
    }
}

fn statistic(name: &str, mut values: Vec<f64>) -> f64 {
    let (count, sum) = (values.len() as f64, values.iter().sum::<f64>());
    values.sort_by(f64::total_cmp);
    match name.trim_end_matches("_over_time") {
        "count" => count,
        "sum" | "bytes" => sum,
        "avg" => sum / count,
        "min" => values[0],
        "max" => values[values.len() - 1],
        "stdvar" => values.iter().map(|value| (value - sum / count).powi(2)).sum::<f64>() / count,
        "quantile" => (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0,
        other => panic!("{other} is no statistic"),
    }
}

impl Log {
    /// The labels and the line after the pipeline, if the entry passes.
    pub fn run(&self, entry: &Entry) -> Option<(Labels, String)> {
        self.selector.iter().all(|matcher| matcher.passes(&entry.stream)).then_some(())?;
        let given: Labels = entry.stream.clone().into_iter().chain(entry.metadata.clone()).collect();
        let (mut labels, mut line) = (given.clone(), entry.line.clone());
        let extract = |labels: &mut Labels, pairs: Vec<(String, String)>| {
            for (name, value) in pairs {
                labels.entry(if given.contains_key(&name) { name + "_extracted" } else { name }).or_insert(value);
            }
        };
        for stage in &self.stages {
            match *stage {
                Stage::Line(op, ref terms) => {
                    let found =
                        |term: &&str| if op.ends_with('~') { is_match(term, &line) } else { line.contains(term) };
                    (terms.iter().any(found) != op.starts_with('!')).then_some(())?;
                }
                Stage::Json => match serde_json::from_str(&line) {
                    Ok(object @ Value::Object(_)) => extract(&mut labels, flatten("", &object)),
                    _ => _ = labels.insert(ERROR.into(), "JSONParserErr".into()),
                },
                Stage::Logfmt => {
                    let pairs =
                        line.split(' ').filter_map(|pair| pair.split_once('=')).filter(|(_, value)| !value.is_empty());
                    extract(&mut labels, pairs.map(|(name, value)| (name.into(), value.into())).collect());
                }
                Stage::Text(either, or) => (either.passes(&labels) || or.passes(&labels)).then_some(())?,
                Stage::Number(name, op, bound) => match labels.get(name)?.parse() {
                    Ok(value) => _ = apply(op, value, bound)?,
                    Err(_) => _ = labels.entry(ERROR.into()).or_insert("LabelFilterErr".into()),
                },
                Stage::LineFormat(name) => line = format!("{}:{line}", labels.get(name).map_or("", String::as_str)),
                Stage::Rename(new, old) => _ = labels.remove(old).map(|value| labels.insert(new.into(), value)),
                Stage::Drop(name) => _ = labels.remove(name),
                Stage::Keep(one, other) => labels.retain(|name, _| [one, other, ERROR].contains(&&**name)),
            }
        }
        Some((labels, line))
    }
}

fn unwraps(function: &str) -> bool {
    !matches!(function, "count_over_time" | "bytes_over_time" | "rate")
}

impl Metric {
    /// The vector at each of `times`.
    pub fn at(&self, entries: &[Entry], times: &[i64]) -> Vec<Vector> {
        let reduce = |name: &str, samples: &mut dyn Iterator<Item = (Labels, f64)>| -> Vector {
            let mut groups = BTreeMap::<_, Vec<_>>::new();
            samples.for_each(|(labels, value)| groups.entry(labels).or_default().push(value));
            groups.into_iter().map(|(labels, values)| (labels, statistic(name, values))).collect()
        };
        match self {
            Self::Range { function, log, range, offset } => {
                let sample = |entry: &Entry| {
                    let (mut labels, line) = log.run(entry)?;
                    labels.retain(|_, value| !value.is_empty());
                    let value = match *function {
                        "bytes_over_time" => line.len() as f64,
                        "rate" | "count_over_time" => 1.0,
                        _ => labels.remove("v")?.parse().ok()?,
                    };
                    (!labels.contains_key(ERROR)).then_some((entry.time + offset * SECOND, labels, value))
                };
                let samples: Vec<_> = entries.iter().filter_map(sample).collect();
                let (name, divisor) = if *function == "rate" { ("sum", *range as f64) } else { (*function, 1.0) };
                let window = |time: &i64| {
                    let inside = samples.iter().filter(|(at, ..)| time - range * SECOND < *at && at <= time);
                    let vector = reduce(name, &mut inside.map(|(_, labels, value)| (labels.clone(), *value)));
                    vector.into_iter().map(|(labels, value)| (labels, value / divisor)).collect()
                };
                times.iter().map(window).collect()
            }
            Self::Aggregate(name, Grouping(without, names), inner) => {
                let group = |(mut labels, value): (Labels, f64)| {
                    labels.retain(|name, _| names.contains(&&**name) != *without);
                    (labels, value)
                };
                inner.at(entries, times).into_iter().map(|all| reduce(name, &mut all.into_iter().map(group))).collect()
            }
            Self::WithNumber(inner, op, number) => {
                let point = |(labels, value)| Some((labels, apply(op, value, *number)?));
                inner.at(entries, times).into_iter().map(|all| all.into_iter().filter_map(point).collect()).collect()
            }
            Self::Binary(left, op, right) => {
                let join = |(left, right): (Vector, Vector)| match *op {
                    "or" => right.into_iter().chain(left).collect(),
                    "and" | "unless" => {
                        left.into_iter().filter(|(it, _)| right.contains_key(it) == (*op == "and")).collect()
                    }
                    _ => left
                        .into_iter()
                        .filter_map(|(it, value)| apply(op, value, *right.get(&it)?).map(|value| (it, value)))
                        .collect(),
                };
                left.at(entries, times).into_iter().zip(right.at(entries, times)).map(join).collect()
            }
        }
    }
}

impl fmt::Display for Matcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}`{}`", self.0, self.1, self.2)
    }
}

/// The wording of errors is dropped, since only the product has one.
impl fmt::Display for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{{{}}}", self.selector.iter().map(Matcher::to_string).collect::<Vec<_>>().join(","))?;
        for (at, stage) in self.stages.iter().enumerate() {
            // After a name, `!=` would compare that label.
            if matches!(self.stages[..=at], [.., Stage::Drop(_) | Stage::Keep(..), Stage::Line(..)]) {
                f.write_str(" |= ``")?;
            }
            match stage {
                Stage::Line(op, terms) => write!(f, " {op} `{}`", terms.join("` or `")),
                Stage::Json => write!(f, " | json"),
                Stage::Logfmt => write!(f, " | logfmt"),
                Stage::Text(either, or) if either.to_string() == or.to_string() => write!(f, " | {either}"),
                Stage::Text(either, or) => write!(f, " | {either} or {or}"),
                Stage::Number(name, op, bound) => write!(f, " | {name} {op} {bound}"),
                Stage::LineFormat(name) => write!(f, " | line_format `{{{{.{name}}}}}:{{{{__line__}}}}`"),
                Stage::Rename(new, old) => write!(f, " | label_format {new}={old}"),
                Stage::Drop(name) => write!(f, " | drop {name}"),
                Stage::Keep(one, other) => write!(f, " | keep {one}, {other}"),
            }?;
        }
        if self.may_fail() { f.write_str(" | drop __error_details__") } else { Ok(()) }
    }
}

impl Log {
    fn may_fail(&self) -> bool {
        self.stages.iter().any(|stage| matches!(stage, Stage::Json | Stage::Number(..)))
    }
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Range { function, log, range, offset } => {
                let median = if *function == "quantile_over_time" { "0.5, " } else { "" };
                let unwrap = if unwraps(function) { " | unwrap v" } else { "" };
                let sound = if unwraps(function) || log.may_fail() { " | __error__=``" } else { "" };
                write!(f, "{function}({median}{log}{unwrap}{sound} [{range}s] offset {offset}s)")
            }
            Self::Aggregate(name, Grouping(without, names), inner) => {
                write!(f, "{name} {} ({}) ({inner})", if *without { "without" } else { "by" }, names.join(","))
            }
            Self::WithNumber(inner, op, number) => write!(f, "({inner}) {op} {number}"),
            Self::Binary(left, op, right) => write!(f, "({left}) {op} ({right})"),
        }
    }
}
