//! The template functions that work on text.

use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};

use super::functions::{Call, Outcome};
use super::value::Value;
use super::{Fuel, Problem};
use crate::regex::{Regex, expand};

pub(super) fn lower<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    Ok(call.text(0).to_lowercase().into())
}

pub(super) fn upper<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    Ok(call.text(0).to_uppercase().into())
}

pub(super) fn title<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    let (mut titled, mut in_word) = (String::new(), false);
    for c in call.text(0).chars() {
        if in_word {
            titled.push(c)
        } else {
            titled.extend(c.to_uppercase())
        }
        in_word = c.is_alphanumeric() || c == '_';
    }
    Ok(titled.into())
}

pub(super) fn trim_space<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    Ok(call.text(0).trim().to_owned().into())
}

pub(super) enum Ends {
    Start,
    End,
    Both,
}

pub(super) fn trim<'a>(text: &str, chars: &str, ends: Ends) -> Outcome<'a> {
    let chars: BTreeSet<char> = chars.chars().collect();
    let unwanted = |c| chars.contains(&c);
    let trimmed = match ends {
        Ends::Start => text.trim_start_matches(unwanted),
        Ends::End => text.trim_end_matches(unwanted),
        Ends::Both => text.trim_matches(unwanted),
    };
    Ok(trimmed.to_owned().into())
}

pub(super) fn trim_prefix<'a>(text: &[u8], prefix: &[u8]) -> Outcome<'a> {
    Ok(text.strip_prefix(prefix).unwrap_or(text).to_vec().into())
}

pub(super) fn trim_suffix<'a>(text: &[u8], suffix: &[u8]) -> Outcome<'a> {
    Ok(text.strip_suffix(suffix).unwrap_or(text).to_vec().into())
}

fn replaced(text: &str, old: &str, new: &str, most: usize, fuel: &mut Fuel) -> Result<String, Problem> {
    fuel.burn(text.matches(old).take(most).count().saturating_mul(new.len()))?;
    Ok(text.replacen(old, new, most))
}

/// `positions` are those of the text, the old part and the new one. A negative `most` means all.
pub(super) fn replace<'a>(call: &mut Call<'a, '_>, positions: [usize; 3], most: i64) -> Outcome<'a> {
    let [text, old, new] = positions.map(|index| call.text(index));
    replaced(&text, &old, &new, most.try_into().unwrap_or(usize::MAX), call.fuel).map(Value::from)
}

fn first_as_count(call: &Call<'_, '_>) -> Result<usize, Problem> {
    call.int(0).try_into().map_err(|_| "a count is negative")
}

pub(super) fn repeat<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    let (count, text) = (first_as_count(call)?, call.bytes(1));
    call.fuel.burn(count.saturating_mul(text.len()))?;
    Ok(text.repeat(count).into())
}

fn spaces(count: usize, fuel: &mut Fuel) -> Result<String, Problem> {
    fuel.burn(count).map(|()| " ".repeat(count))
}

pub(super) fn indent<'a>(call: &mut Call<'a, '_>, prefix: &str) -> Outcome<'a> {
    let margin = spaces(first_as_count(call)?, call.fuel)?;
    let lines = replaced(&call.text(1), "\n", &format!("\n{margin}"), usize::MAX, call.fuel)?;
    Ok([prefix, &margin, &lines].concat().into())
}

/// By bytes. A negative length keeps the end.
pub(super) fn truncate<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    let (length, text) = (call.int(0), call.bytes(1));
    let kept = length.unsigned_abs().min(text.len() as u64) as usize;
    Ok((if length < 0 { &text[text.len() - kept..] } else { &text[..kept] }).to_vec().into())
}

/// By bytes. A negative bound means that end of the text.
pub(super) fn substring<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    let text = call.bytes(2);
    let end = usize::try_from(call.int(1)).map_or(text.len(), |end| end.min(text.len()));
    let start = usize::try_from(call.int(0)).map_or(0, |start| start.min(end));
    Ok(text[start..end].to_vec().into())
}

/// Pads or cuts to a number of characters. A negative number changes nothing.
pub(super) fn align<'a>(call: &mut Call<'a, '_>, left: bool) -> Outcome<'a> {
    let text = call.text(1);
    let length = text.chars().count();
    let width = first_as_count(call).unwrap_or(length);
    let padding = spaces(width.saturating_sub(length), call.fuel)?;
    let aligned: String = if left {
        text.chars().take(width).chain(padding.chars()).collect()
    } else {
        padding.chars().chain(text.chars().skip(length.saturating_sub(width))).collect()
    };
    Ok(aligned.into())
}

fn regex<'a>(call: &Call<'a, '_>) -> Result<&'a Regex, Problem> {
    if let Value::Regex(regex) = call.arguments[0] { Ok(regex) } else { Err("a value is not a regex") }
}

pub(super) fn count<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    let text = call.text(1);
    let mut matches = regex(call)?.compiled.find_iter(&*text).filter(|found| text.is_char_boundary(found.start()));
    matches.try_fold(0, |count, _| call.fuel.burn(Fuel::STEP).map(|()| count + 1)).map(Value::Int)
}

/// Replaces every match, with `$1` and the like filled in if `expands`.
pub(super) fn rewrite<'a>(call: &mut Call<'a, '_>, expands: bool) -> Outcome<'a> {
    let (text, replacement) = (call.text(1), call.bytes(2));
    let (mut out, mut copied) = (Vec::new(), 0);
    for captures in regex(call)?.compiled.captures_iter(&*text) {
        // An empty match can lie inside a character.
        let Some(found) = captures.get_match().filter(|found| text.is_char_boundary(found.start())) else { continue };
        out.extend_from_slice(&text.as_bytes()[copied..found.start()]);
        let before = out.len();
        if expands {
            expand(&captures, text.as_bytes(), &replacement, &mut out, before + call.fuel.0);
        } else {
            out.extend_from_slice(&replacement);
        }
        call.fuel.burn(Fuel::STEP + replacement.len().max(out.len() - before))?;
        copied = found.end();
    }
    out.extend_from_slice(&text.as_bytes()[copied..]);
    Ok(out.into())
}

pub(super) fn base64_encode<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    Ok(STANDARD.encode(call.bytes(0)).into())
}

pub(super) fn base64_decode<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    STANDARD.decode(call.bytes(0)).map(Value::from).map_err(|_| "a text is not base64")
}

pub(super) fn html_escape<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    escape(call, |c| match c {
        '<' => Some("&lt;".into()),
        '>' => Some("&gt;".into()),
        '&' => Some("&amp;".into()),
        '"' | '\'' => Some(format!("&#{};", u32::from(c))),
        '\0' => Some(char::REPLACEMENT_CHARACTER.into()),
        _ => None,
    })
}

pub(super) fn js_escape<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    escape(call, |c| match c {
        '\\' | '\'' | '"' => Some(format!("\\{c}")),
        _ if c.is_control() || "<>&=\u{2028}\u{2029}".contains(c) => Some(format!("\\u{:04X}", u32::from(c))),
        _ => None,
    })
}

fn escape<'a>(call: &mut Call<'a, '_>, escaped: fn(char) -> Option<String>) -> Outcome<'a> {
    let mut out = String::new();
    for c in call.text(0).chars() {
        match escaped(c) {
            Some(text) => call.fuel.burn(text.len()).map(|()| out += &text)?,
            None => out.push(c),
        }
    }
    Ok(out.into())
}

pub(super) fn url_encode<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b' ');
    Ok(percent_encode(&call.bytes(0), ESCAPED).to_string().replace(' ', "+").into())
}

pub(super) fn url_decode<'a>(call: &mut Call<'a, '_>) -> Outcome<'a> {
    let spaced: Vec<u8> = call.bytes(0).iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    Ok(percent_decode(&spaced).collect::<Vec<u8>>().into())
}
