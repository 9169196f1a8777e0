//! Loki's protobuf push body, after snappy is undone. What it admits makes a batch that reads back.

use logboom_model::codec::Put;
use logboom_server::decode::loki_protobuf;

use crate::loki_json::into_batch;

/// A length-delimited field.
fn field(number: u8, parts: &[&[u8]]) -> Vec<u8> {
    let mut out = vec![number << 3 | 2];
    out.put_prefixed(&parts.concat());
    out
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (seconds, nanos) = ([1 << 3, 100], [2 << 3, 7]);
    let metadata = field(3, &[&field(1, &[b"trace.id"]), &field(2, &[b"7"])]);
    let entry = field(2, &[&field(1, &[&seconds, &nanos]), &field(2, &[b"a line"]), &metadata]);
    let labels = field(1, &[br#"{app="cart", pod="a\"b"}"#]);
    vec![field(1, &[&labels, &entry]), field(1, &[&entry, &entry, &labels]).repeat(2)]
}

pub fn check(bytes: &[u8]) -> Option<()> {
    into_batch(|mut sink| loki_protobuf(bytes, &mut sink))
}
