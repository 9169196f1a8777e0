//! The functions of templates, and those among them that work on numbers, times and collections.
//!
//! The renderer charges for arguments and results. A function whose result can be many times its arguments burns
//! fuel for it before building it.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::RangeInclusive;

use jiff::tz::TimeZone;

use super::text::{self, Ends};
use super::value::{Value, since_epoch};
use super::{Entry, Fuel, Problem, layout, printf};
use crate::quantity::Quantity;
use crate::regex::as_text;

pub(super) type Outcome<'a> = Result<Value<'a>, Problem>;
type Run = for<'a> fn(&mut Call<'a, '_>) -> Outcome<'a>;

#[derive(Debug)]
pub(super) struct Function {
    pub name: &'static str,
    /// How many it takes.
    pub arguments: RangeInclusive<usize>,
    pub kind: Kind,
}

#[derive(Debug)]
pub(super) enum Kind {
    Plain(Run),
    /// Its first argument is compiled with the template.
    WithRegex(Run),
    /// Gives the first argument with this truth, or else the last, and evaluates no more than that.
    Until(bool),
}

/// One use of a function, with a number of arguments that it takes.
pub(super) struct Call<'a, 'c> {
    pub arguments: &'c [Value<'a>],
    pub entry: Entry<'a>,
    pub fuel: &'c mut Fuel,
}

impl<'c> Call<'_, 'c> {
    pub(super) fn bytes(&self, index: usize) -> Cow<'c, [u8]> {
        self.arguments[index].text()
    }

    pub(super) fn text(&self, index: usize) -> Cow<'c, str> {
        match self.bytes(index) {
            Cow::Borrowed(bytes) => as_text(bytes),
            Cow::Owned(bytes) => Cow::Owned(as_text(&bytes).into_owned()),
        }
    }

    pub(super) fn int(&self, index: usize) -> i64 {
        self.arguments[index].int()
    }
}

const ANY: usize = usize::MAX;

const fn plain(name: &'static str, arguments: RangeInclusive<usize>, run: Run) -> Function {
    Function { name, arguments, kind: Kind::Plain(run) }
}

pub(super) fn find(name: &str) -> Option<&'static Function> {
    FUNCTIONS.iter().find(|function| function.name == name)
}

static FUNCTIONS: &[Function] = &[
    plain("__line__", 0..=0, |call| Ok(call.entry.line.into())),
    plain("__timestamp__", 0..=0, |call| at_nanos(call.entry.timestamp.0.into())),
    // Go's own.
    Function { name: "and", arguments: 1..=ANY, kind: Kind::Until(false) },
    Function { name: "or", arguments: 1..=ANY, kind: Kind::Until(true) },
    plain("not", 1..=1, |call| Ok((!call.arguments[0].is_true()).into())),
    plain("eq", 2..=ANY, |call| compare(call, |order| order.is_some_and(Ordering::is_eq))),
    plain("ne", 2..=2, |call| compare(call, |order| order.is_none_or(Ordering::is_ne))),
    plain("lt", 2..=2, |call| compare(call, |order| order.is_some_and(Ordering::is_lt))),
    plain("le", 2..=2, |call| compare(call, |order| order.is_some_and(Ordering::is_le))),
    plain("gt", 2..=2, |call| compare(call, |order| order.is_some_and(Ordering::is_gt))),
    plain("ge", 2..=2, |call| compare(call, |order| order.is_some_and(Ordering::is_ge))),
    plain("len", 1..=1, |call| Ok(Value::Int(call.arguments[0].len().ok_or("a value has no length")? as i64))),
    plain("index", 1..=ANY, |call| call.arguments[1..].iter().try_fold(call.arguments[0].clone(), index)),
    plain("slice", 1..=3, slice),
    plain("print", 0..=ANY, |call| Ok(printf::print(call.arguments, false).into())),
    plain("println", 0..=ANY, |call| Ok(printf::print(call.arguments, true).into())),
    plain("printf", 1..=ANY, |call| printf::printf(&call.text(0), &call.arguments[1..], call.fuel).map(Value::from)),
    plain("html", 1..=1, text::html_escape),
    plain("js", 1..=1, text::js_escape),
    plain("urlquery", 1..=1, text::url_encode),
    // Text.
    plain("lower", 1..=1, text::lower),
    plain("upper", 1..=1, text::upper),
    plain("title", 1..=1, text::title),
    plain("trim", 1..=1, text::trim_space),
    plain("trimAll", 2..=2, |call| text::trim(&call.text(1), &call.text(0), Ends::Both)),
    plain("trimPrefix", 2..=2, |call| text::trim_prefix(&call.bytes(1), &call.bytes(0))),
    plain("trimSuffix", 2..=2, |call| text::trim_suffix(&call.bytes(1), &call.bytes(0))),
    plain("replace", 3..=3, |call| text::replace(call, [2, 0, 1], -1)),
    plain("repeat", 2..=2, text::repeat),
    plain("indent", 2..=2, |call| text::indent(call, "")),
    plain("nindent", 2..=2, |call| text::indent(call, "\n")),
    plain("default", 1..=2, |call| {
        Ok(call.arguments.get(1).filter(|it| it.is_true()).unwrap_or(&call.arguments[0]).clone())
    }),
    plain("trunc", 2..=2, text::truncate),
    plain("substr", 3..=3, text::substring),
    plain("alignLeft", 2..=2, |call| text::align(call, true)),
    plain("alignRight", 2..=2, |call| text::align(call, false)),
    plain("contains", 2..=2, |call| Ok(memchr::memmem::find(&call.bytes(1), &call.bytes(0)).is_some().into())),
    plain("hasPrefix", 2..=2, |call| Ok(call.bytes(1).starts_with(&call.bytes(0)).into())),
    plain("hasSuffix", 2..=2, |call| Ok(call.bytes(1).ends_with(&call.bytes(0)).into())),
    Function { name: "regexReplaceAll", arguments: 3..=3, kind: Kind::WithRegex(|call| text::rewrite(call, true)) },
    Function {
        name: "regexReplaceAllLiteral",
        arguments: 3..=3,
        kind: Kind::WithRegex(|call| text::rewrite(call, false)),
    },
    Function { name: "count", arguments: 2..=2, kind: Kind::WithRegex(text::count) },
    plain("b64enc", 1..=1, text::base64_encode),
    plain("b64dec", 1..=1, text::base64_decode),
    plain("urlencode", 1..=1, text::url_encode),
    plain("urldecode", 1..=1, text::url_decode),
    plain("fromJson", 1..=1, from_json),
    // Text, with Go's names and Go's order of arguments.
    plain("ToLower", 1..=1, text::lower),
    plain("ToUpper", 1..=1, text::upper),
    plain("Replace", 4..=4, |call| text::replace(call, [0, 1, 2], call.int(3))),
    plain("Trim", 2..=2, |call| text::trim(&call.text(0), &call.text(1), Ends::Both)),
    plain("TrimLeft", 2..=2, |call| text::trim(&call.text(0), &call.text(1), Ends::Start)),
    plain("TrimRight", 2..=2, |call| text::trim(&call.text(0), &call.text(1), Ends::End)),
    plain("TrimPrefix", 2..=2, |call| text::trim_prefix(&call.bytes(0), &call.bytes(1))),
    plain("TrimSuffix", 2..=2, |call| text::trim_suffix(&call.bytes(0), &call.bytes(1))),
    plain("TrimSpace", 1..=1, text::trim_space),
    // Numbers.
    plain("int", 1..=1, |call| Ok(call.int(0).into())),
    plain("add", 1..=ANY, |call| integers(call, |a, b| Some(a.wrapping_add(b)))),
    plain("sub", 2..=2, |call| integers(call, |a, b| Some(a.wrapping_sub(b)))),
    plain("mul", 1..=ANY, |call| integers(call, |a, b| Some(a.wrapping_mul(b)))),
    plain("div", 2..=2, |call| integers(call, |a, b| (b != 0).then(|| a.wrapping_div(b)))),
    plain("mod", 2..=2, |call| integers(call, |a, b| (b != 0).then(|| a.wrapping_rem(b)))),
    plain("max", 1..=ANY, |call| integers(call, |a, b| Some(a.max(b)))),
    plain("min", 1..=ANY, |call| integers(call, |a, b| Some(a.min(b)))),
    plain("float64", 1..=1, |call| Ok(call.arguments[0].float().into())),
    plain("addf", 1..=ANY, |call| floats(call, |a, b| Some(as_decimal(a + b)))),
    plain("subf", 1..=ANY, |call| floats(call, |a, b| Some(as_decimal(a - b)))),
    plain("mulf", 1..=ANY, |call| floats(call, |a, b| Some(as_decimal(a * b)))),
    plain("divf", 1..=ANY, |call| floats(call, |a, b| (b != 0.0).then(|| as_decimal(a / b)))),
    plain("maxf", 1..=ANY, |call| floats(call, |a, b| Some(a.max(b)))),
    plain("minf", 1..=ANY, |call| floats(call, |a, b| Some(a.min(b)))),
    plain("ceil", 1..=1, |call| Ok(call.arguments[0].float().ceil().into())),
    plain("floor", 1..=1, |call| Ok(call.arguments[0].float().floor().into())),
    plain("round", 2..=3, round),
    plain("bytes", 1..=1, |call| quantity(call, Quantity::Size)),
    plain("duration", 1..=1, |call| quantity(call, Quantity::Duration)),
    plain("duration_seconds", 1..=1, |call| quantity(call, Quantity::Duration)),
    // Times.
    plain("now", 0..=0, |_| at_nanos(jiff::Timestamp::now().as_nanosecond())),
    plain("date", 2..=2, date),
    plain("toDate", 2..=2, |call| Ok(layout::parse(&call.text(0), &call.text(1), TimeZone::UTC).into())),
    plain("toDateInZone", 3..=3, to_date_in_zone),
    plain("unixEpoch", 1..=1, |call| epoch(call, 1_000_000_000)),
    plain("unixEpochMillis", 1..=1, |call| epoch(call, 1_000_000)),
    plain("unixEpochNanos", 1..=1, |call| epoch(call, 1)),
    plain("unixToTime", 1..=1, unix_to_time),
];

/// Whether the first argument stands in this relation to any other.
fn compare<'a>(call: &Call<'a, '_>, holds: fn(Option<Ordering>) -> bool) -> Outcome<'a> {
    let first = &call.arguments[0];
    call.arguments[1..]
        .iter()
        .try_fold(false, |found, other| Ok(found || holds(first.compare(other)?)))
        .map(Value::Bool)
}

const OUT_OF_RANGE: Problem = "an index is out of range";

fn index<'a>(collection: Value<'a>, key: &Value<'a>) -> Outcome<'a> {
    let position = || usize::try_from(key.int()).map_err(|_| OUT_OF_RANGE);
    match &collection {
        Value::List(items) => items.get(position()?).cloned().ok_or(OUT_OF_RANGE),
        Value::Text(text) => text.get(position()?).map(|&byte| Value::Int(byte.into())).ok_or(OUT_OF_RANGE),
        _ => collection.member(&as_text(&key.text()), &[]),
    }
}

fn slice<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    let bound =
        |index, default| call.arguments.get(index).map_or(Some(default), |it: &Value<'_>| it.int().try_into().ok());
    let range = |length| Some(bound(1, 0)?..bound(2, length)?);
    let part = match &call.arguments[0] {
        Value::Text(text) => range(text.len()).and_then(|range| text.get(range)).map(|part| part.to_vec().into()),
        Value::List(items) => {
            range(items.len()).and_then(|range| items.get(range)).map(|part| Value::List(part.into()))
        }
        _ => return Err("slice needs a text or a list"),
    };
    part.ok_or(OUT_OF_RANGE)
}

/// Nil for what is not JSON.
fn from_json<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    /// A tree takes many times the memory of its text.
    const COST_PER_BYTE: usize = 16;
    let text = call.text(0);
    call.fuel.burn(text.len() * COST_PER_BYTE)?;
    Ok(serde_json::from_str::<serde_json::Value>(&text).map_or(Value::Nil, Value::from))
}

const BY_ZERO: Problem = "division by zero";

fn integers<'a>(call: &Call<'a, '_>, op: fn(i64, i64) -> Option<i64>) -> Outcome<'a> {
    call.arguments[1..].iter().map(Value::int).try_fold(call.int(0), op).map(Value::Int).ok_or(BY_ZERO)
}

fn floats<'a>(call: &Call<'a, '_>, op: fn(f64, f64) -> Option<f64>) -> Outcome<'a> {
    call.arguments[1..]
        .iter()
        .map(Value::float)
        .try_fold(call.arguments[0].float(), op)
        .map(Value::Float)
        .ok_or(BY_ZERO)
}

/// Removes the noise of binary arithmetic from a result that is all but a short decimal, so that 0.1 + 0.2 is 0.3.
fn as_decimal(number: f64) -> f64 {
    let rounded = format!("{number:.14e}");
    if number.fract() != 0.0 && rounded.contains("000e") { rounded.parse().unwrap_or(number) } else { number }
}

/// To a number of digits. The third argument is the fraction from which it rounds away from zero.
fn round<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    let scale = 10_f64.powf(call.int(1) as f64);
    let scaled = call.arguments[0].float() * scale;
    let away = scaled.fract().abs() >= call.arguments.get(2).map_or(0.5, Value::float);
    Ok(((if away { scaled.abs().ceil().copysign(scaled) } else { scaled.trunc() }) / scale).into())
}

fn quantity<'a>(call: &Call<'a, '_>, quantity: Quantity) -> Outcome<'a> {
    quantity.read(&call.text(0)).map(Value::Float).ok_or(quantity.complaint())
}

fn at_nanos<'a>(nanos: i128) -> Outcome<'a> {
    Ok(jiff::Timestamp::from_nanosecond(nanos)
        .map_err(|_| "a time is out of range")?
        .to_zoned_datetime(TimeZone::UTC)
        .into())
}

fn date<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    Ok(layout::format(&call.text(0), &call.arguments[1].time()?.with_time_zone(TimeZone::UTC)).into())
}

/// An unknown zone counts as UTC.
fn to_date_in_zone<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    let zone = jiff::tz::db().get(&call.text(1)).unwrap_or(TimeZone::UTC);
    Ok(layout::parse(&call.text(0), &call.text(2), zone).into())
}

fn epoch<'a>(call: &Call<'a, '_>, unit_nanos: i128) -> Outcome<'a> {
    Ok(since_epoch(&call.arguments[0].time()?, unit_nanos).to_string().into())
}

/// The number of digits gives the unit.
fn unix_to_time<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    let text = call.text(0);
    let (count, unit_nanos): (i128, i128) = match (text.parse(), text.len()) {
        (Ok(days), 5) => (days, 86_400_000_000_000),
        (Ok(count), digits @ (10 | 13 | 16 | 19)) => (count, 10_i128.pow(19 - digits as u32)),
        _ => return Err("a Unix time needs 5, 10, 13, 16 or 19 digits"),
    };
    at_nanos(count * unit_nanos)
}
