//! The parser's tokens. Each method takes a token and the space after it, or takes nothing.

use super::{ParseError, Parsed, Parser, Quoted, Spelled, unquote};
use crate::quantity::split_while;
use crate::regex::RegexBudget;

/// How much of an unexpected token an error shows.
const EXCERPT_CHARS: usize = 32;

fn is_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

impl<'a> Parser<'a> {
    pub(super) fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    pub(super) fn advance(&mut self, bytes: usize) {
        let mut rest = self.rest()[bytes..].trim_start();
        while rest.starts_with('#') {
            rest = split_while(rest, |c| c != '\n').1.trim_start();
        }
        self.at = self.text.len() - rest.len();
    }

    /// Runs `probe` and puts back what it took.
    pub(super) fn look_ahead<T>(&mut self, probe: impl FnOnce(&mut Self) -> T) -> T {
        let at = self.at;
        let found = probe(self);
        self.at = at;
        found
    }

    /// Whether a symbol is next, or a whole word in any letter case.
    pub(super) fn sees(&self, token: &str) -> bool {
        self.rest().split_at_checked(token.len()).is_some_and(|(head, tail)| {
            head.eq_ignore_ascii_case(token) && !(token.ends_with(is_word) && tail.starts_with(is_word))
        })
    }

    pub(super) fn eat(&mut self, token: &str) -> bool {
        let seen = self.sees(token);
        if seen {
            self.advance(token.len());
        }
        seen
    }

    pub(super) fn eat_any<T: Spelled>(&mut self) -> Option<T> {
        T::ALL.iter().find(|(token, _)| self.eat(token)).map(|(_, value)| *value)
    }

    /// Takes `name` if a parenthesis follows it.
    pub(super) fn eat_function(&mut self, name: &str) -> bool {
        self.look_ahead(|parser| parser.eat(name) && parser.sees("(")) && self.eat(name)
    }

    pub(super) fn expect(&mut self, token: &str) -> Parsed<()> {
        if self.eat(token) { Ok(()) } else { Err(self.expected(&format!("\"{token}\""))) }
    }

    pub(super) fn expected(&self, what: &str) -> ParseError {
        let rest = self.rest();
        let found = match rest.chars().next() {
            None => "the end of the query".to_owned(),
            Some('"' | '`') => "a string".to_owned(),
            Some(first) if is_word(first) => {
                Quoted(rest.chars().take_while(|&c| is_word(c)).take(EXCERPT_CHARS).collect::<String>()).to_string()
            }
            Some(first) => Quoted(first.to_string()).to_string(),
        };
        self.error_at(self.at, format!("expected {what}, found {found}"))
    }

    pub(super) fn sees_name(&self) -> bool {
        self.rest().starts_with(|c: char| is_word(c) && !c.is_ascii_digit())
    }

    pub(super) fn name(&mut self) -> Parsed<String> {
        if !self.sees_name() {
            return Err(self.expected("a label name"));
        }
        let (name, _) = split_while(self.rest(), is_word);
        self.advance(name.len());
        Ok(name.to_owned())
    }

    pub(super) fn sees_string(&self) -> bool {
        self.rest().starts_with(['"', '`'])
    }

    /// A string, which escapes can fill with any bytes.
    pub(super) fn bytes(&mut self) -> Parsed<Vec<u8>> {
        if !self.sees_string() {
            return Err(self.expected("a string in double quotes or backticks"));
        }
        let (value, length) =
            unquote(self.rest().as_bytes()).map_err(|(offset, problem)| self.error_at(self.at + offset, problem))?;
        self.advance(length);
        Ok(value)
    }

    pub(super) fn string(&mut self) -> Parsed<String> {
        let start = self.at;
        String::from_utf8(self.bytes()?).map_err(|_| self.error_at(start, "the string is not valid UTF-8"))
    }

    /// A string in a language of its own. What `compile` refuses is reported at the string.
    pub(super) fn compiled<T>(
        &mut self,
        compile: impl FnOnce(String, &mut RegexBudget) -> Result<T, String>,
    ) -> Parsed<T> {
        let start = self.at;
        compile(self.string()?, &mut self.regexes).map_err(|problem| self.error_at(start, problem))
    }

    pub(super) fn sees_number(&self) -> bool {
        self.rest().starts_with(|c: char| c.is_ascii_digit() || matches!(c, '.' | '+' | '-'))
    }

    /// A number with its sign and its units, as `read` understands it.
    pub(super) fn quantity<T>(&mut self, what: &str, read: impl FnOnce(&str) -> Option<T>) -> Parsed<T> {
        let start = self.at;
        let sign = if !self.eat("+") && self.eat("-") { "-" } else { "" };
        let mut previous = ' ';
        let ends = |c: char| {
            let exponent_sign = matches!((std::mem::replace(&mut previous, c), c), ('e' | 'E', '+' | '-'));
            !(c.is_alphanumeric() || c == '.' || exponent_sign)
        };
        let token = self.rest().split(ends).next().unwrap_or_default();
        let numeric = token.starts_with(|c: char| c.is_ascii_digit() || c == '.');
        let Some(value) = numeric.then(|| read(&format!("{sign}{token}"))).flatten() else {
            self.at = start;
            return Err(self.expected(what));
        };
        self.advance(token.len());
        Ok(value)
    }

    pub(super) fn number(&mut self) -> Parsed<f64> {
        self.quantity("a number", finite_number)
    }
}

pub(super) fn finite_number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}
