//! Go's `print`, `println` and `printf`. As in Go, a verb that does not fit its value says so in the output.

use super::value::Value;
use super::{Fuel, Problem};
use crate::quantity::split_while;
use crate::regex::as_text;
use crate::syntax::Quoted;

/// No float has more significant decimal places.
const MAX_FLOAT_PRECISION: usize = 1074;

pub(super) fn print(values: &[Value<'_>], as_line: bool) -> Vec<u8> {
    let mut out = Vec::new();
    for (index, value) in values.iter().enumerate() {
        let is_text = |value: &Value<'_>| matches!(value, Value::Text(_));
        if index > 0 && (as_line || !(is_text(value) || is_text(&values[index - 1]))) {
            out.push(b' ');
        }
        value.print(&mut out);
    }
    out.extend(as_line.then_some(b'\n'));
    out
}

/// What stands between `%` and the end of its verb.
struct Directive<'a> {
    flags: &'a str,
    width: usize,
    precision: Option<usize>,
    verb: char,
}

impl<'a> Directive<'a> {
    fn read(text: &'a str) -> Option<(Self, &'a str)> {
        let number = |text: &'a str| {
            let (digits, rest) = split_while(text, |c| c.is_ascii_digit());
            (if digits.is_empty() { 0 } else { digits.parse().unwrap_or(usize::MAX) }, rest)
        };
        let (flags, rest) = split_while(text, |c| "+-# 0".contains(c));
        let (width, rest) = number(rest);
        let precise = rest.strip_prefix('.').map(number);
        let mut chars = precise.map_or(rest, |(_, rest)| rest).chars();
        Some((Self { flags, width, precision: precise.map(|(digits, _)| digits), verb: chars.next()? }, chars.as_str()))
    }

    fn apply(&self, value: &Value<'_>) -> String {
        let cut = |text: &[u8]| as_text(text).chars().take(self.precision.unwrap_or(usize::MAX)).collect::<String>();
        let text = match (self.verb, value) {
            ('d' | 'v' | 'b' | 'o' | 'x' | 'X', Value::Int(number)) => return self.signed(&self.integer(*number)),
            ('e' | 'E' | 'f' | 'F' | 'g' | 'G' | 'v', Value::Float(number)) => {
                return self.signed(&float(*number, self.verb, self.precision));
            }
            ('c', Value::Int(code)) => {
                u32::try_from(*code).ok().and_then(char::from_u32).unwrap_or(char::REPLACEMENT_CHARACTER).to_string()
            }
            ('q', Value::Text(text)) => Quoted(cut(text)).to_string(),
            ('x', Value::Text(text)) => text.iter().map(|byte| format!("{byte:02x}")).collect(),
            ('X', Value::Text(text)) => text.iter().map(|byte| format!("{byte:02X}")).collect(),
            ('v', Value::Nil) => "<nil>".to_owned(),
            ('v', _) | ('t', Value::Bool(_)) => cut(&value.text()),
            ('s', Value::Text(_) | Value::Time(_) | Value::List(_) | Value::Map(_) | Value::Labels(_)) => {
                cut(&value.text())
            }
            (verb, _) => return format!("%!{verb}({})", typed(value)),
        };
        self.padded("", &text)
    }

    fn integer(&self, number: i64) -> String {
        let magnitude = number.unsigned_abs();
        let (prefix, digits) = match self.verb {
            'b' => ("0b", format!("{magnitude:b}")),
            'o' => ("0", format!("{magnitude:o}")),
            'x' => ("0x", format!("{magnitude:x}")),
            'X' => ("0X", format!("{magnitude:X}")),
            _ => ("", magnitude.to_string()),
        };
        let zeros = "0".repeat(self.precision.unwrap_or(0).saturating_sub(digits.len()));
        [if number < 0 { "-" } else { "" }, if self.flags.contains('#') { prefix } else { "" }, &zeros, &digits]
            .concat()
    }

    fn signed(&self, number: &str) -> String {
        if number.starts_with(['-', '+']) {
            return self.padded(&number[..1], &number[1..]);
        }
        self.padded(["+", " "].into_iter().find(|sign| self.flags.contains(sign)).unwrap_or(""), number)
    }

    fn padded(&self, sign: &str, text: &str) -> String {
        let missing = self.width.saturating_sub(sign.len() + text.chars().count());
        if self.flags.contains('-') {
            [sign, text, &" ".repeat(missing)].concat()
        } else if self.flags.contains('0') {
            [sign, &"0".repeat(missing), text].concat()
        } else {
            [&" ".repeat(missing), sign, text].concat()
        }
    }
}

fn typed(value: &Value<'_>) -> String {
    let kind = match value {
        Value::Nil | Value::Regex(_) => return "<nil>".to_owned(),
        Value::Bool(_) => "bool",
        Value::Int(_) => "int",
        Value::Float(_) => "float64",
        Value::Text(_) => "string",
        Value::Time(_) => "time",
        Value::List(_) => "list",
        Value::Map(_) | Value::Labels(_) => "map",
    };
    format!("{kind}={}", as_text(&value.text()))
}

pub(super) fn printf(mut format: &str, values: &[Value<'_>], fuel: &mut Fuel) -> Result<String, Problem> {
    let mut out = String::new();
    let mut values = values.iter();
    while let Some((literal, rest)) = format.split_once('%') {
        out.push_str(literal);
        let Some((directive, rest)) = Directive::read(rest) else {
            format = "%!(NOVERB)";
            break;
        };
        format = rest;
        fuel.burn(directive.width.max(directive.precision.unwrap_or(0)))?;
        out.push_str(&match directive.verb {
            '%' => "%".to_owned(),
            verb => values.next().map_or_else(|| format!("%!{verb}(MISSING)"), |value| directive.apply(value)),
        });
    }
    out.push_str(format);
    if values.len() > 0 {
        out.push_str(&format!("%!(EXTRA {})", values.map(typed).collect::<Vec<_>>().join(", ")));
    }
    Ok(out)
}

/// The verbs `e`, `f` and `g`, in either letter case. Any other counts as `g`.
pub(super) fn float(number: f64, verb: char, precision: Option<usize>) -> String {
    if !number.is_finite() {
        return (if number.is_nan() {
            "NaN"
        } else if number > 0.0 {
            "+Inf"
        } else {
            "-Inf"
        })
        .to_owned();
    }
    let precision = precision.map(|digits| digits.min(MAX_FLOAT_PRECISION));
    let places = precision.unwrap_or(6);
    let scientific = match verb.to_ascii_lowercase() {
        'f' => return format!("{number:.places$}"),
        'e' => format!("{number:.places$e}"),
        _ => {
            let rounded = precision.and_then(|digits| format!("{number:.*e}", digits.max(1) - 1).parse().ok());
            let number: f64 = rounded.filter(|rounded: &f64| rounded.is_finite()).unwrap_or(number);
            if number == 0.0 || (1e-4..10_f64.powi(places.max(1) as i32)).contains(&number.abs()) {
                return number.to_string();
            }
            format!("{number:e}")
        }
    };
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let letter = if verb.is_ascii_uppercase() { 'E' } else { 'e' };
    format!("{mantissa}{letter}{:+03}", exponent.parse::<i32>().unwrap_or(0))
}
