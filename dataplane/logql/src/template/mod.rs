//! Go's `text/template`, as `line_format` and `label_format` use it.
//!
//! All the work that templates do for one entry is paid from its [`Fuel`], which bounds their time, their memory and
//! their output. Where Go would refuse an argument's type, a function here converts it.

mod functions;
mod layout;
mod parse;
mod printf;
mod render;
mod text;
mod value;

use std::collections::BTreeMap;
use std::fmt;

use logboom_model::Timestamp;

use crate::log::{Fields, Needs};
use crate::regex::{Regex, RegexBudget};
use crate::syntax::Quoted;
use functions::Function;

/// Why rendering failed.
pub(crate) type Problem = &'static str;

#[derive(Debug, Clone)]
pub(crate) struct Template {
    source: String,
    body: Vec<Node>,
    /// What `define` and `block` have named.
    definitions: BTreeMap<Vec<u8>, Vec<Node>>,
    /// How many variables are in scope at once, `$` included.
    variables: usize,
    /// The labels that it may read.
    pub reads: Needs,
}

#[derive(Debug, Clone)]
enum Node {
    Text(String),
    Print(Pipeline),
    Assign(usize, Pipeline),
    /// `if` and `with`: the first branch whose condition holds, or else the last nodes.
    Choose(Vec<Branch>, Vec<Node>),
    /// With what to render when there are no items.
    Range(Box<Branch>, Vec<Node>),
    /// Renders a definition, with the pipeline's value as its dot.
    Include(Vec<u8>, Pipeline),
    Break,
    Continue,
}

#[derive(Debug, Clone)]
struct Branch {
    /// They receive the pipeline's value; in a range, the item, or its key and the item.
    variables: Vec<usize>,
    pipeline: Pipeline,
    moves_dot: bool,
    body: Vec<Node>,
}

/// Each command's value is the last argument of the next.
type Pipeline = Vec<Command>;

#[derive(Debug, Clone)]
struct Command {
    head: Term,
    arguments: Vec<Term>,
}

/// As in `$user.address.city`.
#[derive(Debug, Clone)]
struct Term {
    base: Base,
    members: Vec<String>,
}

#[derive(Debug, Clone)]
enum Base {
    Dot,
    Variable(usize),
    Nil,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(Vec<u8>),
    Regex(Regex),
    Function(&'static Function),
    Group(Pipeline),
}

/// What a template is rendered for.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub timestamp: Timestamp,
    pub line: &'a [u8],
    pub fields: &'a Fields,
}

/// The bytes that one entry's templates may still read, build and write.
#[derive(Debug)]
pub(crate) struct Fuel(usize);

impl Fuel {
    const BASE: usize = 1 << 20;
    const PER_LINE_BYTE: usize = 64;
    const MAX: usize = 32 << 20;
    /// What evaluating a term or running a loop once costs.
    const STEP: usize = 32;

    pub(crate) fn for_line(line: &[u8]) -> Self {
        Self((Self::BASE + line.len().saturating_mul(Self::PER_LINE_BYTE)).min(Self::MAX))
    }

    fn burn(&mut self, bytes: usize) -> Result<(), Problem> {
        self.0 = self.0.checked_sub(bytes).ok_or("the template does too much work, or its output is too large")?;
        Ok(())
    }
}

impl Template {
    pub(crate) fn parse(source: String, regexes: &mut RegexBudget) -> Result<Self, String> {
        parse::template(source, regexes).map_err(|problem| format!("invalid template: {problem}"))
    }

    /// Appends the text for `entry`. After a failure, some of it may have been written.
    pub(crate) fn render(&self, entry: Entry<'_>, fuel: &mut Fuel, out: &mut Vec<u8>) -> Result<(), Problem> {
        render::template(self, entry, fuel, out)
    }
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Quoted(&self.source).fmt(f)
    }
}
