//! Logboom with its default settings, asked through Loki's API.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use logboom_harness::{Cluster, Member, Usage};
use logboom_model::Settings;
use reqwest::RequestBuilder;
use serde::Deserialize;

use super::contender::Contender;
use super::question::{Answer, Question, quoted};
use crate::push::NANOS_PER_SECOND;
use crate::workload::{JSON_APP, MINUTE, NEWEST, Probes, SPAN};

const ALL: &str = r#"{app=~".+"}"#;
/// A store merges a past day one last time, once it has had nothing new for this long.
const PAST_DAY_MERGE_DELAY: Duration = Duration::from_secs(60);

pub struct Logboom {
    /// Those that take pushes, in turn. The first takes the queries.
    entrances: Vec<Arc<Member>>,
    pushes: Cell<usize>,
    hasty: bool,
    cluster: Cluster,
}

impl Logboom {
    pub async fn start(binary: &Path, hasty: bool) -> Result<Self> {
        Ok(Self::on(Cluster::serve(binary, &Settings::default()).await?, hasty))
    }

    pub fn on(cluster: Cluster, hasty: bool) -> Self {
        let mut entrances = cluster.members();
        entrances.retain(|member| !member.name().starts_with("store"));
        Self { entrances, pushes: Cell::new(0), hasty, cluster }
    }

    pub fn member(&self) -> &Member {
        &self.entrances[0]
    }
}

#[derive(Deserialize)]
struct Envelope {
    data: Data,
}

#[derive(Deserialize)]
#[serde(tag = "resultType", content = "result", rename_all = "lowercase")]
enum Data {
    Streams(Vec<Lines>),
    Vector(Vec<Sample>),
    Matrix(Vec<Series>),
}

#[derive(Deserialize)]
struct Lines {
    values: Vec<(String, String)>,
}

#[derive(Deserialize)]
struct Sample {
    value: (f64, String),
}

#[derive(Deserialize)]
struct Series {
    metric: App,
    values: Vec<(f64, String)>,
}

#[derive(Deserialize)]
struct App {
    app: String,
}

impl Contender for Logboom {
    fn push(&self) -> RequestBuilder {
        self.entrances[self.pushes.replace(self.pushes.get() + 1) % self.entrances.len()].post("/loki/api/v1/push")
    }

    fn flushes(&self) -> Vec<RequestBuilder> {
        self.entrances.iter().map(|member| member.post("/admin/v1/flush")).collect()
    }

    fn merge_delay(&self) -> Duration {
        if self.hasty { Duration::ZERO } else { PAST_DAY_MERGE_DELAY }
    }

    fn usage(&mut self) -> Result<Usage> {
        self.cluster.members().iter().try_fold(Usage::default(), |all, member| {
            let Usage { cpu, resident_bytes, peak_resident_bytes } = member.usage()?;
            Ok(Usage {
                cpu: all.cpu + cpu,
                resident_bytes: all.resident_bytes + resident_bytes,
                peak_resident_bytes: all.peak_resident_bytes + peak_resident_bytes,
            })
        })
    }

    fn processes(&self) -> u32 {
        self.cluster.members().len() as u32
    }

    fn data_dir(&self) -> PathBuf {
        self.member().data_dir().to_owned()
    }

    fn spellings(&self, question: Question, probes: &Probes) -> Vec<String> {
        let count = |lines: String| format!("sum(count_over_time({lines} [6h]))");
        vec![match question {
            Question::Needle => format!("{ALL} |= {}", quoted(&probes.needle)),
            Question::Fragment => format!("{ALL} |= {}", quoted(&probes.fragment())),
            Question::PhraseCount => count(format!("{ALL} |= {}", quoted(&probes.phrase))),
            Question::RegexCount => count(format!("{ALL} |~ {}", quoted(&probes.regex))),
            Question::JsonFilter => count(format!("{{app=\"{JSON_APP}\"}} | json | status >= 500")),
            Question::Volume => format!("sum by (app) (count_over_time({ALL} [1m]))"),
            Question::Newest => ALL.to_owned(),
        }]
    }

    fn ask(&self, question: Question, spelling: &str, start: i64) -> RequestBuilder {
        let end = start + SPAN;
        let (route, parameters) = match question {
            Question::Needle | Question::Fragment | Question::Newest => {
                ("query_range", vec![("start", start), ("end", end), ("limit", NEWEST as i64)])
            }
            Question::PhraseCount | Question::RegexCount | Question::JsonFilter => ("query", vec![("time", end)]),
            Question::Volume => ("query_range", vec![("start", start + MINUTE), ("end", end), ("step", 60)]),
        };
        self.member().get(&format!("/loki/api/v1/{route}")).query(&[("query", spelling)]).query(&parameters)
    }

    fn understand(_: Question, body: &[u8]) -> Result<Answer> {
        Ok(match serde_json::from_slice::<Envelope>(body)?.data {
            Data::Streams(streams) => {
                let entries = streams.iter().flat_map(|stream| &stream.values);
                Answer::lines(entries.map(|(timestamp, _)| timestamp.parse()).collect::<Result<_, _>>()?)
            }
            Data::Vector(samples) => {
                Answer::Count(samples.iter().map(|sample| sample.value.1.parse::<u64>()).sum::<Result<_, _>>()?)
            }
            Data::Matrix(matrix) => {
                // A point counts the minute before it.
                let point = |(end, count): (f64, String)| Ok((end as i64 * NANOS_PER_SECOND - MINUTE, count.parse()?));
                let mut volume = BTreeMap::new();
                for series in matrix {
                    volume.insert(series.metric.app, series.values.into_iter().map(point).collect::<Result<_>>()?);
                }
                Answer::Volume(volume)
            }
        })
    }
}
