//! Finds out which fields some rows have, so that a user interface can offer them.

use std::collections::{BTreeMap, BTreeSet};

use logboom_model::Row;

use super::extractor::{MAX_JSON_DEPTH, push_key};
use super::fields::CLASH_SUFFIX;
use super::json::{Problem, Scanner, Value};
use super::logfmt::Pairs;
use super::{ERROR, ERROR_DETAILS};
use crate::quantity::Quantity;
use crate::regex::as_text;

/// Nested keys repeat their prefix, so without a bound the names could be far larger than their line.
const MAX_NAME_BYTES: usize = 1024;

/// The fields of the rows that it is shown: their metadata, and their lines read as JSON or else as logfmt.
#[derive(Debug)]
pub struct Survey {
    fields: BTreeMap<String, Field>,
    limit: usize,
    only: Option<String>,
}

/// What is known of one field.
#[derive(Debug, Default)]
pub struct Field {
    /// Its distinct values. None is empty.
    pub values: BTreeSet<String>,
    /// The parsers that give it. Metadata needs none.
    pub parsers: BTreeSet<&'static str>,
    /// The keys that lead to it, if it is from JSON.
    pub json_path: Vec<String>,
}

impl Field {
    /// The first of `int`, `float`, `boolean`, `duration` and `bytes` that every value is, or else `string`.
    pub fn kind(&self) -> &'static str {
        let is = |kind: &str, value: &str| match kind {
            "int" => value.parse::<i64>().is_ok(),
            "float" => value.parse().is_ok_and(f64::is_finite),
            "boolean" => value.to_ascii_lowercase().parse::<bool>().is_ok(),
            "duration" => Quantity::Duration.read(value).is_some(),
            _ => Quantity::Size.read(value).is_some(),
        };
        let mut kinds = ["int", "float", "boolean", "duration", "bytes"].into_iter();
        kinds.find(|kind| self.values.iter().all(|value| is(kind, value))).unwrap_or("string")
    }
}

impl Survey {
    /// Notes the first `limit` fields that it meets.
    pub fn new(limit: usize) -> Self {
        Self { fields: BTreeMap::new(), limit, only: None }
    }

    /// Notes only the field `name`.
    pub fn of_field(name: String) -> Self {
        Self { only: Some(name), ..Self::new(1) }
    }

    /// Looks at a row.
    pub fn add(&mut self, row: &Row) {
        for (name, value) in row.metadata.iter() {
            self.note(name, value.as_bytes());
        }
        let mut scanner = Scanner(&row.line);
        if scanner.peek() == Some(b'{') {
            // As in the parser, the fields before a syntax error count.
            _ = self.add_object(row, &mut scanner, "", &mut Vec::new());
            return;
        }
        for (key, value) in Pairs(&row.line).flatten() {
            let mut name = String::new();
            push_key(&mut name, key);
            self.note_parsed(row, name, value.value(&mut Vec::new()), "logfmt");
        }
    }

    /// The fields, by name.
    pub fn finish(self) -> BTreeMap<String, Field> {
        self.fields
    }

    fn add_object(
        &mut self,
        row: &Row,
        scanner: &mut Scanner<'_>,
        prefix: &str,
        path: &mut Vec<String>,
    ) -> Result<(), Problem> {
        let mut buffer = Vec::new();
        scanner.object(|scanner, key| {
            let (key, mut name) = (key.value(&mut buffer), prefix.to_owned());
            push_key(&mut name, key);
            if name.len().max(key.len()) > MAX_NAME_BYTES || path.len() == MAX_JSON_DEPTH {
                return scanner.value().map(drop);
            }
            path.push(as_text(key).into_owned());
            if scanner.peek() == Some(b'{') {
                self.add_object(row, scanner, &name, path)?;
            } else {
                let value = match scanner.value()? {
                    Value::String(value) => value.value(&mut buffer),
                    Value::Plain(value) => value,
                    Value::Nested(_) | Value::Null => &[],
                };
                if let Some(field) = self.note_parsed(row, name, value, "json")
                    && field.json_path.is_empty()
                {
                    field.json_path.clone_from(path);
                }
            }
            path.pop();
            Ok(())
        })
    }

    fn note_parsed(&mut self, row: &Row, mut name: String, value: &[u8], parser: &'static str) -> Option<&mut Field> {
        if row.stream.get(&name).or(row.metadata.get(&name)).is_some() {
            name += CLASH_SUFFIX;
        }
        let field = self.note(&name, value)?;
        field.parsers.insert(parser);
        Some(field)
    }

    fn note(&mut self, name: &str, value: &[u8]) -> Option<&mut Field> {
        let wanted = !["", ERROR, ERROR_DETAILS].contains(&name) && self.only.as_ref().is_none_or(|only| only == name);
        if !wanted || value.is_empty() || (self.fields.len() >= self.limit && !self.fields.contains_key(name)) {
            return None;
        }
        let field = self.fields.entry(name.to_owned()).or_default();
        field.values.insert(as_text(value).into_owned());
        Some(field)
    }
}
