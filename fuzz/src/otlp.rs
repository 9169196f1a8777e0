//! OTLP, in JSON or else in protobuf. What it admits makes a batch that reads back.

use logboom_server::decode::{otlp, otlp_json_to_protobuf};

use crate::loki_json::into_batch;
use crate::samples;

const REQUEST: &str = r#"{"resourceLogs":[{
  "resource":{"attributes":[{"key":"service.name","value":{"stringValue":"cart"}},{"key":"up","value":{"boolValue":true}}]},
  "scopeLogs":[{"scope":{"name":"lib"},"logRecords":[{
    "timeUnixNano":"1750000000000000000","severityNumber":"SEVERITY_NUMBER_WARN2","traceId":"0af7","flags":1,
    "body":{"arrayValue":{"values":[{"doubleValue":1.5},{"bytesValue":"/w=="}]}},
    "attributes":[{"key":"http","value":{"kvlistValue":{"values":[{"key":"code","value":{"intValue":"503"}}]}}}]
  }]}]
}]}"#;

pub fn seeds() -> Vec<Vec<u8>> {
    vec![REQUEST.into(), otlp_json_to_protobuf(REQUEST.as_bytes()).expect("the request is valid")]
}

pub fn check(bytes: &[u8]) -> Option<()> {
    let rewritten = otlp_json_to_protobuf(bytes).ok();
    assert!(rewritten.as_ref().is_none_or(|protobuf| protobuf.len() <= 2 * bytes.len()));
    into_batch(|mut sink| otlp(rewritten.as_deref().unwrap_or(bytes), samples::NOW, 1 << 20, &mut sink).map(drop))
}
