//! Rewrites an RE2 pattern in the dialect of `regex-syntax`.
//!
//! In RE2, `\d`, `\w`, `\s` and `\b` are ASCII; `\Q…\E` quotes; octal escapes exist; a `{` that starts no repetition
//! and any escaped punctuation are literals; and classes neither nest nor have set operators.

use crate::quantity::split_while;

const MAX_REPEAT: u32 = 1000;
/// A range of more characters than this is a wide class.
const WIDE_RANGE: u32 = 1024;

#[derive(Default)]
pub(super) struct Translation {
    pub pattern: String,
    pub wide_classes: usize,
}

type Problem = &'static str;

/// What an escape or a member of a class stands for.
enum Atom {
    Char(char),
    /// In a form that is valid both inside and outside brackets.
    Class(String),
}

pub(super) fn translate(pattern: &str) -> Result<Translation, Problem> {
    let mut translator = Translator { rest: pattern, out: Translation::default() };
    while let Some(c) = translator.next() {
        match c {
            '\\' => translator.escape()?,
            '[' => translator.class()?,
            '{' => translator.brace()?,
            '(' => translator.group()?,
            _ => translator.out.pattern.push(c),
        }
    }
    Ok(translator.out)
}

struct Translator<'a> {
    rest: &'a str,
    out: Translation,
}

impl<'a> Translator<'a> {
    fn next(&mut self) -> Option<char> {
        let c = self.rest.chars().next()?;
        self.rest = &self.rest[c.len_utf8()..];
        Some(c)
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    /// Takes the text before `end`, and `end`.
    fn until(&mut self, end: &str) -> Option<&'a str> {
        let (inside, rest) = self.rest.split_once(end)?;
        self.rest = rest;
        Some(inside)
    }

    fn push(&mut self, atom: Atom) {
        match atom {
            Atom::Char(c) => regex_syntax::escape_into(c.encode_utf8(&mut [0; 4]), &mut self.out.pattern),
            Atom::Class(class) => self.out.pattern.push_str(&class),
        }
    }

    fn group(&mut self) -> Result<(), Problem> {
        self.out.pattern.push('(');
        let Some(rest) = self.rest.strip_prefix('?') else { return Ok(()) };
        if split_while(rest, |c| c.is_ascii_alphabetic() || c == '-').0.contains(['x', 'u', 'R']) {
            return Err("the only flags are i, m, s and U");
        }
        Ok(())
    }

    fn brace(&mut self) -> Result<(), Problem> {
        let (counts, rest) = split_while(self.rest, |c| c.is_ascii_digit() || c == ',');
        let (min, max) = counts.split_once(',').unwrap_or((counts, ""));
        if min.is_empty() || max.contains(',') || !rest.starts_with('}') {
            self.push(Atom::Char('{'));
        } else if [min, max].iter().all(|count| count.is_empty() || count.parse().is_ok_and(|n: u32| n <= MAX_REPEAT)) {
            self.out.pattern.push('{');
        } else {
            return Err("a repetition count is above 1000");
        }
        Ok(())
    }

    fn escape(&mut self) -> Result<(), Problem> {
        for (letter, assertion) in [("b", r"(?-u:\b)"), ("B", r"(?-u:\B)"), ("A", r"\A"), ("z", r"\z")] {
            if self.eat(letter) {
                self.out.pattern.push_str(assertion);
                return Ok(());
            }
        }
        if self.eat("Q") {
            let quoted = self.until(r"\E").unwrap_or_else(|| std::mem::take(&mut self.rest));
            regex_syntax::escape_into(quoted, &mut self.out.pattern);
        } else {
            let atom = self.escaped_atom()?;
            self.push(atom);
        }
        Ok(())
    }

    fn escaped_atom(&mut self) -> Result<Atom, Problem> {
        let before = self.rest;
        let letter = self.next().ok_or("a backslash ends the pattern")?;
        let negation = if letter.is_ascii_uppercase() { "^" } else { "" };
        Ok(match letter {
            'd' | 'D' => Atom::Class(format!("[{negation}0-9]")),
            'w' | 'W' => Atom::Class(format!("[{negation}0-9A-Za-z_]")),
            's' | 'S' => Atom::Class(format!(r"[{negation}\t\n\f\r ]")),
            'p' | 'P' => self.unicode_class(letter == 'P').ok_or("a Unicode class has no valid name")?,
            'a' => Atom::Char('\x07'),
            'f' => Atom::Char('\x0c'),
            'n' => Atom::Char('\n'),
            'r' => Atom::Char('\r'),
            't' => Atom::Char('\t'),
            'v' => Atom::Char('\x0b'),
            'x' => Atom::Char(self.hexadecimal().ok_or("a hexadecimal escape is not valid")?),
            '0'..='9' => {
                let digits = before.bytes().take(3).take_while(|byte| (b'0'..=b'7').contains(byte)).count();
                let code = u32::from_str_radix(&before[..digits], 8).ok().filter(|_| letter == '0' || digits > 1);
                self.rest = &before[digits..];
                Atom::Char(code.and_then(char::from_u32).ok_or("backreferences are not supported")?)
            }
            _ if letter.is_ascii() && !letter.is_ascii_alphabetic() => Atom::Char(letter),
            _ => return Err("unknown escape sequence"),
        })
    }

    /// The text in braces, or else the next `bytes` bytes.
    fn argument(&mut self, bytes: usize) -> Option<&'a str> {
        if self.eat("{") {
            return self.until("}");
        }
        let (argument, rest) = self.rest.split_at_checked(bytes)?;
        self.rest = rest;
        Some(argument)
    }

    fn hexadecimal(&mut self) -> Option<char> {
        let digits = self.argument(2).filter(|digits| !digits.starts_with('+'))?;
        char::from_u32(u32::from_str_radix(digits, 16).ok()?)
    }

    fn unicode_class(&mut self, negated: bool) -> Option<Atom> {
        self.out.wide_classes += 1;
        let name = self.argument(1)?;
        let letter = if negated == name.starts_with('^') { 'p' } else { 'P' };
        Some(Atom::Class(format!(r"\{letter}{{{}}}", name.strip_prefix('^').unwrap_or(name))))
    }

    fn class(&mut self) -> Result<(), Problem> {
        let opening = if self.eat("^") { "[^" } else { "[" };
        self.out.pattern.push_str(opening);
        loop {
            let low = self.member()?;
            if let Atom::Char(low) = low
                && !self.rest.starts_with("-]")
                && self.eat("-")
            {
                let Atom::Char(high) = self.member()? else { return Err("a range ends in a class") };
                self.out.wide_classes += usize::from(u32::from(high).saturating_sub(low.into()) > WIDE_RANGE);
                self.push(Atom::Char(low));
                self.out.pattern.push('-');
                self.push(Atom::Char(high));
            } else {
                self.out.wide_classes += usize::from(matches!(&low, Atom::Class(class) if class.contains('^')));
                self.push(low);
            }
            if self.eat("]") {
                self.out.pattern.push(']');
                return Ok(());
            }
        }
    }

    fn member(&mut self) -> Result<Atom, Problem> {
        if let Some(rest) = self.rest.strip_prefix("[:")
            && let (name, rest) = split_while(rest, |c| c.is_ascii_lowercase() || c == '^')
            && let Some(rest) = rest.strip_prefix(":]")
        {
            let known = regex_syntax::ast::ClassAsciiKind::from_name(name.strip_prefix('^').unwrap_or(name));
            self.rest = rest;
            return known.map(|_| Atom::Class(format!("[:{name}:]"))).ok_or("unknown name of a character class");
        }
        match self.next().ok_or("unclosed character class")? {
            '\\' => self.escaped_atom(),
            c => Ok(Atom::Char(c)),
        }
    }
}
