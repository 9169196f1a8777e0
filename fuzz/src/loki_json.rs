//! Loki's JSON push body. What it admits makes a batch that reads back.

use logboom_model::{BatchBuilder, Labels, MetadataBuf, Result, TenantId, Timestamp};
use logboom_server::decode::{Sink, loki_json};

use crate::{batch, samples};

pub fn seeds() -> Vec<Vec<u8>> {
    samples::texts(&[
        r#"{"streams":[{"stream":{"app":"cart"},"values":[["1750000000000000000","a \"b\" \u00e9\ud83d\ude00\n"]]}]}"#,
        r#"{"other":[1.5e3,null,{"a":true}], "streams":[{"values":[["1","x",{"trace.id":"7"}]],"stream":{"a":"b","c":""}}]}"#,
    ])
}

pub fn check(bytes: &[u8]) -> Option<()> {
    into_batch(|mut sink| loki_json(bytes, &mut sink))
}

pub(crate) fn into_batch(decode: impl FnOnce(&mut dyn Sink) -> Result<()>) -> Option<()> {
    let mut builder = BatchBuilder::default();
    let mut sink = |labels: &Labels, timestamp: Timestamp, line: &[u8], metadata: &MetadataBuf| {
        // Admission refuses timestamps far in the future.
        builder.push(labels, timestamp.min(samples::NOW), line, metadata.as_metadata());
    };
    decode(&mut sink).ok()?;
    assert_eq!(batch::check(builder.finish(TenantId::default())?.bytes()), Some(()));
    Some(())
}
