//! The labels of the entry that a pipeline is working on, in buffers that the next entry reuses.
//!
//! A name belongs to the stream first, then to metadata, then to a parser; the loser gets `_extracted` appended.

use std::ops::Range;

use logboom_model::{Labels, Metadata};

use crate::regex::as_text;
use crate::syntax::spelled;

pub(crate) const ERROR: &str = "__error__";
pub(crate) const ERROR_DETAILS: &str = "__error_details__";
pub(super) const CLASH_SUFFIX: &str = "_extracted";

/// Names are found by linear search, which is fastest for ordinary lines.
const MAX_LABELS: usize = 2048;
/// Nested JSON keys repeat their prefix, so labels can be far larger than their line.
const MAX_TEXT_BYTES: usize = 8 << 20;

spelled! {
    /// The values of `__error__`.
    Failure {
        Json = "JSONParserErr", Logfmt = "LogfmtParserErr", LabelFilter = "LabelFilterErr",
        Sample = "SampleExtractionErr", Template = "TemplateFormatErr", TooManyLabels = "LabelLimitErr",
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Stream,
    Metadata,
    Parsed,
}

#[derive(Debug, Clone)]
struct Field {
    name: Range<usize>,
    value: Range<usize>,
    origin: Origin,
}

/// Each name appears once.
#[derive(Debug, Default)]
pub(crate) struct Fields {
    stream: Labels,
    /// All names and values. The stream's come first, and stay from entry to entry.
    text: String,
    stream_bytes: usize,
    fields: Vec<Field>,
    stream_changed: bool,
    /// What stages have tried to add, repeated names included.
    offered_labels: usize,
    offered_bytes: usize,
    overflowed: bool,
    renamed: String,
}

impl Fields {
    pub(crate) fn set_stream(&mut self, labels: &Labels) {
        self.stream = labels.clone();
        self.stream_changed = true;
    }

    pub(crate) fn stream(&self) -> &Labels {
        &self.stream
    }

    /// Starts an entry.
    pub(super) fn reset(&mut self, metadata: Metadata<'_>) {
        (self.offered_labels, self.offered_bytes, self.overflowed) = (0, 0, false);
        if std::mem::take(&mut self.stream_changed) {
            self.text.clear();
            self.fields.clear();
            for (name, value) in self.stream.clone().iter() {
                self.push(name, value, Origin::Stream);
            }
            self.stream_bytes = self.text.len();
        }
        self.text.truncate(self.stream_bytes);
        self.fields.truncate(self.stream.len());
        for (name, value) in metadata.iter() {
            self.claim(name, value, Origin::Metadata);
        }
    }

    fn position(&self, name: &str) -> Option<usize> {
        let (text, name) = (self.text.as_bytes(), name.as_bytes());
        self.fields.iter().position(|field| field.name.len() == name.len() && text[field.name.clone()] == *name)
    }

    fn pair(&self, field: &Field) -> (&str, &str) {
        (&self.text[field.name.clone()], &self.text[field.value.clone()])
    }

    fn push(&mut self, name: &str, value: &str, origin: Origin) {
        let [name, value] = [name, value].map(|part| {
            self.text.push_str(part);
            self.text.len() - part.len()..self.text.len()
        });
        self.fields.push(Field { name, value, origin });
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.position(name).map(|index| &self.text[self.fields[index].value.clone()])
    }

    pub(crate) fn len(&self) -> usize {
        self.fields.len()
    }

    /// The name and value of one of the [`Self::len`] labels, which are in no order.
    pub(crate) fn at(&self, index: usize) -> (&str, &str) {
        self.pair(&self.fields[index])
    }

    /// Adds what a parser found, unless an earlier find has the name.
    pub(super) fn extract(&mut self, name: &str, value: &[u8]) {
        if self.make_room(name.len() + value.len()) {
            self.claim(name, &as_text(value), Origin::Parsed);
        }
    }

    /// Counts a label of this size, and says whether it fits. If not, the entry is marked.
    pub(super) fn make_room(&mut self, bytes: usize) -> bool {
        self.offered_labels += 1;
        self.offered_bytes += bytes;
        let fits = self.offered_labels <= MAX_LABELS && self.offered_bytes <= MAX_TEXT_BYTES;
        if !fits && !std::mem::replace(&mut self.overflowed, true) {
            self.fail(Failure::TooManyLabels, "the line has too many labels, or they are too large");
        }
        fits
    }

    fn claim(&mut self, name: &str, value: &str, origin: Origin) {
        let clashes = match self.position(name).map(|index| self.fields[index].origin) {
            // A line's own text must not pass for a failure of the pipeline.
            _ if name == ERROR || name == ERROR_DETAILS => true,
            _ if self.stream_changed && self.stream.get(name).is_some() => true,
            Some(holder) if holder == origin => return,
            holder => holder.is_some(),
        };
        if !clashes {
            return self.push(name, value, origin);
        }
        let mut renamed = std::mem::take(&mut self.renamed);
        renamed.clear();
        renamed.extend([name, CLASH_SUFFIX]);
        match self.position(&renamed).map(|index| self.fields[index].origin) {
            None => self.push(&renamed, value, origin),
            Some(Origin::Metadata) if origin == Origin::Parsed => self.set(&renamed, value),
            Some(_) => {}
        }
        self.renamed = renamed;
    }

    /// Sets a label, whoever had the name.
    pub(super) fn set(&mut self, name: &str, value: &str) {
        self.remove(name);
        self.push(name, value, Origin::Parsed);
    }

    /// Moves a value to another name, if there is one to move.
    pub(super) fn rename(&mut self, old: &str, new: &str) {
        if let Some(value) = self.position(old).map(|index| self.fields[index].value.clone()) {
            self.remove(old);
            self.set(new, "");
            self.fields.last_mut().expect("a label has just been set").value = value;
        }
    }

    fn remove(&mut self, name: &str) {
        if let Some(index) = self.position(name) {
            self.stream_changed |= self.fields.remove(index).origin == Origin::Stream;
        }
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&str, &str) -> bool) {
        self.fields.retain(|field| {
            let kept = keep(&self.text[field.name.clone()], &self.text[field.value.clone()]);
            self.stream_changed |= !kept && field.origin == Origin::Stream;
            kept
        });
    }

    /// Marks the entry, in place of any earlier mark.
    pub(super) fn fail(&mut self, failure: Failure, details: &str) {
        self.set(ERROR, failure.as_str());
        self.set(ERROR_DETAILS, details);
    }

    /// Marks the entry, unless it is marked.
    pub(crate) fn fail_first(&mut self, failure: Failure, details: &str) {
        if self.error().is_none() {
            self.fail(failure, details);
        }
    }

    /// The `__error__` that a stage set.
    pub(crate) fn error(&self) -> Option<&str> {
        let field = &self.fields[self.position(ERROR)?];
        (field.origin == Origin::Parsed).then(|| self.pair(field).1)
    }

    pub(super) fn labels(&self, origin: Origin) -> Labels {
        if origin == Origin::Stream && !self.stream_changed {
            return self.stream.clone();
        }
        self.fields.iter().filter(|field| field.origin == origin).map(|field| self.pair(field)).collect()
    }
}
