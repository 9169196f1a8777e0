//! Loki's `PushRequest`, read in place. Generated code would allocate and check for UTF-8 once a line.
//!
//! ```text
//! PushRequest { 1: repeated Stream }       Stream { 1: labels, 2: repeated Entry }
//! Entry { 1: { 1: seconds, 2: nanos }, 2: line, 3: repeated { 1: name, 2: value } }
//! ```

use logboom_model::codec::{DecodeError, ensure};
use logboom_model::{Error, MetadataBuf, Result, Timestamp};

use super::message::{Message, malformed};
use super::{Sink, label_set};

/// Decodes a `PushRequest` that is no longer compressed. Lines are slices of `body`.
pub fn loki_protobuf(body: &[u8], sink: &mut impl Sink) -> Result<()> {
    let mut request = Message::new(body);
    let mut metadata = MetadataBuf::default();
    for index in 0.. {
        let at = body.len() - request.rest().len();
        let place = |error: Error| error.context(format!("protobuf body, streams[{index}] at byte {at}"));
        let Some(bytes) = request.next_of(1).map_err(|error| place(malformed(error)))? else { break };
        stream(bytes, &mut metadata, sink).map_err(place)?;
    }
    Ok(())
}

fn stream(bytes: &[u8], metadata: &mut MetadataBuf, sink: &mut impl Sink) -> Result<()> {
    // Encoders put the labels first, so looking for them apart costs nothing; the format allows any order.
    let labels = Message::new(bytes).next_of(1).map_err(malformed)?;
    let labels = label_set(labels.ok_or_else(|| Error::invalid("the stream has no labels"))?)?;
    let mut stream = Message::new(bytes);
    for index in 0.. {
        let place = |error| malformed(error).context(format!("entries[{index}]"));
        let Some(bytes) = stream.next_of(2).map_err(place)? else { break };
        let (timestamp, line) = entry(bytes, metadata).map_err(place)?;
        sink(&labels, timestamp, line, metadata);
    }
    Ok(())
}

#[inline]
fn entry<'a>(bytes: &'a [u8], metadata: &mut MetadataBuf) -> Result<(Timestamp, &'a [u8]), DecodeError> {
    let mut entry = Message::new(bytes);
    let (mut time, mut line) = (Timestamp(0), &[][..]);
    metadata.clear();
    while let Some(field) = entry.field()? {
        match field.number {
            1 => time = timestamp(entry.bytes(field)?)?,
            2 => line = entry.bytes(field)?,
            3 => pair(entry.bytes(field)?, metadata)?,
            _ => entry.skip(field)?,
        }
    }
    Ok((time, line))
}

/// A time beyond the range of nanoseconds saturates, so that admission refuses that entry and not the whole push.
#[inline]
fn timestamp(bytes: &[u8]) -> Result<Timestamp, DecodeError> {
    let mut message = Message::new(bytes);
    let (mut seconds, mut nanos) = (0, 0);
    while let Some(field) = message.field()? {
        match field.number {
            1 => seconds = message.integer(field)?,
            2 => nanos = message.integer(field)?,
            _ => message.skip(field)?,
        }
    }
    ensure((0..1_000_000_000).contains(&nanos), "a timestamp's nanos are not 0 to 999999999")?;
    let total = i128::from(seconds) * 1_000_000_000 + i128::from(nanos);
    Ok(Timestamp(total.clamp(i64::MIN.into(), i64::MAX.into()) as i64))
}

fn pair(bytes: &[u8], metadata: &mut MetadataBuf) -> Result<(), DecodeError> {
    let text = |number| Message::new(bytes).next_of(number).map(Option::unwrap_or_default);
    metadata.set(&String::from_utf8_lossy(text(1)?), &String::from_utf8_lossy(text(2)?));
    Ok(())
}

#[cfg(test)]
mod tests {
    use logboom_model::Code;
    use proptest::prelude::*;
    use prost::Message as _;

    use super::super::label_set::render;
    use super::super::samples::{Damage, Entry, SampleStream, any_streams, collect, entries_of, seeded};
    use super::*;

    #[derive(prost::Message)]
    struct Request {
        #[prost(message, repeated, tag = "1")]
        streams: Vec<Stream>,
        #[prost(string, tag = "2")]
        format: String,
    }

    #[derive(prost::Message)]
    struct Stream {
        #[prost(string, tag = "1")]
        labels: String,
        #[prost(message, repeated, tag = "2")]
        entries: Vec<SentEntry>,
        #[prost(uint64, tag = "3")]
        hash: u64,
    }

    #[derive(prost::Message)]
    struct SentEntry {
        #[prost(message, required, tag = "1")]
        time: Time,
        #[prost(string, tag = "2")]
        line: String,
        // A map is encoded as repeated pairs.
        #[prost(btree_map = "string, string", tag = "3")]
        metadata: std::collections::BTreeMap<String, String>,
    }

    #[derive(prost::Message)]
    struct Time {
        #[prost(int64, tag = "1")]
        seconds: i64,
        #[prost(int32, tag = "2")]
        nanos: i32,
    }

    fn encode(streams: &[SampleStream]) -> Vec<u8> {
        let streams = streams.iter().cloned().map(|(labels, entries)| {
            let entries = entries.into_iter().map(|(nanos, line, metadata)| {
                let time =
                    Time { seconds: nanos.div_euclid(1_000_000_000), nanos: nanos.rem_euclid(1_000_000_000) as i32 };
                SentEntry { time, line, metadata }
            });
            Stream { labels: render(&labels), entries: entries.collect(), hash: 7 }
        });
        Request { streams: streams.collect(), format: "loki".into() }.encode_to_vec()
    }

    fn decode(body: &[u8]) -> Result<Vec<Entry>> {
        collect(|mut sink| loki_protobuf(body, &mut sink))
    }

    #[test]
    fn labels_may_follow_the_entries_and_lines_may_be_any_bytes() {
        let entries = decode(b"\x0a\x0f\x12\x04\x12\x02\xff\x00\x0a\x07{a=\"b\"}").unwrap();
        assert_eq!((entries[0].labels.get("a"), &entries[0].line[..]), (Some("b"), &b"\xff\x00"[..]));
    }

    #[test]
    fn mistakes_name_their_cause_and_place() {
        for (body, want) in [
            (&b"\x0a\x04\x0a\x02{}\x0a\x09"[..], "streams[1] at byte 6: the data ends too early"),
            (b"\x0a\x00", "streams[0] at byte 0: the stream has no labels"),
            (b"\x0a\x03\x0a\x01{", "labels \"{\", at byte 1"),
            (b"\x0a\x0a\x0a\x02{}\x12\x00\x12\x02\x10\x01", "entries[1]: a field that should hold text"),
            (b"\x0a\x0e\x0a\x02{}\x12\x08\x0a\x06\x10\xff\xff\xff\xff\x07", "nanos are not"),
            (b"\x00", "the number 0"),
            (b"\x13", "unknown wire type"),
        ] {
            let error = decode(body).unwrap_err();
            assert!(error.message.contains(want), "{body:?}: {error}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn it_reads_what_prost_writes_and_damage_fails_cleanly(streams in any_streams(), damage in Damage::any()) {
            let body = encode(&streams);
            prop_assert_eq!(decode(&body), Ok(entries_of(&streams)));
            prop_assert!(decode(&damage.apply(body)).err().is_none_or(|error| error.code == Code::Invalid));
        }
    }
}
