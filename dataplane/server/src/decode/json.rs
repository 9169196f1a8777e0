//! Loki's JSON push, read in one pass with no tree. Lines without escapes are slices of the body.
//!
//! ```json
//! {"streams":[{"stream":{"job":"mailer"},"values":[["1750000000000000001","sent",{"batch":"k81"}]]}]}
//! ```

use std::fmt;

use logboom_model::codec::{Put, Reader};
use logboom_model::{Error, Labels, Metadata, MetadataBuf, Result, Timestamp};
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::{Pairs, Sink};

/// Decodes a JSON push. Strings are taken as bytes, so a line that is not UTF-8 is kept as it was sent.
pub fn loki_json(body: &[u8], sink: &mut impl Sink) -> Result<()> {
    let mut input = serde_json::Deserializer::from_slice(body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body));
    let mut push =
        Push { sink, labels: None, early: Vec::new(), unescaped: Vec::new(), metadata: MetadataBuf::default() };
    let decoded = input.deserialize_map(Request(&mut push)).and_then(|()| input.end());
    decoded.map_err(|error| Error::invalid(format!("JSON body: {error}")))
}

/// What the visitors share.
struct Push<'s, S> {
    sink: &'s mut S,
    /// The labels of the current stream, once they have been seen.
    labels: Option<Labels>,
    /// Entries that came before their labels: a timestamp, a line and metadata for each.
    early: Vec<u8>,
    /// The current line, if it had escapes.
    unescaped: Vec<u8>,
    metadata: MetadataBuf,
}

impl<S: Sink> Push<'_, S> {
    fn entry(&mut self, timestamp: Timestamp, line: Option<&[u8]>) {
        let line = line.unwrap_or(&self.unescaped);
        if let Some(labels) = &self.labels {
            return (self.sink)(labels, timestamp, line, &self.metadata);
        }
        self.early.put_signed(timestamp.0);
        self.early.put_prefixed(line);
        self.early.put_len(self.metadata.pairs().min(MetadataBuf::MAX_PAIRS + 1));
        self.early.put_prefixed(self.metadata.as_metadata().0);
    }

    fn release_early(&mut self, labels: &Labels) {
        let mut early = Reader::new(&self.early);
        while let (Ok(nanos), Ok(line), Ok(count), Ok(pairs)) =
            (early.signed(), early.prefixed(), early.varint(), early.prefixed())
        {
            self.metadata.clear();
            // Setting a pair again changes only the count, by which admission refuses an entry with too many.
            for (name, value) in Metadata(pairs).iter().cycle().take(count as usize) {
                self.metadata.set(name, value);
            }
            (self.sink)(labels, Timestamp(nanos), line, &self.metadata);
        }
        self.early.clear();
    }
}

/// Reads an object, an array or `null` with a visitor.
struct Any<V>(V);

impl<'de, V: Visitor<'de>> DeserializeSeed<'de> for Any<V> {
    type Value = V::Value;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<V::Value, D::Error> {
        input.deserialize_any(self.0)
    }
}

/// Reads a string: its description, and what to do with its bytes. The second argument is the same bytes as a slice
/// of the body, unless they had escapes.
struct Text<F>(&'static str, F);

fn text<'de, T, F: FnOnce(&[u8], Option<&'de [u8]>) -> T>(what: &'static str, take: F) -> Text<F> {
    Text(what, take)
}

impl<'de, T, F: FnOnce(&[u8], Option<&'de [u8]>) -> T> DeserializeSeed<'de> for Text<F> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<T, D::Error> {
        input.deserialize_bytes(self)
    }
}

impl<'de, T, F: FnOnce(&[u8], Option<&'de [u8]>) -> T> Visitor<'de> for Text<F> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<T, E> {
        Ok(self.1(bytes, None))
    }

    fn visit_borrowed_bytes<E>(self, bytes: &'de [u8]) -> Result<T, E> {
        Ok(self.1(bytes, Some(bytes)))
    }
}

/// The next key of an object: one of `known`, or else empty.
fn next_key<'de, A: MapAccess<'de>>(map: &mut A, known: &[&'static str]) -> Result<Option<&'static str>, A::Error> {
    map.next_key_seed(text("a key", |key, _| known.iter().find(|known| known.as_bytes() == key).map_or("", |key| key)))
}

/// Declares the visitor of one level of the body: what it expects, and how it reads that. `null` is skipped.
macro_rules! level {
    ($name:ident, $what:literal, |$push:ident, $items:ident: $access:ident| $visit:ident $body:block) => {
        struct $name<'p, 's, S>(&'p mut Push<'s, S>);

        impl<'de, S: Sink> Visitor<'de> for $name<'_, '_, S> {
            type Value = ();

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str($what)
            }

            fn visit_unit<E>(self) -> Result<(), E> {
                Ok(())
            }

            fn $visit<A: $access<'de>>(self, mut $items: A) -> Result<(), A::Error> {
                let $push = self.0;
                $body
            }
        }
    };
}

level!(Request, "an object with \"streams\"", |push, map: MapAccess| visit_map {
    let mut found = false;
    while let Some(key) = next_key(&mut map, &["streams"])? {
        found |= key == "streams";
        match key {
            "streams" => map.next_value_seed(Any(Streams(push)))?,
            _ => map.next_value::<IgnoredAny>().map(drop)?,
        }
    }
    if found { Ok(()) } else { Err(de::Error::missing_field("streams")) }
});

level!(Streams, "an array of streams", |push, streams: SeqAccess| visit_seq {
    while streams.next_element_seed(Any(Stream(push)))?.is_some() {}
    Ok(())
});

level!(Stream, "an object with \"stream\" and \"values\"", |push, map: MapAccess| visit_map {
    push.labels = None;
    while let Some(key) = next_key(&mut map, &["stream", "values"])? {
        match key {
            "stream" if push.labels.is_some() => return Err(de::Error::duplicate_field("stream")),
            "stream" => map.next_value_seed(Any(StreamLabels(push)))?,
            "values" => map.next_value_seed(Any(Values(push)))?,
            _ => map.next_value::<IgnoredAny>().map(drop)?,
        }
    }
    if push.labels.is_some() { Ok(()) } else { Err(de::Error::missing_field("stream")) }
});

level!(StreamLabels, "an object of labels", |push, map: MapAccess| visit_map {
    let mut pairs = Pairs::default();
    while let Some(name) = map.next_key_seed(text("a label's name", |name, _| name.to_vec()))? {
        let value = text("a string as a label's value", |value, _| pairs.push(&name, value));
        map.next_value_seed(value)?.map_err(de::Error::custom)?;
    }
    let labels = pairs.finish().map_err(de::Error::custom)?;
    push.release_early(&labels);
    push.labels = Some(labels);
    Ok(())
});

level!(Values, "an array of entries", |push, entries: SeqAccess| visit_seq {
    while entries.next_element_seed(Any(Entry(push)))?.is_some() {}
    Ok(())
});

level!(Entry, "an entry: [timestamp, line] or [timestamp, line, metadata]", |push, parts: SeqAccess| visit_seq {
    let incomplete = || de::Error::custom("an entry needs a timestamp and a line");
    let timestamp = text("a string of nanoseconds as the timestamp", |digits, _| nanoseconds(digits));
    let timestamp = parts.next_element_seed(timestamp)?.ok_or_else(incomplete)?.map_err(de::Error::custom)?;
    let line = text("a string as the line", |line, in_body| {
        if in_body.is_none() {
            line.clone_into(&mut push.unescaped);
        }
        in_body
    });
    let line = parts.next_element_seed(line)?.ok_or_else(incomplete)?;
    push.metadata.clear();
    if parts.next_element_seed(Any(EntryMetadata(push)))?.is_some() && parts.next_element::<IgnoredAny>()?.is_some() {
        return Err(de::Error::custom("an entry has more than a timestamp, a line and metadata"));
    }
    push.entry(timestamp, line);
    Ok(())
});

level!(EntryMetadata, "an object of structured metadata", |push, map: MapAccess| visit_map {
    let name = |name: &[u8], in_body: Option<&'de [u8]>| {
        in_body.map_or_else(|| String::from_utf8_lossy(name).into_owned().into(), String::from_utf8_lossy)
    };
    while let Some(name) = map.next_key_seed(text("a metadata name", name))? {
        let metadata = &mut push.metadata;
        map.next_value_seed(text("a string as a metadata value", |value, _| {
            metadata.set(&name, &String::from_utf8_lossy(value));
        }))?;
    }
    Ok(())
});

fn nanoseconds(digits: &[u8]) -> Result<Timestamp, String> {
    str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok()).map(Timestamp).ok_or_else(|| {
        let excerpt = String::from_utf8_lossy(&digits[..digits.len().min(40)]);
        format!("timestamp {excerpt:?} is not a whole number of nanoseconds")
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::super::samples::{self, Damage, SampleStream, any_streams, collect, entries_of, seeded};
    use super::*;

    fn decode(body: &[u8]) -> Result<Vec<samples::Entry>> {
        collect(|mut sink| loki_json(body, &mut sink))
    }

    fn encode(streams: &[SampleStream], labels_first: bool) -> Vec<u8> {
        let streams = streams.iter().map(|(labels, entries)| {
            let values = entries.iter().map(|(nanos, line, metadata)| json!([nanos.to_string(), line, metadata]));
            let (labels, values) = (json!(labels), json!(values.collect::<Vec<_>>()));
            match labels_first {
                true => format!(r#"{{"stream":{labels},"values":{values}}}"#),
                false => format!(r#"{{"values":{values},"stream":{labels}}}"#),
            }
        });
        format!(r#"{{"streams":[{}]}}"#, streams.collect::<Vec<_>>().join(",")).into_bytes()
    }

    #[test]
    fn a_bom_nulls_and_unknown_keys_are_passed_over_and_lines_may_be_any_bytes() {
        let body = b"\xef\xbb\xbf{\"x\":[[{}]],\"streams\":[null,{\"stream\":{},\"values\":null},
            {\"stream\":{\"a\":\"b\"},\"y\":1,\"values\":[null,[\"5\",\"\xff\\n\",null],[\"6\",\"\xfe\"]]}]}";
        let lines: Vec<_> = decode(body).unwrap().into_iter().map(|entry| entry.line).collect();
        assert_eq!(lines, [&b"\xff\n"[..], b"\xfe"]);
    }

    #[test]
    fn entries_before_their_labels_keep_their_count_of_metadata() {
        let metadata: samples::PairMap = (0..200).map(|n| (format!("k{n}"), "v".into())).collect();
        let body = encode(&[(samples::PairMap::new(), vec![(1, String::new(), metadata)])], false);
        let mut pairs = 0;
        loki_json(&body, &mut |_: &Labels, _, _: &[u8], metadata: &MetadataBuf| pairs = metadata.pairs()).unwrap();
        assert!(pairs > MetadataBuf::MAX_PAIRS);
    }

    #[test]
    fn mistakes_name_their_cause_and_place() {
        let entry = |entry: &str| format!(r#"{{"streams":[{{"stream":{{"a":"b"}},"values":[{entry}]}}]}}"#);
        for (body, want) in [
            (String::new(), "EOF while parsing"),
            ("[]".into(), "expected an object with \"streams\""),
            (r#"{"stream":[]}"#.into(), "missing field `streams`"),
            (r#"{"streams":[]} x"#.into(), "trailing characters at line 1 column 16"),
            (r#"{"streams":[{"values":[]}]}"#.into(), "missing field `stream`"),
            (r#"{"streams":[{"stream":{"a":"b","a":"c"}}]}"#.into(), "label \"a\" appears twice"),
            (r#"{"streams":[{"stream":{"a":1}}]}"#.into(), "expected a string as a label's value"),
            (entry(r#"[1,"x"]"#), "expected a string of nanoseconds as the timestamp at line 1 column 44"),
            (entry(r#"["1.5","x"]"#), "timestamp \"1.5\" is not a whole number"),
            (entry(r#"["1"]"#), "needs a timestamp and a line"),
            (entry(r#"["1",[120]]"#), "expected a string as the line"),
            (entry(r#"["1","x",{"a":{}}]"#), "expected a string as a metadata value"),
            (entry(r#"["1","x",{},4]"#), "more than a timestamp"),
            (format!(r#"{{"x":{}"#, "[".repeat(100_000)), "EOF while parsing"),
        ] {
            let error = decode(body.as_bytes()).unwrap_err();
            assert!(error.message.contains(want), "{body:.80}: {error}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn it_reads_either_key_order_and_damage_fails_cleanly(
            streams in any_streams(),
            labels_first: bool,
            damage in Damage::any(),
        ) {
            let body = encode(&streams, labels_first);
            prop_assert_eq!(decode(&body), Ok(entries_of(&streams)));
            prop_assert!(decode(&damage.apply(body)).err().is_none_or(|error| error.message.contains(" column ")));
        }
    }
}
