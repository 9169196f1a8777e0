//! The mapping, with OpenTelemetry's own types as the writer of both encodings.

use logboom_model::Code;
use opentelemetry_proto::tonic::logs::v1::LogsData;
use proptest::prelude::*;
use prost::Message as _;
use serde_json::{Value, json};

use super::super::samples::{Damage, Entry, collect, seeded};
use super::*;

const NOW: Timestamp = Timestamp(77);

fn decode(body: &[u8]) -> Result<Vec<Entry>> {
    collect(|mut sink| otlp(body, NOW, 1 << 20, &mut sink).map(drop))
}

fn decode_json(body: &str) -> Result<Vec<Entry>> {
    decode(&otlp_json_to_protobuf(body.as_bytes())?)
}

fn text(key: &str, value: &str) -> Value {
    json!({"key": key, "value": {"stringValue": value}})
}

fn request(records: Value) -> String {
    json!({"resourceLogs": [{"scopeLogs": [{"logRecords": records}]}]}).to_string()
}

fn full_request() -> Value {
    let nested = json!({"kvlistValue": {"values": [{"key": "code", "value": {"intValue": "-7"}}]}});
    let record = json!({
        "timeUnixNano": "5", "observedTimeUnixNano": "6", "severityNumber": 13, "severityText": "WARN", "flags": 1,
        "traceId": "000102030405060708090A0B0C0D0E0F", "spanId": "0000000000000000", "droppedAttributesCount": 2,
        "eventName": "paid", "body": {"stringValue": "é\n"},
        "attributes": [text("host.name", "mine"), {"key": "9.http", "value": nested}],
    });
    let scope = json!({"name": "lib", "version": "1", "attributes": [text("s", "")], "droppedAttributesCount": 3});
    let resource = [text("service.name", "shop"), text("k8s.pod.name", ""), text("host.name", "h"), text("os", "x")];
    let scopes = json!([{"scope": scope, "logRecords": [record]}, {"logRecords": [{"observedTimeUnixNano": "6"}, {}]}]);
    json!({"resourceLogs": [{"resource": {"attributes": resource}, "scopeLogs": scopes}]})
}

fn as_protobuf(json: &str) -> Vec<u8> {
    serde_json::from_str::<LogsData>(json).unwrap().encode_to_vec()
}

#[test]
fn both_encodings_give_the_entries_that_loki_would_store() {
    let json = full_request().to_string();
    let entries = decode(&as_protobuf(&json)).unwrap();
    assert_eq!(decode_json(&format!("\u{feff}{json}")).unwrap(), entries);
    let shown = entries.iter().map(|it| format!("{} {} {} {}", it.labels, it.timestamp.0, it.line.len(), it.metadata));
    let first = concat!(
        r#"{service_name="shop"} 5 3 {dropped_attributes_count="2", event_name="paid", flags="1", host_name="mine", "#,
        r#"key_9_http_code="-7", observed_timestamp="6", os="x", s="", scope_dropped_attributes_count="3", "#,
        r#"scope_name="lib", scope_version="1", severity_number="13", severity_text="WARN", "#,
        r#"trace_id="000102030405060708090a0b0c0d0e0f"}"#,
    );
    let bare = |time| format!(r#"{{service_name="shop"}} {time} 0 {{host_name="h", os="x"}}"#);
    assert_eq!(shown.collect::<Vec<_>>(), [first.into(), bare(6), bare(77)]);
}

#[test]
fn a_body_of_any_type_becomes_text() {
    let list = json!({"values": [{"stringValue": "a\""}, {"boolValue": false}, {}, {"bytesValue": "/w=="}]});
    for (body, want) in [
        (json!({"boolValue": true}), "true"),
        (json!({"intValue": 7}), "7"),
        (json!({"doubleValue": 2}), "2"),
        (json!({"doubleValue": 1.5e-9}), "1.5e-9"),
        (json!({"doubleValue": "-Infinity"}), "-Infinity"),
        (json!({"bytesValue": "_w"}), "/w=="),
        (json!({"arrayValue": list}), r#"["a\"",false,null,"/w=="]"#),
        (json!({"kvlistValue": {"values": [{"key": "k", "value": {"doubleValue": "NaN"}}]}}), r#"{"k":"NaN"}"#),
        (json!({"unknown": [1], "stringValue": null}), ""),
    ] {
        let entries = decode_json(&request(json!([{"body": body}]))).unwrap();
        assert_eq!(String::from_utf8_lossy(&entries[0].line), want);
    }
    let named = decode_json(&request(json!([{"severityNumber": "SEVERITY_NUMBER_WARN2"}]))).unwrap();
    assert_eq!(named[0].metadata.get("severity_number"), Some("14"));
}

#[test]
fn mistakes_name_their_cause_and_place() {
    let deep = (0..33).fold(json!({}), |inner, _| json!({"arrayValue": {"values": [inner]}}));
    for (body, want) in [
        ("[]".into(), "expected an object at line 1"),
        ("{} x".into(), "trailing characters"),
        (request(json!({})), "expected an array at line 1 column"),
        (request(json!([{"traceId": "abc"}])), "expected hexadecimal digits"),
        (request(json!([{"timeUnixNano": -1}])), "expected a whole number from 0 up"),
        (request(json!([{"body": "plain"}])), "expected an object"),
        (request(json!([{"body": deep}])), "resourceLogs[0]: values nest more than 32 levels deep"),
    ] {
        let error = decode_json(&body).unwrap_err();
        assert!(error.message.contains(want), "{body}: {error}");
    }
}

#[test]
fn a_small_body_cannot_grow_beyond_its_room() {
    let resource = json!({"attributes": [text("big", &"x".repeat(50_000))]});
    for scopes in [json!([{"logRecords": vec![json!({}); 1000]}]), vec![json!({}); 1000].into()] {
        let body = as_protobuf(&json!({"resourceLogs": [{"resource": resource, "scopeLogs": scopes}]}).to_string());
        let mut count = 0;
        let outcome = otlp(&body, NOW, 1 << 20, &mut |_: &Labels, _, _: &[u8], _: &MetadataBuf| count += 1);
        assert!(matches!(outcome, Ok(Unpacked::Needs(_))) && count <= 21, "{count}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn damage_fails_cleanly(damage in Damage::any()) {
        let json = full_request().to_string();
        let from_json = otlp_json_to_protobuf(&damage.apply(json.clone().into())).and_then(|body| decode(&body));
        for outcome in [decode(&damage.apply(as_protobuf(&json))), from_json] {
            prop_assert!(outcome.err().is_none_or(|error| error.code == Code::Invalid));
        }
    }
}
