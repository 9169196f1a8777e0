//! OpenTelemetry's logs over HTTP and gRPC, written with OpenTelemetry's own types.

use logboom_harness::{Member, Port, success};
use opentelemetry_proto::tonic::collector::logs::v1::{ExportLogsServiceRequest, ExportLogsServiceResponse};
use prost::Message;
use serde_json::{Value, json};
use tonic::codec::CompressionEncoding;
use tonic::transport::Endpoint;
use tonic::{Code, Status};

use crate::http::{an_hour_ago, ask, lines_of, rows};
use crate::ports::serve_with_listener;
use crate::program::serve;
use crate::push::encoded;

const JSON: &str = "application/json; charset=utf-8";
const PROTOBUF: &str = "application/x-protobuf";
const EXPORT: &str = "/opentelemetry.proto.collector.logs.v1.LogsService/Export";

/// A request of `lines` at `time`, whose resource has a long attribute that becomes the metadata of each.
fn request(service: &str, time: i64, lines: &[&str]) -> Value {
    let text = |key, value| json!({"key": key, "value": {"stringValue": value}});
    let record = |line| json!({"timeUnixNano": time.to_string(), "severityNumber": 17, "body": {"stringValue": line}});
    let resource = json!({"attributes": [text("service.name", service), text("os.name", &"x".repeat(500))]});
    let records = Value::from_iter(lines.iter().map(record));
    json!({"resourceLogs": [{"resource": resource, "scopeLogs": [{"logRecords": records}]}]})
}

fn typed(request: Value) -> ExportLogsServiceRequest {
    serde_json::from_value(request).unwrap()
}

fn post(node: &Member, path: &str, kind: &str, request: Value) -> reqwest::RequestBuilder {
    let body = if kind == JSON { request.to_string().into() } else { typed(request).encode_to_vec() };
    node.post(path).header("content-type", kind).header("content-encoding", "gzip").body(encoded("gzip", &body))
}

async fn lines(node: &Member, service: &str) -> Vec<String> {
    lines_of(ask(node, "/api/v1/query?limit=0", &format!("{{service_name={service:?}}}"))).await
}

async fn call(port: &Port, path: &'static str, request: Value, header: (&'static str, &str)) -> Result<(), Status> {
    let channel = Endpoint::from_shared(format!("http://{}", port.address())).unwrap().connect().await.unwrap();
    let mut client = tonic::client::Grpc::new(channel).send_compressed(CompressionEncoding::Gzip);
    let mut request = tonic::Request::new(typed(request));
    request.metadata_mut().insert(header.0, header.1.parse().unwrap());
    client.ready().await.unwrap();
    let codec = tonic_prost::ProstCodec::<_, ExportLogsServiceResponse>::default();
    client.unary(request, path.parse().unwrap(), codec).await.map(drop)
}

#[tokio::test]
async fn each_route_and_encoding_stores_the_same_and_a_retry_adds_nothing() {
    let ((_cluster, node), time) = (serve("").await, an_hour_ago());
    for (path, kind, status, answer) in [
        ("/otlp/v1/logs", PROTOBUF, 204, ""),
        ("/otlp/v1/logs", JSON, 204, ""),
        ("/v1/logs", PROTOBUF, 200, ""),
        ("/v1/logs", JSON, 200, "{}"),
    ] {
        let service = format!("{path} {kind}");
        for _try in 0..2 {
            let response = success(post(&node, path, kind, request(&service, time, &["é"; 300]))).await.unwrap();
            assert_eq!((response.status().as_u16(), &*response.text().await.unwrap()), (status, answer));
        }
        let rows = rows(ask(&node, "/api/v1/query", &format!("{{service_name={service:?}}}"))).await;
        let labels = json!({
            "service_name": service, "os_name": "x".repeat(500), "severity_number": "17", "detected_level": "error",
        });
        assert!(rows.len() == 300 && rows[0]["timestamp"] == *time.to_string() && rows[0]["line"] == "é", "{service}");
        assert_eq!(rows[299]["labels"], labels);
    }
}

#[tokio::test]
async fn records_without_a_time_as_in_the_manual_are_never_taken_for_a_retry() {
    let (_cluster, node) = serve("").await;
    let manual = include_str!("../../../../docs/protocols.md");
    let example = manual.split("/v1/logs -d '").nth(1).unwrap().split('\'').next().unwrap();
    for _ in 0..2 {
        success(node.post("/v1/logs").header("content-type", JSON).body(example)).await.unwrap();
    }
    assert_eq!(lines(&node, "shop").await, ["stock is low"; 2]);
}

#[tokio::test]
async fn a_failure_is_a_status_message_in_the_encoding_of_its_request() {
    let ((_cluster, node), time) = (serve("limits: {maxLineSize: 4, maxBodySize: 64Ki}").await, an_hour_ago());
    let send = |kind, lines: &[&str]| post(&node, "/otlp/v1/logs", kind, request("a", time, lines));
    let raw = |kind, body| node.post("/otlp/v1/logs").header("content-type", kind).body(body);
    for (request, status, begins, want) in [
        (send(PROTOBUF, &["ok", "too long"]), 400, "\x12", "refused 1 of 2 entries"),
        (send(PROTOBUF, &[""; 200]), 413, "\x12", "limits.maxBodySize"),
        (raw(PROTOBUF, "\n\x05"), 400, "\x12", "resourceLogs[0]: the data ends too early"),
        (raw(JSON, "{"), 400, r#"{"message":"#, "at line 1 column 1"),
        (raw("text/plain", "x"), 400, "\x12", "OTLP needs the Content-Type"),
    ] {
        let response = request.send().await.unwrap();
        let (got, text) = (response.status(), response.text().await.unwrap());
        assert!(got == status && text.starts_with(begins) && text.contains(want), "{got} {text}");
    }
    assert_eq!(lines(&node, "a").await, ["ok"]);
}

#[tokio::test]
async fn grpc_stores_for_the_named_tenant_and_says_which_failures_to_retry() {
    let (_cluster, node, port) = serve_with_listener("protocol: otlp", "limits: {maxLineSize: 4}").await;
    let (time, blue) = (an_hour_ago(), ("x-scope-orgid", "blue"));
    let send = |path, line, header| call(&port, path, request("a", time, &[line]), header);
    for _try in 0..2 {
        send(EXPORT, "ok", blue).await.unwrap();
    }
    assert_eq!(lines_of(ask(&node, "/api/v1/query", r#"{service_name="a"}"#).header(blue.0, blue.1)).await, ["ok"]);

    let too_long = send(EXPORT, "too long", blue).await;
    node.admin("read-only").await.unwrap();
    for (outcome, code, want) in [
        (too_long, Code::InvalidArgument, "limits.maxLineSize"),
        (send(EXPORT, "x", ("x-scope-orgid", "a|b")).await, Code::InvalidArgument, "X-Scope-OrgID"),
        (send("/traces.Service/Export", "x", blue).await, Code::Unimplemented, "no route"),
        (send(EXPORT, "x", blue).await, Code::Unavailable, "ingester"),
    ] {
        let status = outcome.unwrap_err();
        assert!(status.code() == code && status.message().contains(want), "{status}");
    }
}

#[tokio::test]
async fn a_token_of_one_namespace_writes_and_reads_by_the_resources_attribute() {
    let (tokens, secret) = (tempfile::NamedTempFile::new().unwrap(), "shop-0123456789abcdef");
    let token = json!({"name": "shop", "token": secret, "scopes": ["read", "write"], "namespaces": ["shop"]});
    std::fs::write(&tokens, json!({"tokens": [token]}).to_string()).unwrap();
    let (_cluster, node) = serve(&format!("auth: {{tokensFile: {:?}}}", tokens.path())).await;
    for (key, value, status) in
        [("k8s.namespace.name", "shop", 200), ("namespace", "shop", 200), ("k8s.namespace.name", "bank", 403)]
    {
        let mut body = request("a", an_hour_ago(), &[key]);
        body["resourceLogs"][0]["resource"]["attributes"][1] = json!({"key": key, "value": {"stringValue": value}});
        assert_eq!(post(&node, "/v1/logs", JSON, body).bearer_auth(secret).send().await.unwrap().status(), status);
    }
    let read = lines_of(ask(&node, "/api/v1/query", r#"{service_name="a"}"#).bearer_auth(secret)).await;
    assert_eq!(read, ["k8s.namespace.name", "namespace"]);
}

#[tokio::test]
async fn grpc_needs_a_token_when_the_http_port_does() {
    let tokens = tempfile::NamedTempFile::new().unwrap();
    let token = |name, scope| json!({"name": name, "token": format!("{name}-0123456789abcdef"), "scopes": [scope]});
    std::fs::write(&tokens, json!({"tokens": [token("writer", "write"), token("reader", "read")]}).to_string())
        .unwrap();
    let auth = format!("auth: {{tokensFile: {:?}, trustPortForward: false}}", tokens.path());
    let (_cluster, _node, port) = serve_with_listener("protocol: otlp", &auth).await;
    for (name, want) in [("nobody", Code::Unauthenticated), ("reader", Code::PermissionDenied), ("writer", Code::Ok)] {
        let bearer = format!("Bearer {name}-0123456789abcdef");
        let outcome = call(&port, EXPORT, request("a", an_hour_ago(), &["x"]), ("authorization", &bearer)).await;
        assert_eq!(outcome.map_or_else(|status| status.code(), |()| Code::Ok), want, "{name}");
    }
}
