//! The decoders of push bodies. They do no I/O, never panic, and name the cause and the place of a mistake.
//!
//! Each hands entries to a [`Sink`] in the order that they were sent. A decoder that fails may already have handed
//! some over, so the caller discards them all.

mod compression;
mod frames;
mod json;
mod label_set;
mod message;
mod otlp;
mod protobuf;
mod syslog;

use logboom_model::{Error, Labels, LabelsError, MetadataBuf, Result, Timestamp};

pub use self::compression::{Encoding, Unpacked, unsnap};
pub use self::frames::{Framer, Messages};
pub use self::json::loki_json;
pub use self::label_set::label_set;
pub use self::otlp::{otlp, otlp_json_to_protobuf};
pub use self::protobuf::loki_protobuf;

/// Far above what a stream may have. It only keeps one hostile label set from taking much memory.
const MAX_DECODED_LABELS: usize = 1024;

/// Takes a stream's labels, whose names it must check, a timestamp, a line and its structured metadata.
pub trait Sink: FnMut(&Labels, Timestamp, &[u8], &MetadataBuf) {}

impl<F: FnMut(&Labels, Timestamp, &[u8], &MetadataBuf)> Sink for F {}

/// Splits `body` at each `\n` and keeps every other byte. Nothing follows a final `\n`.
pub fn plain_lines(body: &[u8], labels: &Labels, timestamp: Timestamp, sink: &mut impl Sink) {
    let no_metadata = MetadataBuf::default();
    let mut start = 0;
    for end in memchr::memchr_iter(b'\n', body) {
        sink(labels, timestamp, &body[start..end], &no_metadata);
        start = end + 1;
    }
    if start < body.len() {
        sink(labels, timestamp, &body[start..], &no_metadata);
    }
}

/// Collects the pairs of one label set.
#[derive(Default)]
struct Pairs(Vec<(Box<str>, Box<str>)>);

impl Pairs {
    fn push(&mut self, name: &[u8], value: &[u8]) -> Result<()> {
        if self.0.len() == MAX_DECODED_LABELS {
            return Err(Error::invalid(format!("a stream has more than {MAX_DECODED_LABELS} labels")));
        }
        self.0.push((String::from_utf8_lossy(name).into(), String::from_utf8_lossy(value).into()));
        Ok(())
    }

    /// A name that is not valid is passed on, so that it costs only its own stream.
    fn finish(self) -> Result<Labels> {
        match Labels::for_stream(self.0.iter().map(|(name, value)| (&**name, &**value))) {
            Err(LabelsError::BadName(_)) => Ok(self.0.into_iter().collect()),
            checked => Ok(checked?),
        }
    }
}

#[cfg(test)]
mod samples;

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::samples::{collect, seeded};
    use super::*;

    fn split(body: &[u8]) -> Vec<Vec<u8>> {
        let entries = collect(|mut sink| {
            plain_lines(body, &Labels::default(), Timestamp(7), &mut sink);
            Ok(())
        });
        entries.unwrap().into_iter().map(|entry| entry.line).collect()
    }

    #[test]
    fn only_newlines_split_and_a_final_one_adds_nothing() {
        for (body, want) in [
            ("", vec![]),
            ("\n", vec![""]),
            ("a", vec!["a"]),
            ("a\r\n\n\0b\rc", vec!["a\r", "", "\0b\rc"]),
            ("\u{feff}a\n\n", vec!["\u{feff}a", ""]),
        ] {
            assert_eq!(split(body.as_bytes()), want.iter().map(|line| line.as_bytes()).collect::<Vec<_>>(), "{body:?}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn joining_the_lines_restores_the_body(
            mut body in prop::collection::vec(prop_oneof![Just(b'\n'), any::<u8>()], 0..64),
        ) {
            body.push(b'\n');
            let joined: Vec<u8> = split(&body).into_iter().flat_map(|line| line.into_iter().chain(*b"\n")).collect();
            prop_assert_eq!(joined, body);
        }
    }
}
