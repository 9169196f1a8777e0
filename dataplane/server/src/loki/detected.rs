//! `detected_labels`, `detected_fields` and `detected_field/NAME/values`: what there is to filter by.

use std::collections::{BTreeMap, BTreeSet};

use axum::extract::Path;
use axum::response::Response;
use logboom_logql::{Field, Selector, Survey};
use logboom_member::Paging;
use logboom_model::{Direction, Labels};
use serde_json::{Value, json};

use super::query::{entries, within_timeout};
use super::{DEFAULT_LIMIT, DEFAULT_SINCE, encode, respond, time_range};
use crate::failure::Reply;
use crate::native::log_query;
use crate::pages::Effort;
use crate::request::Read;

/// How many fields, or values of one, are listed when no limit is named.
const DEFAULT_FIELDS: usize = 1000;

/// Each field takes far more memory than its few bytes in a line.
const MAX_FIELDS: usize = 100_000;

/// Labels that are worth offering even if their values look like identifiers.
const WELL_KNOWN: [&str; 4] = ["cluster", "namespace", "instance", "pod"];

/// `/loki/api/v1/detected_labels`
pub async fn labels(read: Read) -> Reply {
    let selector = read.params.get("query").map_or_else(|| Ok(Selector::all()), Selector::parse)?;
    let (range, mut effort) = (time_range(&read, DEFAULT_SINCE)?, Effort::default());
    let streams = effort.take(read.member.querier().series(&read.scope, &[selector], range).await?);
    let list = respond(&read, streams.len(), move || {
        let mut labels = BTreeMap::<_, BTreeSet<_>>::new();
        for (name, value) in streams.iter().flat_map(Labels::iter) {
            labels.entry(name).or_default().insert(value);
        }
        labels.retain(|name, values| WELL_KNOWN.contains(name) || !values.iter().copied().all(is_identifier));
        let labels = labels.iter().map(|(name, values)| json!({"label": name, "cardinality": values.len()}));
        encode::bare(&effort, &json!({"detectedLabels": Value::from_iter(labels)}))
    });
    Ok(list.await)
}

/// A number or a UUID.
fn is_identifier(value: &str) -> bool {
    let is_uuid = || {
        value.split('-').map(str::len).eq([8, 4, 4, 4, 12]) && value.chars().all(|c| c == '-' || c.is_ascii_hexdigit())
    };
    value.parse().is_ok_and(f64::is_finite) || is_uuid()
}

/// `/loki/api/v1/detected_fields`
pub async fn fields(read: Read) -> Reply {
    let limit = limit(&read)?;
    let describe = |(name, field): (String, Field)| {
        let parsers = Some(&field.parsers).filter(|parsers| !parsers.is_empty());
        let mut about =
            json!({"label": name, "type": field.kind(), "cardinality": field.values.len(), "parsers": parsers});
        if !field.json_path.is_empty() {
            about["jsonPath"] = field.json_path.into();
        }
        about
    };
    survey(&read, Survey::new(limit), move |fields| match fields.is_empty() {
        true => json!({}),
        false => json!({"fields": Value::from_iter(fields.into_iter().map(describe)), "limit": limit}),
    })
    .await
}

/// `/loki/api/v1/detected_field/NAME/values`
pub async fn values(Path(name): Path<String>, read: Read) -> Reply {
    let limit = limit(&read)?;
    survey(&read, Survey::of_field(name), move |fields| {
        let values = fields.into_values().flat_map(|field| field.values).take(limit);
        json!({"values": Value::from_iter(values), "limit": limit})
    })
    .await
}

fn limit(read: &Read) -> Reply<usize> {
    let named = read.params.count("limit", 1)?.or(read.params.count("field_limit", 1)?);
    Ok(named.unwrap_or(DEFAULT_FIELDS).min(MAX_FIELDS))
}

/// Answers with a view of the fields of the query's newest lines.
async fn survey(
    read: &Read,
    mut survey: Survey,
    view: impl FnOnce(BTreeMap<String, Field>) -> Value + Send + 'static,
) -> Reply<Response> {
    let (range, limit) = (time_range(read, DEFAULT_SINCE)?, read.params.count("line_limit", 1)?);
    let paging = Paging { range, direction: Direction::Backward, limit: limit.unwrap_or(DEFAULT_LIMIT), after: None };
    let (rows, effort) = within_timeout(read, entries(read, log_query(&read.params)?, paging)).await?;
    let answer = read.node.host.compute(move || {
        rows.iter().for_each(|row| survey.add(row));
        encode::bare(&effort, &view(survey.finish()))
    });
    Ok(answer.await)
}
