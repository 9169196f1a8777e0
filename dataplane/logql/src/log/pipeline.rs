//! Plans and runs a pipeline. A plan changes what a line costs, never what becomes of it.

use logboom_model::{Labels, Metadata, Timestamp};

use super::extractor::{Scratch, Sink};
use super::screen::Screen;
use super::{ERROR, ERROR_DETAILS, Failure, Fields, LineFilter, Needs, Stage, label_format};
use crate::template::{Entry, Fuel};

#[derive(Debug, Clone)]
pub(crate) struct Plan {
    /// The line filters that see the raw line. They run first, wherever they were written.
    filters: Vec<LineFilter>,
    screens: Vec<Screen>,
    stages: Vec<Stage>,
    needs: Needs,
}

impl Plan {
    /// `needs` are the labels that the caller will look at.
    pub(crate) fn new(written: &[Stage], mut needs: Needs) -> Self {
        written.iter().for_each(|stage| stage.add_needs(&mut needs));
        let (mut filters, mut stages) = (Vec::new(), Vec::new());
        let mut raw = true;
        for stage in written {
            raw &= !stage.rewrites_line();
            match stage {
                Stage::Line(filter) if raw => filters.push(filter.clone()),
                Stage::Extract(_) if needs.is_empty() => {}
                _ => stages.push(stage.clone()),
            }
        }
        Self { filters, screens: Screen::all(&stages), stages, needs }
    }

    pub(crate) fn needs(&self) -> &Needs {
        &self.needs
    }

    /// Those after the line filters.
    pub(crate) fn stages(&self) -> &[Stage] {
        &self.stages
    }

    /// Whether [`Pipeline::run`] treats all entries with one stream and metadata alike, and keeps their lines.
    pub(crate) fn sees_only_labels(&self) -> bool {
        self.stages.iter().all(Stage::sees_only_labels)
    }
}

/// A plan with the buffers of one thread.
#[derive(Debug)]
pub(crate) struct Pipeline {
    plan: Plan,
    /// After [`Self::run`], the labels of its entry.
    pub fields: Fields,
    scratch: Scratch,
    rewritten: Vec<u8>,
    draft: Vec<u8>,
}

impl Pipeline {
    pub(crate) fn new(plan: Plan) -> Self {
        Self { plan, fields: Fields::default(), scratch: Scratch::default(), rewritten: Vec::new(), draft: Vec::new() }
    }

    /// Names the stream of the entries that follow, and says whether it differs from the last in a label that matters.
    pub(crate) fn set_stream(&mut self, labels: &Labels) -> bool {
        let last = self.fields.stream();
        let differs = match &self.plan.needs {
            Needs::All => !last.same_as(labels),
            Needs::Only(names) => names.iter().any(|name| last.get(name) != labels.get(name)),
        };
        self.fields.set_stream(labels);
        differs
    }

    /// The first half of the work: whether the raw line passes its filters.
    #[inline]
    pub(crate) fn admits(&self, line: &[u8]) -> bool {
        self.plan.filters.iter().all(|filter| filter.passes(line))
    }

    /// The second half: the line after all other stages, unless one rejects it.
    pub(crate) fn run<'a>(
        &'a mut self,
        timestamp: Timestamp,
        raw: &'a [u8],
        metadata: Metadata<'_>,
    ) -> Option<&'a [u8]> {
        let Self { plan, fields, scratch, rewritten, draft } = self;
        fields.reset(metadata);
        if Screen::any_rejects(&plan.screens, raw, fields) {
            return None;
        }
        let mut is_raw = true;
        let mut fuel = Fuel::for_line(raw);
        for stage in &mut plan.stages {
            let line = if is_raw { raw } else { &rewritten[..] };
            let mut sink = Sink { fields, needs: &plan.needs, scratch };
            let mut drafted = false;
            draft.clear();
            match stage {
                Stage::Line(filter) => filter.passes(line).then_some(())?,
                Stage::Filter(predicate) => predicate.passes(fields).then_some(())?,
                Stage::Extract(extractor) => extractor.run(line, &mut sink),
                Stage::Unpack => drafted = sink.unpack(line, draft),
                Stage::Decolorize => drafted = decolorize(line, draft),
                Stage::LineFormat(template) => {
                    match template.render(Entry { timestamp, line, fields }, &mut fuel, draft) {
                        Ok(()) => drafted = true,
                        Err(problem) => fields.fail(Failure::Template, problem),
                    }
                }
                Stage::LabelFormat(assignments) => label_format::apply(assignments, timestamp, line, fields, &mut fuel),
                Stage::Drop(choices) => fields.retain(|name, value| !choices.iter().any(|it| it.covers(name, value))),
                Stage::Keep(choices) => fields.retain(|name, value| {
                    [ERROR, ERROR_DETAILS].contains(&name) || choices.iter().any(|it| it.covers(name, value))
                }),
            }
            if drafted {
                std::mem::swap(rewritten, draft);
                is_raw = false;
            }
        }
        Some(if is_raw { raw } else { rewritten })
    }
}

/// Writes `line` without its ANSI escape sequences, if it can have any.
fn decolorize(line: &[u8], out: &mut Vec<u8>) -> bool {
    let mut rest = line;
    while let Some(at) = memchr::memchr(0x1b, rest) {
        let length = sequence_length(&rest[at + 1..]);
        out.extend_from_slice(&rest[..at + usize::from(length.is_none())]);
        rest = &rest[at + 1 + length.unwrap_or(0)..];
    }
    let changed = rest.len() < line.len();
    out.extend_from_slice(if changed { rest } else { &[] });
    changed
}

/// The length of the ECMA-48 sequence that follows an escape character.
fn sequence_length(text: &[u8]) -> Option<usize> {
    let (start, middle) = match text.first()? {
        b'[' => (1, 0x20..=0x3f),
        b']' => {
            let end = memchr::memchr2(0x07, 0x1b, text)?;
            return if text[end] == 0x07 { Some(end + 1) } else { (text.get(end + 1)? == &b'\\').then_some(end + 2) };
        }
        _ => (0, 0x20..=0x2f),
    };
    let end = start + text[start..].iter().take_while(|byte| middle.contains(*byte)).count();
    (0x30..=0x7e).contains(text.get(end)?).then_some(end + 1)
}
