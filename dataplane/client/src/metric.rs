//! The reads that go through Loki's routes: metric queries and label listings.

use std::collections::BTreeMap;

use logboom_model::{Labels, LabelsError, Period, Result, Timestamp, is_label_name};
use serde::Deserialize;

use crate::{Client, Read, Stats};

/// An answer, and what its reader should be warned of.
#[derive(Debug, Deserialize)]
pub struct Answer<T> {
    /// What was asked for.
    pub data: T,
    /// Not empty if the answer is partial.
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// One value of one series.
#[derive(Debug)]
pub struct Sample {
    /// The series.
    pub labels: Labels,
    /// When it had this value.
    pub timestamp: Timestamp,
    /// A decimal number, `NaN`, `+Inf` or `-Inf`.
    pub value: String,
}

type Point = (f64, String);

#[derive(Deserialize)]
struct Outcome {
    #[serde(flatten)]
    result: Evaluated,
    #[serde(default)]
    stats: Cost,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Cost {
    scan: Stats,
}

#[derive(Deserialize)]
#[serde(tag = "resultType", content = "result", rename_all = "lowercase")]
enum Evaluated {
    Matrix(Vec<Series>),
    Vector(Vec<Series>),
    Scalar(Point),
}

#[derive(Deserialize)]
struct Series {
    metric: BTreeMap<String, String>,
    #[serde(default)]
    values: Vec<Point>,
    value: Option<Point>,
}

impl Client {
    /// Evaluates a metric query: at each `step` if the read has a start or a step is given, and else once, at its end.
    pub async fn metric(&self, read: &Read, step: Option<Period>) -> Result<Answer<(Vec<Sample>, Stats)>> {
        let call = match (read.start, step) {
            (None, None) => read.call("/loki/api/v1/query").with("time", read.end),
            _ => read.call("/loki/api/v1/query_range").with("step", step),
        };
        let Answer { data: Outcome { result, stats }, warnings } = self.json(&call).await?;
        let series = match result {
            Evaluated::Matrix(series) | Evaluated::Vector(series) => series,
            Evaluated::Scalar(point) => {
                vec![Series { metric: BTreeMap::new(), values: Vec::new(), value: Some(point) }]
            }
        };
        let samples = series.into_iter().flat_map(|Series { metric, values, value }| {
            let labels = Labels::from_iter(metric);
            values.into_iter().chain(value).map(move |(seconds, value)| {
                let timestamp = Timestamp(((seconds * 1000.0).round() as i64).saturating_mul(1_000_000));
                Sample { labels: labels.clone(), timestamp, value }
            })
        });
        Ok(Answer { data: (samples.collect(), stats.scan), warnings })
    }

    /// The streams that the read's query, a selector, selects.
    pub async fn series(&self, read: &Read) -> Result<Answer<Vec<Labels>>> {
        let call = read.call("/loki/api/v1/series").with("match[]", [&read.query]);
        let Answer::<Vec<BTreeMap<String, String>>> { data, warnings } = self.json(&call).await?;
        Ok(Answer { data: data.into_iter().map(Labels::from_iter).collect(), warnings })
    }

    /// The label names of the streams that the read's query selects, or the values of the label `name`. An empty query
    /// selects all streams.
    pub async fn labels(&self, read: &Read, name: Option<&str>) -> Result<Answer<Vec<String>>> {
        let path = match name {
            Some(name) if !is_label_name(name) => return Err(LabelsError::BadName(name.into()).into()),
            Some(name) => format!("/loki/api/v1/label/{name}/values"),
            None => "/loki/api/v1/labels".into(),
        };
        let (start, end) = (read.start.or(Some(Timestamp::MIN)), read.end.or(Some(Timestamp::MAX)));
        self.json(&Read { start, end, ..read.clone() }.call(path)).await
    }
}
