//! Loki's answers. Grafana reads them with a streaming parser, so the order of keys is part of the contract:
//! `resultType`, `encodingFlags`, `result`, `stats`, and `stream` before `values`.

use std::collections::HashMap;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::{HeaderMap, header};
use logboom_logql::Series;
use logboom_model::{Labels, Row, ScanStats, Timestamp};
use serde_json::{Value, json};

use crate::json::{Json, line_text};
use crate::pages::Effort;
use crate::request::header_lists;
use crate::row_format::scan_stats;

/// Where an entry's metadata and parsed labels go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// Among its stream's labels, so that each distinct set is a stream.
    Merged,
    /// In a third element of the entry.
    Categorized,
}

impl Shape {
    pub fn asked_by(headers: &HeaderMap) -> Self {
        let categorized = header_lists(headers, "x-loki-response-encoding-flags", "categorize-labels");
        if categorized { Self::Categorized } else { Self::Merged }
    }

    /// The key that announces the shape, with a comma after it; or nothing.
    pub fn flags(self) -> &'static str {
        match self {
            Self::Merged => "",
            Self::Categorized => r#""encodingFlags":["categorize-labels"],"#,
        }
    }
}

/// What a query found.
pub enum Found {
    Streams(Vec<Row>, Shape),
    Matrix(Vec<Series>),
    Vector(Vec<Series>),
    Scalar(Timestamp, f64),
}

/// The answer to `query` or `query_range`.
pub fn result(found: &Found, effort: &Effort, took: Duration) -> Response {
    success(effort, |out| {
        let mut entries = 0;
        out.raw(r#"{"resultType":"#);
        match found {
            Found::Streams(rows, shape) => {
                entries = rows.len();
                out.reserve(rows.iter().map(|row| row.line.len() + 32).sum());
                streams(out.raw(r#""streams","#).raw(shape.flags()).raw(r#""result":"#), rows, *shape);
            }
            Found::Matrix(all) => {
                out.raw(r#""matrix","result":["#).each(all, |out, series| {
                    out.raw(r#"{"metric":"#).object(series.labels.iter()).raw(r#","values":["#);
                    out.each(&series.points, |out, (time, value)| point(out, *time, *value)).raw("]}");
                });
                out.raw("]");
            }
            Found::Vector(all) => {
                let samples = all.iter().filter_map(|series| Some((&series.labels, series.points.last()?)));
                out.raw(r#""vector","result":["#).each(samples, |out, (labels, (time, value))| {
                    point(out.raw(r#"{"metric":"#).object(labels.iter()).raw(r#","value":"#), *time, *value);
                    out.raw("}");
                });
                out.raw("]");
            }
            Found::Scalar(time, value) => point(out.raw(r#""scalar","result":"#), *time, *value),
        }
        summary(out.raw(r#","stats":{"summary":"#), effort, entries, took);
        scanned(out.raw(","), effort.stats);
        out.raw("}}");
    })
}

/// The envelope of every answer, around what `data` writes.
pub fn success(effort: &Effort, data: impl FnOnce(&mut Vec<u8>)) -> Response {
    let mut out = Vec::new();
    data(out.raw(r#"{"status":"success","data":"#));
    if let Some(warning) = effort.warning() {
        out.raw(r#","warnings":"#).strings([warning]);
    }
    out.raw("}\n");
    json(effort, out)
}

/// The answer of a route that has no envelope.
pub fn bare(effort: &Effort, body: &Value) -> Response {
    json(effort, format!("{body}\n").into_bytes())
}

fn json(effort: &Effort, body: Vec<u8>) -> Response {
    effort.mark(([(header::CONTENT_TYPE, "application/json; charset=utf-8")], body).into_response())
}

/// An array of streams, sorted by labels. Each keeps the order of `rows`.
pub fn streams<'r>(out: &mut Vec<u8>, rows: impl IntoIterator<Item = &'r Row>, shape: Shape) {
    let mut streams: HashMap<Labels, Vec<&Row>> = HashMap::new();
    for row in rows {
        let labels = match shape {
            Shape::Merged if !row.metadata.is_empty() || !row.parsed.is_empty() => {
                row.stream.iter().chain(row.metadata.iter()).chain(row.parsed.iter()).collect()
            }
            _ => row.stream.clone(),
        };
        streams.entry(labels).or_default().push(row);
    }
    let mut streams = Vec::from_iter(streams);
    streams.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
    out.raw("[").each(streams, |out, (labels, rows)| {
        out.raw(r#"{"stream":"#).object(labels.iter()).raw(r#","values":["#);
        out.each(rows, |out, row| entry(out, row, shape)).raw("]}");
    });
    out.raw("]");
}

fn entry(out: &mut Vec<u8>, row: &Row, shape: Shape) {
    out.raw("[").nanos(row.position.timestamp).raw(",").string(&line_text(&row.line));
    if shape == Shape::Categorized {
        let categories = [("structuredMetadata", &row.metadata), ("parsed", &row.parsed)];
        let filled = categories.into_iter().filter(|(_, labels)| !labels.is_empty());
        out.raw(",{").each(filled, |out, (name, labels)| _ = out.string(name).raw(":").object(labels.iter())).raw("}");
    }
    out.raw("]");
}

/// A number of seconds, to the millisecond, and a value as a string.
fn point(out: &mut Vec<u8>, time: Timestamp, value: f64) {
    // Nearly all points are counts at whole seconds, and integers are written several times faster.
    if time.0 % 1_000_000_000 == 0 && value == f64::from(value as u32) && value.is_sign_positive() {
        out.raw("[").raw(itoa::Buffer::new().format(time.0 / 1_000_000_000)).raw(",\"");
        out.raw(itoa::Buffer::new().format(value as u32)).raw("\"]");
        return;
    }
    let seconds = time.0.div_euclid(1_000_000) as f64 / 1000.0;
    out.raw(&match value {
        f64::INFINITY => format!(r#"[{seconds},"+Inf"]"#),
        f64::NEG_INFINITY => format!(r#"[{seconds},"-Inf"]"#),
        _ => format!(r#"[{seconds},"{value}"]"#),
    });
}

/// `logcli` decodes the rates as integers.
fn summary(out: &mut Vec<u8>, effort: &Effort, entries: usize, took: Duration) {
    let (bytes, lines, seconds) = (effort.stats.bytes_read, effort.stats.lines_read, took.as_secs_f64());
    let rate = |count: u64| (count as f64 / seconds.max(1e-6)) as i64;
    out.raw(&format!(r#"{{"bytesProcessedPerSecond":{},"linesProcessedPerSecond":{},"#, rate(bytes), rate(lines)));
    out.raw(&format!(r#""totalBytesProcessed":{bytes},"totalLinesProcessed":{lines},"#));
    out.raw(&format!(r#""execTime":{seconds},"totalEntriesReturned":{entries}}}"#));
}

/// What the scan read and skipped: in Loki's terms, where a block is a chunk, and then in Logboom's own.
fn scanned(out: &mut Vec<u8>, stats: ScanStats) {
    let store = json!({
        "totalChunksRef": stats.blocks_read + stats.blocks_skipped,
        "totalChunksDownloaded": stats.blocks_read,
        "chunk": {"decompressedBytes": stats.bytes_read, "decompressedLines": stats.lines_read},
    });
    out.raw(&format!(r#""querier":{{"store":{store}}},"scan":{}"#, scan_stats(stats)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn points_are_seconds_and_strings() {
        for (nanos, value, want) in [
            (1_750_000_020_000_000_000, 3.0, r#"[1750000020,"3"]"#),
            (1_750_000_020_500_900_000, 0.25, r#"[1750000020.5,"0.25"]"#),
            (0, f64::NAN, r#"[0,"NaN"]"#),
            (0, f64::INFINITY, r#"[0,"+Inf"]"#),
            (-1_000_000, f64::NEG_INFINITY, r#"[-0.001,"-Inf"]"#),
        ] {
            let mut out = Vec::new();
            point(&mut out, Timestamp(nanos), value);
            assert_eq!(String::from_utf8(out).unwrap(), want);
        }
    }
}
