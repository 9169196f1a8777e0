//! Reads a template. Variables, functions, numbers of arguments and regexes are all checked here, once.

use std::collections::BTreeMap;

use super::functions::{self, Kind};
use super::{Base, Branch, Command, Node, Pipeline, Template, Term};
use crate::log::Needs;
use crate::quantity::split_while;
use crate::regex::{RegexBudget, as_text};
use crate::syntax::{Quoted, unquote};

/// Parsing and rendering recurse.
const MAX_DEPTH: usize = 32;
/// Each entry starts with room for them all.
const MAX_VARIABLES: usize = 256;

type Parsed<T> = Result<T, String>;

/// What stopped a list of nodes.
#[derive(PartialEq)]
enum Stop {
    Else,
    End,
    EndOfText,
}

pub(super) fn template(source: String, regexes: &mut RegexBudget) -> Parsed<Template> {
    let (reads, definitions) = (Needs::Only(Vec::new()), BTreeMap::new());
    let mut parser =
        Parser { rest: &source, regexes, scope: vec![""], variables: 1, reads, definitions, depth: 0, loops: 0 };
    let (body, Stop::EndOfText) = parser.nodes()? else { return Err("an end or an else has no block".into()) };
    Ok(Template { body, definitions: parser.definitions, variables: parser.variables, reads: parser.reads, source })
}

struct Parser<'a> {
    rest: &'a str,
    regexes: &'a mut RegexBudget,
    /// The names of variables, without their `$`. A variable's index here is its slot.
    scope: Vec<&'a str>,
    variables: usize,
    reads: Needs,
    definitions: BTreeMap<Vec<u8>, Vec<Node>>,
    depth: usize,
    loops: usize,
}

fn is_space(c: char) -> bool {
    c.is_ascii_whitespace()
}

impl<'a> Parser<'a> {
    fn skip_space(&mut self) {
        self.rest = self.rest.trim_ascii_start();
    }

    fn eat_here(&mut self, token: &str) -> bool {
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn eat(&mut self, token: &str) -> bool {
        self.skip_space();
        self.eat_here(token)
    }

    fn word(&mut self) -> &'a str {
        let word;
        (word, self.rest) = split_while(self.rest, |c| c.is_alphanumeric() || c == '_');
        word
    }

    /// Takes the next word if it is one of `keywords`.
    fn keyword(&mut self, keywords: &[&str]) -> Option<&'a str> {
        self.skip_space();
        let (before, word) = (self.rest, self.word());
        if !keywords.contains(&word) {
            self.rest = before;
        }
        keywords.contains(&word).then_some(word)
    }

    fn expected(&self, what: &str) -> String {
        match self.rest.chars().take(16).collect::<String>() {
            excerpt if excerpt.is_empty() => format!("expected {what} at its end"),
            excerpt => format!("expected {what} at {}", Quoted(excerpt)),
        }
    }

    fn close(&mut self) -> Parsed<()> {
        if self.eat("-}}") {
            self.skip_space();
        } else if !self.eat("}}") {
            return Err(self.expected("}}"));
        }
        Ok(())
    }

    fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        if self.depth == MAX_DEPTH {
            return Err(format!("it nests more than {MAX_DEPTH} levels deep"));
        }
        self.depth += 1;
        let result = rule(self);
        self.depth -= 1;
        result
    }

    /// Reads up to the end of the text, or to just after the word `else` or `end`.
    fn nodes(&mut self) -> Parsed<(Vec<Node>, Stop)> {
        let mut nodes = Vec::new();
        loop {
            let (mut text, action) = self.rest.split_at(self.rest.find("{{").unwrap_or(self.rest.len()));
            self.rest = action;
            let opens = self.eat_here("{{");
            if let Some(rest) = self.rest.strip_prefix('-').filter(|rest| rest.starts_with(is_space)) {
                (text, self.rest) = (text.trim_ascii_end(), rest);
            }
            nodes.extend((!text.is_empty()).then(|| Node::Text(text.to_owned())));
            match self.keyword(&["else", "end", "if", "with", "range", "define", "block", "template"]) {
                _ if !opens => return Ok((nodes, Stop::EndOfText)),
                Some("else") => return Ok((nodes, Stop::Else)),
                Some("end") => return Ok((nodes, Stop::End)),
                Some(keyword @ ("define" | "block" | "template")) => {
                    nodes.extend(self.nested(|parser| parser.named(keyword))?);
                }
                Some(keyword) => nodes.push(self.nested(|parser| parser.block(keyword))?),
                None => {
                    nodes.extend(self.action()?);
                    self.close()?;
                }
            }
        }
    }

    /// An action without a body. A comment gives nothing.
    fn action(&mut self) -> Parsed<Option<Node>> {
        if self.eat("/*") {
            self.rest = self.rest.split_once("*/").ok_or("a comment is not closed")?.1;
            return Ok(None);
        }
        Ok(Some(match self.keyword(&["break", "continue"]) {
            Some(keyword) if self.loops == 0 => return Err(format!("{keyword} is outside a range")),
            Some("break") => Node::Break,
            Some(_) => Node::Continue,
            None => match self.assignment(1)? {
                (variables, pipeline) if variables.is_empty() => Node::Print(pipeline),
                (variables, pipeline) => Node::Assign(variables[0], pipeline),
            },
        }))
    }

    /// `define` names a body, `template` renders one, and `block` does both.
    fn named(&mut self, keyword: &str) -> Parsed<Option<Node>> {
        self.skip_space();
        let Base::Text(name) = self.base()? else { return Err(format!("{keyword} needs a name in quotes")) };
        self.skip_space();
        let is_bare = keyword == "define" || self.rest.starts_with("}}") || self.rest.starts_with("-}}");
        let pipeline = if is_bare { Vec::new() } else { self.pipeline()? };
        self.close()?;
        if keyword != "template" {
            let outside = (std::mem::replace(&mut self.scope, vec![""]), std::mem::take(&mut self.loops));
            let (body, Stop::End) = self.nodes()? else { return Err(format!("{keyword} has no matching end")) };
            self.close()?;
            (self.scope, self.loops) = outside;
            if self.definitions.insert(name.clone(), body).is_some() {
                return Err(format!("{} is defined twice", Quoted(name)));
            }
        }
        Ok((keyword != "define").then_some(Node::Include(name, pipeline)))
    }

    fn block(&mut self, first_keyword: &'a str) -> Parsed<Node> {
        let (scope, is_range) = (self.scope.len(), first_keyword == "range");
        let (mut branches, mut otherwise) = (Vec::new(), Vec::new());
        let (mut next, mut stop) = (Some(first_keyword), Stop::EndOfText);
        while let Some(keyword) = next {
            let (variables, pipeline) = self.assignment(1 + usize::from(is_range))?;
            self.close()?;
            let header_scope = self.scope.len();
            let body;
            self.loops += usize::from(is_range);
            (body, stop) = self.nodes()?;
            self.loops -= usize::from(is_range);
            self.scope.truncate(header_scope);
            branches.push(Branch { variables, pipeline, moves_dot: keyword != "if", body });
            next = if stop == Stop::Else && !is_range { self.keyword(&["if", "with"]) } else { None };
        }
        if stop == Stop::Else {
            self.close()?;
            (otherwise, stop) = self.nodes()?;
        }
        if stop != Stop::End {
            return Err(format!("{first_keyword} has no matching end"));
        }
        self.close()?;
        self.scope.truncate(scope);
        Ok(if is_range {
            Node::Range(Box::new(branches.remove(0)), otherwise)
        } else {
            Node::Choose(branches, otherwise)
        })
    }

    /// A pipeline, and the slots of the variables, at most `most`, that stand before it with `:=` or `=`.
    fn assignment(&mut self, most: usize) -> Parsed<(Vec<usize>, Pipeline)> {
        let before = self.rest;
        let mut names = Vec::new();
        while names.len() < most && (names.is_empty() || self.eat(",")) && self.eat("$") {
            names.push(self.word());
        }
        let declares = !names.is_empty() && self.eat(":=");
        if !declares && (names.is_empty() || !self.eat("=")) {
            (self.rest, names) = (before, Vec::new());
        }
        let pipeline = self.pipeline()?;
        if declares {
            self.scope.extend(&names);
            self.variables = self.variables.max(self.scope.len());
        }
        if self.variables > MAX_VARIABLES {
            return Err(format!("it has more than {MAX_VARIABLES} variables"));
        }
        Ok((names.iter().map(|name| self.slot(name)).collect::<Parsed<_>>()?, pipeline))
    }

    fn slot(&self, name: &str) -> Parsed<usize> {
        self.scope.iter().rposition(|known| *known == name).ok_or_else(|| format!("${name:.32} is not defined"))
    }

    fn pipeline(&mut self) -> Parsed<Pipeline> {
        let mut commands = vec![self.command(false)?];
        while self.eat("|") {
            commands.push(self.command(true)?);
        }
        Ok(commands)
    }

    fn command(&mut self, is_piped: bool) -> Parsed<Command> {
        let head = self.term()?;
        let mut arguments = Vec::new();
        while self.rest.starts_with(is_space) {
            self.skip_space();
            if self.rest.is_empty() || self.rest.starts_with(['|', ')', '}']) || self.rest.starts_with("-}}") {
                break;
            }
            let argument = self.term()?;
            check_arguments(&argument, 0)?;
            arguments.push(argument);
        }
        check_arguments(&head, arguments.len() + usize::from(is_piped))?;
        if let Base::Function(function) = head.base
            && matches!(function.kind, Kind::WithRegex(_))
        {
            let Some(Term { base: Base::Text(pattern), .. }) = arguments.first() else {
                return Err(format!("{} needs its regex as a string in the template", function.name));
            };
            arguments[0].base = Base::Regex(self.regexes.anywhere(&as_text(pattern))?);
        }
        Ok(Command { head, arguments })
    }

    fn term(&mut self) -> Parsed<Term> {
        self.skip_space();
        let base = self.base()?;
        let mut members = Vec::new();
        while self.eat_here(".") {
            match self.word() {
                "" if members.is_empty() && matches!(base, Base::Dot) => break,
                "" => return Err(self.expected("a name")),
                name => members.push(name.to_owned()),
            }
        }
        // Inside a block, the dot may be something else; then this only names a label too many.
        if matches!(base, Base::Dot | Base::Variable(0)) {
            match members.first() {
                Some(name) => self.reads.add(name),
                None => self.reads = Needs::All,
            }
        }
        Ok(Term { base, members })
    }

    fn base(&mut self) -> Parsed<Base> {
        match self.rest.as_bytes() {
            [b'0'..=b'9', ..] | [b'.' | b'-' | b'+', b'0'..=b'9', ..] | [b'-' | b'+', b'.', ..] => self.number(),
            [b'.', ..] => Ok(Base::Dot),
            [quote @ (b'"' | b'`' | b'\''), ..] => {
                let (text, length) = unquote(self.rest.as_bytes()).map_err(|(_, problem)| problem)?;
                self.rest = &self.rest[length..];
                if *quote != b'\'' {
                    return Ok(Base::Text(text));
                }
                let c: char = as_text(&text).parse().map_err(|_| "single quotes hold one character")?;
                Ok(Base::Int(u32::from(c).into()))
            }
            _ if self.eat("$") => {
                let name = self.word();
                self.slot(name).map(Base::Variable)
            }
            _ if self.eat("(") => {
                let pipeline = self.nested(Self::pipeline)?;
                if self.eat(")") { Ok(Base::Group(pipeline)) } else { Err(self.expected(")")) }
            }
            _ => match self.word() {
                "" => Err(self.expected("a value")),
                "nil" => Ok(Base::Nil),
                word @ ("true" | "false") => Ok(Base::Bool(word == "true")),
                name => {
                    functions::find(name).map(Base::Function).ok_or_else(|| format!("no function is called {name:.32}"))
                }
            },
        }
    }

    fn number(&mut self) -> Parsed<Base> {
        let (text, rest) = split_while(self.rest, |c| c.is_ascii_alphanumeric() || matches!(c, '.' | '+' | '-'));
        let whole = text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| i64::from_str_radix(digits, 16));
        let number = whole.map(Base::Int).or_else(|_| text.parse().map(Base::Float));
        number.map_err(|_| self.expected("a number")).inspect(|_| self.rest = rest)
    }
}

/// The last member of a term may be a method, which gets the arguments.
fn check_arguments(term: &Term, count: usize) -> Parsed<()> {
    let for_base = if term.members.is_empty() { count } else { 0 };
    match term.base {
        Base::Function(function) if function.arguments.contains(&for_base) => Ok(()),
        Base::Function(function) => Err(format!("{} cannot take {for_base} arguments", function.name)),
        _ if for_base > 0 => Err("only a function can take arguments".into()),
        _ => Ok(()),
    }
}
