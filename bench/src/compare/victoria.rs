//! VictoriaLogs with its default settings, in either of its modes, asked in the LogsQL that suits it best.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use logboom_harness::{Port, Process, Usage, client, success, wait_for};
use reqwest::{Client, RequestBuilder};
use serde::Deserialize;
use tempfile::TempDir;

use super::contender::Contender;
use super::question::{Answer, Question, quoted};
use crate::workload::{JSON_APP, NEWEST, Probes, SPAN};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Splits JSON lines into columns, and cannot give them back as they were.
    AsShipped,
    WholeLines,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Self::AsShipped => "VictoriaLogs as shipped",
            Self::WholeLines => "VictoriaLogs, lines kept whole",
        }
    }
}

pub struct VictoriaLogs {
    process: Process,
    mode: Mode,
    client: Client,
    port: Port,
    folder: TempDir,
}

impl VictoriaLogs {
    pub async fn start(binary: &Path, mode: Mode) -> Result<Self> {
        let (port, folder) = (Port::reserve()?, TempDir::with_prefix("victoria-logs-")?);
        let mut command = Command::new(binary);
        command.arg(format!("-httpListenAddr={}", port.address()));
        command.arg("-storageDataPath").arg(folder.path().join("data"));
        command.arg(format!("-loki.disableMessageParsing={}", mode == Mode::WholeLines));
        let log = folder.path().join("log");
        let server = Self { process: Process::spawn(&mut command, &log)?, mode, client: client()?, port, folder };
        let started = wait_for("VictoriaLogs to start", || success(server.post("/health"))).await;
        started.with_context(|| fs::read_to_string(&log).unwrap_or_default())?;
        Ok(server)
    }

    fn post(&self, path: &str) -> RequestBuilder {
        self.client.post(format!("http://{}{path}", self.port.address()))
    }

    /// Each filter on the message and, where lines are split, on `columns` too.
    fn on_fields(&self, columns: &[&str], filters: &[String]) -> Vec<String> {
        let columns = if self.mode == Mode::AsShipped { columns } else { &[] };
        let fields = [""].iter().chain(columns);
        fields.flat_map(|field| filters.iter().map(move |filter| format!("{field}{filter}"))).collect()
    }
}

/// Filters that find `text`: as whole words, which its index serves; as a substring; and as a regex.
fn text_filters(text: &str) -> [String; 3] {
    [quoted(text), format!("*{}*", quoted(text)), format!("~{}", quoted(&regex::escape(text)))]
}

#[derive(Deserialize)]
struct Row {
    #[serde(rename = "_time", default)]
    time: String,
    #[serde(default)]
    app: String,
    #[serde(default)]
    lines: String,
}

impl Row {
    fn timestamp(&self) -> Result<i64> {
        Ok(self.time.parse::<jiff::Timestamp>()?.as_nanosecond().try_into()?)
    }
}

impl Contender for VictoriaLogs {
    fn push(&self) -> RequestBuilder {
        self.post("/insert/loki/api/v1/push?_msg_field=message,msg")
    }

    fn flushes(&self) -> Vec<RequestBuilder> {
        vec![self.post("/internal/force_flush")]
    }

    fn merge_delay(&self) -> Duration {
        Duration::ZERO
    }

    fn usage(&mut self) -> Result<Usage> {
        self.process.usage()
    }

    fn data_dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    fn spellings(&self, question: Question, probes: &Probes) -> Vec<String> {
        let counted = |filters: Vec<String>| filters.iter().map(|it| format!("{it} | count() lines")).collect();
        match question {
            Question::Needle => self.on_fields(&["trace_id:", "*:"], &text_filters(&probes.needle)),
            Question::Fragment => self.on_fields(&["trace_id:", "*:"], &text_filters(&probes.fragment())[1..]),
            Question::PhraseCount => counted(self.on_fields(&["*:"], &text_filters(&probes.phrase))),
            Question::RegexCount => counted(self.on_fields(&["*:"], &[format!("~{}", quoted(&probes.regex))])),
            Question::JsonFilter => counted(vec![match self.mode {
                Mode::AsShipped => format!("{{app=\"{JSON_APP}\"}} status:>=500"),
                Mode::WholeLines => format!("{{app=\"{JSON_APP}\"}} | unpack_json fields (status) | status:>=500"),
            }]),
            Question::Volume => vec!["* | stats by (_time:1m, app) count() lines".to_owned()],
            Question::Newest => vec!["*".to_owned(), format!("* | sort by (_time desc) limit {NEWEST}")],
        }
    }

    fn ask(&self, question: Question, spelling: &str, start: i64) -> RequestBuilder {
        let request = self.post("/select/logsql/query").query(&[("query", spelling)]);
        let request = request.query(&[("start", start), ("end", start + SPAN)]);
        // The parameter asks for the newest lines. A search for a few lines does not need it.
        if question == Question::Newest { request.query(&[("limit", NEWEST)]) } else { request }
    }

    fn understand(question: Question, body: &[u8]) -> Result<Answer> {
        let rows = serde_json::Deserializer::from_slice(body).into_iter().collect::<Result<Vec<Row>, _>>()?;
        Ok(match question {
            Question::Needle | Question::Fragment | Question::Newest => {
                Answer::lines(rows.iter().map(Row::timestamp).collect::<Result<_>>()?)
            }
            Question::PhraseCount | Question::RegexCount | Question::JsonFilter => {
                Answer::Count(rows.iter().map(|row| row.lines.parse::<u64>()).sum::<Result<_, _>>()?)
            }
            Question::Volume => {
                let mut volume = BTreeMap::<_, BTreeMap<_, _>>::new();
                for row in rows {
                    volume.entry(row.app.clone()).or_default().insert(row.timestamp()?, row.lines.parse()?);
                }
                Answer::Volume(volume)
            }
        })
    }
}
