//! The ways to write rows one after another: log lines, heartbeats, notices, and the error that ends an answer.

use std::borrow::Cow;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use logboom_model::{Error, Position, Row, ScanStats, Timestamp};
use ulid::{ULID_LEN, Ulid};

use crate::json::{Json, line_text};

const NANOS_PER_MILLI: u64 = 1_000_000;

/// How the rows of an export or a stream are written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RowFormat {
    /// A JSON object on each line.
    Ndjson,
    /// The same objects as server-sent events, whose ids are their cursors.
    Events,
    /// `ULID line`. It has no cursors and no heartbeats, and what is not a log line has the nil ULID.
    OkLog,
}

impl RowFormat {
    pub fn content_type(self) -> &'static str {
        match self {
            Self::Ndjson => "application/x-ndjson",
            Self::Events => "text/event-stream",
            Self::OkLog => "text/plain; charset=utf-8",
        }
    }

    pub fn line(self, out: &mut Vec<u8>, row: &Row, cursor: &str) {
        if self == Self::OkLog {
            return record(out, ulid(row.position), &row.line);
        }
        self.object(out, Some(cursor), |out| {
            let labels = row.stream.iter().chain(row.metadata.iter()).chain(row.parsed.iter());
            let text = line_text(&row.line);
            out.raw(r#""timestamp":"#).nanos(row.position.timestamp).raw(r#","labels":"#).object(labels);
            out.raw(r#","line":"#).string(&text);
            if let Cow::Owned(_) = text {
                out.raw(r#","lineBase64":"#).string(&BASE64_STANDARD.encode(&row.line));
            }
        });
    }

    pub fn heartbeat(self, out: &mut Vec<u8>, cursor: &str) {
        if self != Self::OkLog {
            self.object(out, Some(cursor), |out| _ = out.raw(r#""heartbeat":true"#));
        }
    }

    pub fn notice(self, out: &mut Vec<u8>, text: &str, cursor: Option<&str>) {
        match self {
            Self::OkLog => record(out, Ulid::nil(), format!("notice: {text}").as_bytes()),
            _ => self.object(out, cursor, |out| _ = out.raw(r#""notice":"#).string(text)),
        }
    }

    pub fn stats(self, out: &mut Vec<u8>, stats: ScanStats) {
        self.object(out, None, |out| _ = out.raw(r#""stats":"#).raw(&scan_stats(stats)));
    }

    pub fn error(self, out: &mut Vec<u8>, error: &Error) {
        match self {
            Self::OkLog => record(out, Ulid::nil(), format!("error: {error}").as_bytes()),
            _ => self.object(out, None, |out| {
                out.raw(r#""error":"#)
                    .string(&error.message)
                    .raw(&format!(r#","status":{}"#, error.code.http_status()));
            }),
        }
    }

    fn object(self, out: &mut Vec<u8>, cursor: Option<&str>, fields: impl FnOnce(&mut Vec<u8>)) {
        let event = self == Self::Events;
        if let Some(cursor) = cursor.filter(|_| event) {
            out.raw("id: ").raw(cursor).raw("\n");
        }
        fields(out.raw(if event { "data: {" } else { "{" }));
        if let Some(cursor) = cursor {
            out.raw(r#","cursor":"#).string(cursor);
        }
        out.raw(if event { "}\n\n" } else { "}\n" });
    }
}

/// What a query cost, as a JSON object.
pub fn scan_stats(stats: ScanStats) -> String {
    let counts = serde_json::json!({
        "blocksRead": stats.blocks_read,
        "blocksSkipped": stats.blocks_skipped,
        "bucketBytes": stats.bucket_bytes,
        "bucketRequests": stats.bucket_requests,
        "bytesRead": stats.bytes_read,
        "bytesSkipped": stats.bytes_skipped,
        "linesRead": stats.lines_read,
    });
    counts.to_string()
}

/// A record must stay on one line, so a newline inside it is written as `\n`.
fn record(out: &mut Vec<u8>, id: Ulid, line: &[u8]) {
    out.raw(id.array_to_str(&mut [0; ULID_LEN])).raw(" ");
    for (index, part) in line.split(|byte| *byte == b'\n').enumerate() {
        out.raw(if index == 0 { "" } else { "\\n" }).extend_from_slice(part);
    }
    out.push(b'\n');
}

/// The same for a record on every node and in every answer. After the milliseconds come the remaining nanoseconds
/// (20 bits), the batch (38) and the index in it (22), so ULIDs sort by time, and one writer's ties as they arrived.
fn ulid(Position { timestamp, stamp, index }: Position) -> Ulid {
    let nanos = u64::try_from(timestamp.0).unwrap_or(0);
    let batch = stamp.id.writer.0.wrapping_add(stamp.id.sequence) % (1 << 38);
    let rest = u128::from(nanos % NANOS_PER_MILLI) << 60 | u128::from(batch << 22) | u128::from(index % (1 << 22));
    Ulid::from_parts(nanos / NANOS_PER_MILLI, rest)
}

/// The timestamp of the record that has this ULID. For a ULID from elsewhere, it is a moment of the same millisecond.
pub fn ulid_time(id: Ulid) -> Timestamp {
    let nanos = ((id.random() >> 60) as u64).min(NANOS_PER_MILLI - 1);
    Timestamp(0) + Duration::from_millis(id.timestamp_ms()) + Duration::from_nanos(nanos)
}

#[cfg(test)]
mod tests {
    use logboom_model::Labels;

    use super::*;

    #[test]
    fn a_line_can_break_out_of_no_format() {
        let row = Row {
            position: Position { timestamp: Timestamp(1_000_000), index: 3, ..Position::default() },
            stream: Labels::from_iter([("j", "a")]),
            metadata: Labels::from_iter([("i", "7")]),
            parsed: Labels::default(),
            line: b"\"\n\xff".to_vec(),
        };
        let json =
            r#"{"timestamp":"1000000","labels":{"j":"a","i":"7"},"line":"\"\n�","lineBase64":"Igr/","cursor":"c"}"#;
        for (format, want) in [
            (RowFormat::Ndjson, format!("{json}\n").into_bytes()),
            (RowFormat::Events, format!("id: c\ndata: {json}\n\n").into_bytes()),
            (RowFormat::OkLog, b"00000000010000000000000003 \"\\n\xff\n".to_vec()),
        ] {
            let mut out = Vec::new();
            format.line(&mut out, &row, "c");
            assert_eq!(out, want, "{}", String::from_utf8_lossy(&out));
        }
    }
}
