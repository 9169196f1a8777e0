//! The stages that look at one entry at a time. JSON and logfmt are read by LogQL's own parsers.

use std::collections::BTreeMap;
use std::sync::Arc;

use logboom_logql::{LogQuery, Query, Runner};
use logboom_model::{Error, Labels, LabelsError, Metadata, Result, is_label_name, scrape};
use logboom_policy::pattern::{check_template, compile};
use regex::bytes::Regex;

use super::TimeFormat;
use super::multiline::Rule;
use crate::Entry;
use crate::text::MAX_LINE_BYTES;

/// More than a label or structured metadata can have.
const MAX_FIELD_BYTES: usize = 64 << 10;

enum Stage {
    /// The query gives the label `f0` for the first of the fields, and so on.
    Extract {
        query: LogQuery,
        fields: Vec<(String, String)>,
        source: String,
    },
    Regex {
        regex: Regex,
        source: String,
    },
    Timestamp {
        format: TimeFormat,
        source: String,
    },
    /// Each name with its field.
    Labels(Vec<(String, String)>),
    Metadata(Vec<(String, String)>),
    Drop {
        regex: Option<Regex>,
        source: String,
        longer_than: Option<usize>,
    },
    Redact {
        regex: Regex,
        replacement: Vec<u8>,
    },
}

/// A config's stages, compiled.
#[derive(Default)]
pub(crate) struct Stages {
    pub(super) multiline: Option<Rule>,
    stages: Vec<Stage>,
}

impl Stages {
    pub fn new(settings: &[scrape::Stage]) -> Result<Self> {
        let mut compiled = Self::default();
        for (at, stage) in settings.iter().enumerate() {
            compiled.add(at, stage).map_err(|error| error.context(format!("stages[{at}]")))?;
        }
        Ok(compiled)
    }

    fn add(&mut self, at: usize, settings: &scrape::Stage) -> Result<()> {
        let scrape::Stage { multiline, json, logfmt, regex, timestamp, labels, structured_metadata, drop, redact } =
            settings;
        let stages = [
            json.as_ref().map(|json| extract("json", json)),
            logfmt.as_ref().map(|logfmt| extract("logfmt", logfmt)),
            regex.as_ref().map(groups),
            timestamp.as_ref().map(time),
            labels.as_ref().map(|labels| assignments(labels).map(Stage::Labels)),
            structured_metadata.as_ref().map(|metadata| assignments(metadata).map(Stage::Metadata)),
            drop.as_ref().map(discard),
            redact.as_ref().map(redaction),
        ];
        let mut stages = stages.into_iter().flatten();
        match (multiline, stages.next(), stages.next()) {
            (Some(multiline), None, _) if at == 0 => self.multiline = Some(Rule::new(multiline)?),
            (Some(_), None, _) => return Err(Error::invalid("multiline must be the first stage")),
            (None, Some(stage), None) => self.stages.push(stage?),
            _ => return Err(Error::invalid("set exactly one kind of stage")),
        }
        Ok(())
    }
}

fn require(holds: bool, problem: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::invalid(problem)) }
}

fn extract(parser: &str, settings: &scrape::Extract) -> Result<Stage> {
    require(!settings.fields.is_empty(), "name the fields to extract")?;
    let (mut fields, mut wanted) = (Vec::new(), Vec::new());
    for (at, (name, place)) in settings.fields.iter().enumerate() {
        let place = match place.as_str() {
            "" if parser == "json" => format!("[{name:?}]"),
            "" => name.clone(),
            place => place.into(),
        };
        wanted.push(
            crate::batch::quote(&Labels::from_iter([(format!("f{at}"), place)])).trim_matches(['{', '}']).to_string(),
        );
        fields.push((format!("f{at}"), name.clone()));
    }
    match logboom_logql::parse_trusted(&format!("{{}} | {parser} {}", wanted.join(", "))) {
        Ok(Query::Log(query)) => Ok(Stage::Extract { query, fields, source: settings.source.clone() }),
        Ok(Query::Metric(_)) => unreachable!("a selector with a parser is a log query"),
        Err(error) => Err(Error::invalid(error.message)),
    }
}

fn groups(settings: &scrape::Match) -> Result<Stage> {
    let regex = compile(&settings.expression)?;
    require(regex.capture_names().flatten().next().is_some(), "the regex has no named group, such as (?P<level>\\w+)")?;
    Ok(Stage::Regex { regex, source: settings.source.clone() })
}

fn time(settings: &scrape::TimeField) -> Result<Stage> {
    require(!settings.source.is_empty(), "timestamp needs a source")?;
    Ok(Stage::Timestamp { format: TimeFormat::new(&settings.format, &settings.zone)?, source: settings.source.clone() })
}

fn assignments(settings: &BTreeMap<String, String>) -> Result<Vec<(String, String)>> {
    let assign = |(name, field): (&String, &String)| match is_label_name(name) && !name.starts_with("__") {
        true => Ok((name.clone(), if field.is_empty() { name } else { field }.clone())),
        false => Err(LabelsError::BadName(name.clone()).into()),
    };
    settings.iter().map(assign).collect()
}

fn discard(settings: &scrape::Discard) -> Result<Stage> {
    let regex = Some(&settings.expression).filter(|text| !text.is_empty()).map(|text| compile(text)).transpose()?;
    require(regex.is_some() || settings.longer_than.is_some(), "with no condition, it would drop every entry")?;
    Ok(Stage::Drop {
        regex,
        source: settings.source.clone(),
        longer_than: settings.longer_than.map(|size| size.as_usize()),
    })
}

fn redaction(settings: &scrape::Redact) -> Result<Stage> {
    let regex = compile(&settings.expression)?;
    require(!regex.is_match(b""), "the regex matches the empty text, and so everywhere")?;
    check_template(&settings.replacement)?;
    Ok(Stage::Redact { regex, replacement: settings.replacement.clone().into() })
}

/// Replaces every match. A result that would pass `max_bytes` is cut there.
fn redact(regex: &Regex, replacement: &[u8], text: &[u8], max_bytes: usize) -> Vec<u8> {
    let (mut out, mut done) = (Vec::with_capacity(text.len()), 0);
    for groups in regex.captures_iter(text) {
        out.extend_from_slice(&text[done..groups.get_match().start()]);
        groups.expand(replacement, &mut out);
        done = groups.get_match().end();
        if out.len() > max_bytes {
            break;
        }
    }
    out.extend_from_slice(&text[done..]);
    out.truncate(max_bytes);
    out
}

/// Runs the stages for one target.
pub(super) struct Worker {
    stages: Arc<Stages>,
    /// For each stage that extracts.
    runners: Vec<Option<Runner>>,
}

#[derive(Default)]
struct Fields<'a>(BTreeMap<&'a str, String>);

impl Fields<'_> {
    fn get<'a>(&'a self, name: &str, entry: &'a Entry) -> Option<&'a str> {
        self.0.get(name).map(String::as_str).or_else(|| entry.labels.get(name)).filter(|value| !value.is_empty())
    }

    /// The field `source`, or without one the line.
    fn input<'a>(&'a self, source: &str, entry: &'a Entry) -> Option<&'a [u8]> {
        if source.is_empty() { Some(&entry.line) } else { self.get(source, entry).map(str::as_bytes) }
    }

    fn assigned(&self, assignments: &[(String, String)], entry: &Entry) -> Vec<(String, String)> {
        assignments.iter().filter_map(|(name, field)| Some((name.clone(), self.get(field, entry)?.into()))).collect()
    }
}

impl Worker {
    pub fn new(stages: Arc<Stages>) -> Self {
        let runner = |stage: &Stage| if let Stage::Extract { query, .. } = stage { Some(query.runner()) } else { None };
        Self { runners: stages.stages.iter().map(runner).collect(), stages }
    }

    /// The entry as the stages leave it, unless one drops it. A stage whose input is missing does nothing.
    pub fn run(&mut self, mut entry: Entry) -> Option<Entry> {
        let mut fields = Fields::default();
        for (stage, runner) in self.stages.stages.iter().zip(&mut self.runners) {
            match stage {
                Stage::Extract { fields: names, source, .. } => {
                    let parse =
                        |(runner, input): (&mut Runner, _)| runner.process(entry.timestamp, input, Metadata::default());
                    let Some(output) = runner.as_mut().zip(fields.input(source, &entry)).and_then(parse) else {
                        continue;
                    };
                    let found =
                        names.iter().filter_map(|(label, name)| Some((&**name, output.parsed.get(label)?.to_string())));
                    fields.0.extend(found.filter(|(_, value)| !value.is_empty()));
                }
                Stage::Regex { regex, source } => {
                    let Some(groups) = fields.input(source, &entry).and_then(|input| regex.captures(input)) else {
                        continue;
                    };
                    let text = |name| Some((name, String::from_utf8_lossy(groups.name(name)?.as_bytes()).into_owned()));
                    let found: Vec<_> = regex.capture_names().flatten().filter_map(text).collect();
                    fields.0.extend(found);
                }
                Stage::Timestamp { format, source } => {
                    let parsed = fields.get(source, &entry).and_then(|text| format.parse(text, entry.timestamp));
                    entry.timestamp = parsed.unwrap_or(entry.timestamp);
                }
                Stage::Labels(assignments) => {
                    let new = fields.assigned(assignments, &entry);
                    if !new.is_empty() {
                        entry.labels =
                            new.iter().map(|(name, value)| (&**name, &**value)).chain(entry.labels.iter()).collect();
                    }
                }
                Stage::Metadata(assignments) => entry.metadata.extend(fields.assigned(assignments, &entry)),
                Stage::Drop { regex, source, longer_than } => {
                    let matches = regex
                        .as_ref()
                        .is_none_or(|regex| fields.input(source, &entry).is_some_and(|input| regex.is_match(input)));
                    if matches && longer_than.is_none_or(|size| entry.line.len() > size) {
                        return None;
                    }
                }
                Stage::Redact { regex, replacement } => {
                    entry.line = redact(regex, replacement, &entry.line, MAX_LINE_BYTES);
                    for value in fields.0.values_mut().chain(entry.metadata.iter_mut().map(|(_, value)| value)) {
                        *value =
                            String::from_utf8_lossy(&redact(regex, replacement, value.as_bytes(), MAX_FIELD_BYTES))
                                .into_owned();
                    }
                }
            }
        }
        Some(entry)
    }
}
