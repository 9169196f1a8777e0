//! Which fields of a line a pipeline reads, so that storage that keeps fields apart can leave the others packed.

use logboom_model::{Labels, Metadata, Timestamp};

use super::{Extractor, LogQuery, Needs, Pipeline, Plan, Stage};

/// What a parser stage takes apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    /// An object.
    Json,
    /// Pairs of `key=value`.
    Logfmt,
}

/// Says that a pipeline treats a well-formed line the same whatever values the keys have that it does not read.
#[derive(Debug, Clone)]
pub struct Projection {
    syntax: Syntax,
    names: Vec<String>,
}

impl Projection {
    /// For a plan in which one parser is all that sees the line, once its line filters have passed.
    pub(crate) fn of(plan: &Plan) -> Option<Self> {
        let Needs::Only(names) = plan.needs() else { return None };
        let mut readers = plan.stages().iter().filter(|stage| !stage.sees_only_labels());
        let syntax = match (readers.next()?, readers.next()) {
            (Stage::Extract(Extractor::Json(paths)), None) if paths.is_empty() => Syntax::Json,
            (Stage::Extract(Extractor::Logfmt(_, keys)), None) if keys.is_empty() => Syntax::Logfmt,
            _ => return None,
        };
        Some(Self { syntax, names: names.clone() })
    }

    /// The lines that it speaks of.
    pub fn syntax(&self) -> Syntax {
        self.syntax
    }

    /// Whether the value of `key`, which has no escapes, can matter. A label's name ends with the innermost key.
    pub fn reads(&self, key: &[u8]) -> bool {
        let as_in_name = |byte: &u8| if byte.is_ascii_alphanumeric() { *byte } else { b'_' };
        let ends_name = |name: &String| name.bytes().rev().take(key.len()).eq(key.iter().rev().map(as_in_name));
        !key.iter().all(u8::is_ascii_graphic) || self.names.iter().any(ends_name)
    }

    /// Whether metadata of this name can matter.
    pub fn needs(&self, name: &str) -> bool {
        self.names.iter().any(|needed| needed == name)
    }
}

/// The first parser of a log query and the label filters around it. What it rejects, the query rejects.
#[derive(Debug)]
pub struct Sieve {
    projection: Projection,
    pipeline: Pipeline,
}

impl LogQuery {
    /// Present if a label filter follows a parser that allows a projection. Each thread needs its own.
    pub fn sieve(&self) -> Option<Sieve> {
        let mut parsers = 0;
        let stages = self.stages().iter().filter(|stage| !matches!(stage, Stage::Line(_))).take_while(|stage| {
            parsers += usize::from(matches!(stage, Stage::Extract(_)));
            parsers <= 1 && matches!(stage, Stage::Extract(_) | Stage::Filter(_))
        });
        let stages: Vec<_> = stages.cloned().collect();
        let plan = Plan::new(&stages, Needs::Only(Vec::new()));
        let projection = Projection::of(&plan).filter(|_| matches!(stages.last(), Some(Stage::Filter(_))))?;
        Some(Sieve { projection, pipeline: Pipeline::new(plan) })
    }
}

impl Sieve {
    /// What it reads.
    pub fn projection(&self) -> &Projection {
        &self.projection
    }

    /// Names the stream of the entries that follow, and says whether they may fare otherwise than the last one's.
    pub fn set_stream(&mut self, labels: &Labels) -> bool {
        self.pipeline.set_stream(labels)
    }

    /// Whether the query may pass an entry.
    pub fn passes(&mut self, line: &[u8], metadata: Metadata<'_>) -> bool {
        self.pipeline.run(Timestamp::default(), line, metadata).is_some()
    }
}
