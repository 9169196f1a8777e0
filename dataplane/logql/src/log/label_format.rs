//! `label_format`, which renames labels and sets them from templates.

use std::fmt;

use logboom_model::Timestamp;

use super::{Failure, Fields};
use crate::regex::as_text;
use crate::template::{Entry, Fuel, Template};

#[derive(Debug, Clone)]
pub(crate) struct Assignment {
    pub target: String,
    pub source: LabelSource,
}

#[derive(Debug, Clone)]
pub(crate) enum LabelSource {
    /// It is removed.
    Label(String),
    Template(Template),
}

impl Assignment {
    pub(super) fn template(&self) -> Option<&Template> {
        if let LabelSource::Template(template) = &self.source { Some(template) } else { None }
    }
}

/// Applies assignments in order. All templates see the labels as they are when the first template is reached.
pub(super) fn apply(
    assignments: &[Assignment],
    timestamp: Timestamp,
    line: &[u8],
    fields: &mut Fields,
    fuel: &mut Fuel,
) {
    let mut rendered = None;
    for Assignment { target, source } in assignments {
        if let LabelSource::Label(old) = source {
            fields.rename(old, target);
            continue;
        }
        let rendered = rendered.get_or_insert_with(|| {
            let render = |template: &Template| {
                let mut text = Vec::new();
                template.render(Entry { timestamp, line, fields }, fuel, &mut text).map(|()| text)
            };
            assignments.iter().filter_map(Assignment::template).map(render).collect::<Vec<_>>().into_iter()
        });
        match rendered.next() {
            Some(Ok(text)) if fields.make_room(text.len()) => fields.set(target, &as_text(&text)),
            Some(Err(problem)) => fields.fail(Failure::Template, problem),
            _ => {}
        }
    }
}

impl fmt::Display for Assignment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.source {
            LabelSource::Label(old) => write!(f, "{}={old}", self.target),
            LabelSource::Template(template) => write!(f, "{}={template}", self.target),
        }
    }
}
