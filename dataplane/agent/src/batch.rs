//! Entries on their way to the cluster, and their form as a Loki push.

use std::collections::HashMap;
use std::fmt::Write;

use bytes::Bytes;
use logboom_model::{Labels, Timestamp};
use prost::Message;

/// A batch is sent once it has this much.
const FULL_BYTES: usize = 1 << 20;

/// A reader that has caught up sends this much without waiting for more, which keeps its memory small.
const WORTH_A_PUSH_BYTES: usize = 128 << 10;

/// What an entry takes beside its text, so that empty lines fill a batch too.
const ENTRY_BYTES: usize = 64;

/// One log entry.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Entry {
    /// Its stream.
    pub labels: Labels,
    /// Its time.
    pub timestamp: Timestamp,
    /// Its text.
    pub line: Vec<u8>,
    /// Its structured metadata.
    pub metadata: Vec<(String, String)>,
}

#[derive(Clone, Message)]
struct PushRequest {
    #[prost(message, repeated, tag = "1")]
    streams: Vec<Stream>,
}

#[derive(Clone, Message)]
struct Stream {
    #[prost(string, tag = "1")]
    labels: String,
    #[prost(message, repeated, tag = "2")]
    entries: Vec<StreamEntry>,
}

#[derive(Clone, Message)]
struct StreamEntry {
    #[prost(message, required, tag = "1")]
    time: Time,
    #[prost(bytes = "vec", tag = "2")]
    line: Vec<u8>,
    #[prost(message, repeated, tag = "3")]
    metadata: Vec<Pair>,
}

#[derive(Clone, Message)]
struct Time {
    #[prost(int64, tag = "1")]
    seconds: i64,
    #[prost(int32, tag = "2")]
    nanos: i32,
}

#[derive(Clone, Message)]
struct Pair {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    value: String,
}

/// Entries that are sent as one push. Those of a stream keep their order.
#[derive(Debug, Default)]
pub struct Batch {
    streams: Vec<Stream>,
    places: HashMap<Labels, usize>,
    /// The stream of the last entry, which is most often that of the next.
    last: Option<(Labels, usize)>,
    entries: u64,
    bytes: usize,
}

impl Batch {
    /// Adds an entry.
    pub fn push(&mut self, entry: Entry) {
        let Entry { labels, timestamp, line, metadata } = entry;
        let place = match &self.last {
            Some((last, place)) if last.same_as(&labels) => *place,
            _ => *self.places.entry(labels.clone()).or_insert_with(|| {
                self.bytes += labels.memory_bytes();
                self.streams.push(Stream { labels: quote(&labels), entries: Vec::new() });
                self.streams.len() - 1
            }),
        };
        self.last = Some((labels, place));
        self.entries += 1;
        self.bytes +=
            ENTRY_BYTES + line.len() + metadata.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>();
        let time = Time {
            seconds: timestamp.0.div_euclid(1_000_000_000),
            nanos: timestamp.0.rem_euclid(1_000_000_000) as i32,
        };
        let metadata = metadata.into_iter().map(|(name, value)| Pair { name, value }).collect();
        self.streams[place].entries.push(StreamEntry { time, line, metadata });
    }

    /// How many entries it has.
    pub fn entries(&self) -> u64 {
        self.entries
    }

    /// Whether it should be sent without waiting for more.
    pub fn is_full(&self) -> bool {
        self.bytes >= FULL_BYTES
    }

    pub(crate) fn is_worth_a_push(&self) -> bool {
        self.bytes >= WORTH_A_PUSH_BYTES
    }

    /// Empties the batch into the body of a push.
    pub fn take(&mut self) -> Bytes {
        pack(std::mem::take(self).streams)
    }
}

fn pack(streams: Vec<Stream>) -> Bytes {
    let plain = PushRequest { streams }.encode_to_vec();
    snap::raw::Encoder::new().compress_vec(&plain).expect("a batch is far below snappy's 4 GiB").into()
}

fn unpack(body: &[u8]) -> Option<Vec<Stream>> {
    Some(PushRequest::decode(&*snap::raw::Decoder::new().decompress_vec(body).ok()?).ok()?.streams)
}

/// The first half of a body's entries and the second, if it has more than one.
pub(crate) fn halve(body: &[u8]) -> Option<[Bytes; 2]> {
    let mut first = unpack(body)?;
    let mut room = first.iter().map(|stream| stream.entries.len()).sum::<usize>() / 2;
    if room == 0 {
        return None;
    }
    let cut = |stream: &mut Stream| {
        let kept = room.min(stream.entries.len());
        room -= kept;
        Stream { labels: stream.labels.clone(), entries: stream.entries.split_off(kept) }
    };
    let second = first.iter_mut().map(cut).collect();
    Some(
        [first, second]
            .map(|half: Vec<_>| pack(half.into_iter().filter(|stream| !stream.entries.is_empty()).collect())),
    )
}

/// A label set as LogQL and Loki's push write it.
pub(crate) fn quote(labels: &Labels) -> String {
    let pair = |(name, value): (&str, &str)| {
        let mut pair = format!("{name}=\"");
        for c in value.chars() {
            let _ = match c {
                '"' | '\\' => write!(pair, "\\{c}"),
                c if c.is_ascii_control() => write!(pair, "\\x{:02x}", c as u8),
                c => pair.write_char(c),
            };
        }
        pair + "\""
    };
    format!("{{{}}}", labels.iter().map(pair).collect::<Vec<_>>().join(", "))
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// Each entry of a body as `labels time line name=value...`.
    pub fn describe(body: &[u8]) -> Vec<String> {
        let one = |labels: &str, entry: &StreamEntry| {
            let metadata: String = entry.metadata.iter().map(|pair| format!(" {}={}", pair.name, pair.value)).collect();
            format!("{labels} {} {}{metadata}", entry.time.seconds, String::from_utf8_lossy(&entry.line))
        };
        unpack(body)
            .unwrap()
            .iter()
            .flat_map(|stream| stream.entries.iter().map(|entry| one(&stream.labels, entry)))
            .collect()
    }

    #[test]
    fn halves_keep_every_entry_in_order_down_to_one() {
        let mut batch = Batch::default();
        for (app, line) in [("a", "1"), ("b", "2"), ("a", "3")] {
            batch.push(Entry { labels: Labels::from_iter([("app", app)]), line: line.into(), ..Entry::default() });
        }
        let body = batch.take();
        let [first, second] = halve(&body).unwrap();
        assert_eq!([describe(&first), describe(&second)].concat(), describe(&body));
        assert_eq!((describe(&first), halve(&first)), (vec![r#"{app="a"} 0 1"#.to_string()], None));
    }

    #[test]
    fn any_label_value_is_quoted_so_that_logql_reads_it_back() {
        let labels = Labels::from_iter([("a", "\"\\\n\u{7f}\u{e9}\u{200b}"), ("b", "}")]);
        assert!(logboom_logql::Selector::parse(&quote(&labels)).unwrap().matches(&labels));
    }
}
