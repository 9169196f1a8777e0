//! Walks a template for one entry.

use super::functions::{Call, Function, Kind};
use super::value::Value;
use super::{Base, Branch, Command, Entry, Fuel, Node, Problem, Template, Term};

/// A definition may include itself. Each level may nest as deeply as the parser allows, and all share one stack.
const MAX_INCLUDES: usize = 4;

type Rendered<T> = Result<T, Problem>;

/// How a list of nodes ended.
#[derive(PartialEq)]
enum Flow {
    Finished,
    Break,
    Continue,
}

pub(super) fn template(template: &Template, entry: Entry<'_>, fuel: &mut Fuel, out: &mut Vec<u8>) -> Rendered<()> {
    let (root, variables) = (Value::Labels(entry.fields), vec![Value::Nil; template.variables - 1]);
    Renderer { template, includes: 0, entry, fuel, out, root: root.clone(), variables }
        .nodes(&template.body, &root)
        .map(drop)
}

struct Renderer<'a, 'r> {
    template: &'a Template,
    /// How many definitions are being rendered.
    includes: usize,
    entry: Entry<'a>,
    fuel: &'r mut Fuel,
    out: &'r mut Vec<u8>,
    /// `$`. It is apart so that a template without other variables allocates nothing for them.
    root: Value<'a>,
    variables: Vec<Value<'a>>,
}

impl<'a> Renderer<'a, '_> {
    fn variable(&mut self, slot: usize) -> &mut Value<'a> {
        slot.checked_sub(1).map_or(&mut self.root, |index| &mut self.variables[index])
    }

    fn write(&mut self, text: &[u8]) -> Rendered<()> {
        self.fuel.burn(text.len()).map(|()| self.out.extend_from_slice(text))
    }

    fn nodes(&mut self, nodes: &'a [Node], dot: &Value<'a>) -> Rendered<Flow> {
        for node in nodes {
            let mut flow = Flow::Finished;
            match node {
                Node::Text(text) => self.write(text.as_bytes())?,
                Node::Print(pipeline) => match self.pipeline(pipeline, dot)? {
                    Value::Nil => self.write(b"<no value>")?,
                    value => self.write(&value.text())?,
                },
                Node::Assign(slot, pipeline) => *self.variable(*slot) = self.pipeline(pipeline, dot)?,
                Node::Choose(branches, otherwise) => flow = self.choose(branches, otherwise, dot)?,
                Node::Range(branch, otherwise) => flow = self.range(branch, otherwise, dot)?,
                Node::Include(name, pipeline) => self.include(name, pipeline, dot)?,
                Node::Break => flow = Flow::Break,
                Node::Continue => flow = Flow::Continue,
            }
            if flow != Flow::Finished {
                return Ok(flow);
            }
        }
        Ok(Flow::Finished)
    }

    fn include(&mut self, name: &[u8], pipeline: &'a [Command], dot: &Value<'a>) -> Rendered<()> {
        let (root, template) = (self.pipeline(pipeline, dot)?, self.template);
        let body = template.definitions.get(name).ok_or("no template is defined with that name")?;
        if self.includes == MAX_INCLUDES {
            return Err("templates include each other too deeply");
        }
        self.fuel.burn(Fuel::STEP * template.variables + name.len())?;
        let (includes, variables) = (self.includes + 1, vec![Value::Nil; template.variables - 1]);
        let (entry, fuel, out) = (self.entry, &mut *self.fuel, &mut *self.out);
        Renderer { template, includes, entry, fuel, out, root: root.clone(), variables }.nodes(body, &root).map(drop)
    }

    fn choose(&mut self, branches: &'a [Branch], otherwise: &'a [Node], dot: &Value<'a>) -> Rendered<Flow> {
        for branch in branches {
            let value = self.pipeline(&branch.pipeline, dot)?;
            branch.variables.iter().for_each(|&slot| *self.variable(slot) = value.clone());
            if value.is_true() {
                return self.nodes(&branch.body, if branch.moves_dot { &value } else { dot });
            }
        }
        self.nodes(otherwise, dot)
    }

    fn range(&mut self, branch: &'a Branch, otherwise: &'a [Node], dot: &Value<'a>) -> Rendered<Flow> {
        let collection = self.pipeline(&branch.pipeline, dot)?;
        self.fuel.burn(collection.weight())?;
        let mut items = collection.items().ok_or("range needs a list, a map or a whole number")?.peekable();
        if items.peek().is_none() {
            return self.nodes(otherwise, dot);
        }
        for (key, item) in items {
            self.fuel.burn(Fuel::STEP)?;
            for (&slot, value) in branch.variables.iter().rev().zip([&item, &key]) {
                *self.variable(slot) = value.clone();
            }
            if self.nodes(&branch.body, &item)? == Flow::Break {
                break;
            }
        }
        Ok(Flow::Finished)
    }

    fn pipeline(&mut self, commands: &'a [Command], dot: &Value<'a>) -> Rendered<Value<'a>> {
        let mut piped = None;
        for command in commands {
            piped = Some(self.term(&command.head, &command.arguments, piped, dot)?);
        }
        Ok(piped.unwrap_or(Value::Nil))
    }

    fn arguments(&mut self, terms: &'a [Term], piped: Option<Value<'a>>, dot: &Value<'a>) -> Rendered<Vec<Value<'a>>> {
        let values: Vec<_> =
            terms.iter().map(|term| self.term(term, &[], None, dot)).chain(piped.map(Ok)).collect::<Rendered<_>>()?;
        values.iter().try_for_each(|value| self.fuel.burn(value.weight()))?;
        Ok(values)
    }

    fn term(
        &mut self,
        term: &'a Term,
        arguments: &'a [Term],
        piped: Option<Value<'a>>,
        dot: &Value<'a>,
    ) -> Rendered<Value<'a>> {
        let value = match term.members.split_last() {
            None => self.base(&term.base, arguments, piped, dot)?,
            Some((last, path)) => {
                let base = self.base(&term.base, &[], None, dot)?;
                self.fuel.burn(Fuel::STEP * path.len() + base.text_bytes())?;
                let owner = path.iter().try_fold(base, |owner, name| owner.member(name, &[]))?;
                owner.member(last, &self.arguments(arguments, piped, dot)?)?
            }
        };
        self.fuel.burn(Fuel::STEP + value.text_bytes()).map(|()| value)
    }

    fn base(
        &mut self,
        base: &'a Base,
        arguments: &'a [Term],
        piped: Option<Value<'a>>,
        dot: &Value<'a>,
    ) -> Rendered<Value<'a>> {
        Ok(match base {
            Base::Dot => dot.clone(),
            Base::Variable(slot) => self.variable(*slot).clone(),
            Base::Nil => Value::Nil,
            Base::Bool(flag) => Value::Bool(*flag),
            Base::Int(number) => Value::Int(*number),
            Base::Float(number) => Value::Float(*number),
            Base::Text(text) => text[..].into(),
            Base::Regex(regex) => Value::Regex(regex),
            Base::Group(pipeline) => self.pipeline(pipeline, dot)?,
            Base::Function(function) => self.call(function, arguments, piped, dot)?,
        })
    }

    fn call(
        &mut self,
        function: &Function,
        terms: &'a [Term],
        piped: Option<Value<'a>>,
        dot: &Value<'a>,
    ) -> Rendered<Value<'a>> {
        match function.kind {
            Kind::Plain(run) | Kind::WithRegex(run) => {
                let arguments = self.arguments(terms, piped, dot)?;
                run(&mut Call { arguments: &arguments, entry: self.entry, fuel: self.fuel })
            }
            Kind::Until(decisive) => {
                let mut last = Value::Nil;
                for term in terms {
                    last = self.term(term, &[], None, dot)?;
                    if last.is_true() == decisive {
                        return Ok(last);
                    }
                }
                Ok(piped.unwrap_or(last))
            }
        }
    }
}
