//! The CustomResourceDefinitions: the derived schemas, made as strict as the Rust types, with defaults and rules.

use kube::CustomResourceExt;
use logboom_model::topology::Role;
use serde_json::{Map, Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::spec::{DEFAULT_RETENTION, default_volume_size};
use super::{LogCluster, LogScrapeConfig, rules};

/// An annotation on each definition, by which the operator tells whether it is its own version.
pub const DEFINITION_DIGEST: &str = "logboom.dev/definition-digest";

const MAX_BACKLOG: &str = "The most that is spooled while stores are away. Beyond it, pushes get 503. \
                           By default three quarters of what `disk.reserve` leaves of the volume.";

/// The definition of `LogCluster`, with its keys sorted.
pub fn definition() -> Value {
    let mut definition = json!(LogCluster::crd());
    definition["spec"]["versions"][0]["additionalPrinterColumns"] = columns();
    let root = &mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    tighten(root);

    keywords(root, "").remove("required");
    for path in ["spec", "spec.ingester.storage", "spec.store.storage"] {
        keywords(root, path).insert("default".into(), json!({}));
    }
    keywords(root, "spec.retention.period").insert("default".into(), json!(DEFAULT_RETENTION));
    for role in [Role::Ingester, Role::Store] {
        keywords(root, &format!("spec.{role}.storage.size")).insert("default".into(), json!(default_volume_size(role)));
    }
    let listener = &mut keywords(root, "spec.listeners")["items"];
    listener["required"] = json!(["port"]);
    keywords(listener, "port").remove("default");
    keywords(root, "spec.objectStorage")["properties"].as_object_mut().and_then(|it| it.remove("credentialsDir"));
    let max_backlog = keywords(root, "spec.ingester.maxBacklog");
    max_backlog.remove("default");
    max_backlog.insert("description".into(), MAX_BACKLOG.into());
    gather_defaults(&mut root["properties"]["spec"]);

    finish(definition, rules::all())
}

/// The definition of `LogScrapeConfig`, with its keys sorted.
pub fn scrape_config_definition() -> Value {
    let mut definition = json!(LogScrapeConfig::crd());
    definition["spec"]["versions"][0]["additionalPrinterColumns"] = json!([
        {"name": "Cluster", "type": "string", "jsonPath": ".spec.cluster.name"},
        {"name": "Ready", "type": "string", "jsonPath": condition("Ready", "status")},
        {"name": "Targets", "type": "integer", "jsonPath": ".status.targets"},
        {"name": "State", "type": "string", "jsonPath": condition("Ready", "reason")},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
        {"name": "Message", "type": "string", "jsonPath": condition("Ready", "message"), "priority": 1},
    ]);
    tighten(&mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]);
    finish(definition, rules::of_scrape_configs())
}

fn finish(mut definition: Value, rules: Vec<rules::Rule>) -> Value {
    let root = &mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    for rule in rules {
        let rules = keywords(root, &rule.path).entry("x-kubernetes-validations").or_insert(json!([]));
        rules.as_array_mut().expect("rules are a list").push(json!({"rule": rule.holds, "message": rule.message}));
    }
    definition.sort_all_objects();
    let digest = format!("{:016x}", xxh3_64(definition.to_string().as_bytes()));
    definition["metadata"]["annotations"] = json!({DEFINITION_DIGEST: digest});
    definition.sort_all_objects();
    definition
}

fn condition(name: &str, field: &str) -> String {
    format!(r#".status.conditions[?(@.type=="{name}")].{field}"#)
}

/// What `kubectl get` shows. A priority of 1 is shown only with `-o wide`.
fn columns() -> Value {
    json!([
        {"name": "Ready", "type": "string", "jsonPath": condition("Ready", "status")},
        {"name": "Ingesters", "type": "string", "jsonPath": ".status.ingesters"},
        {"name": "Stores", "type": "string", "jsonPath": ".status.stores"},
        {"name": "Stored", "type": "string", "jsonPath": ".status.stored"},
        {"name": "State", "type": "string", "jsonPath": condition("Progressing", "reason")},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
        {"name": "Message", "type": "string", "jsonPath": condition("Progressing", "message"), "priority": 1},
    ])
}

/// The schema of the field at a dotted path.
fn keywords<'a>(root: &'a mut Value, path: &str) -> &'a mut Map<String, Value> {
    let schema = path.split_terminator('.').fold(root, |schema, field| &mut schema["properties"][field]);
    schema.as_object_mut().unwrap_or_else(|| panic!("LogCluster has no field {path}"))
}

/// Mends what `schemars` derives, at every depth.
fn tighten(schema: &mut Value) {
    let Some(keywords) = schema.as_object_mut() else { return };
    // The API server then treats a null as a field that was left out.
    keywords.remove("nullable");
    // It refuses unknown fields by itself, and a schema that says so too.
    if keywords.get("additionalProperties") == Some(&Value::Bool(false)) {
        keywords.remove("additionalProperties");
    }
    // Kubernetes knows no unsigned formats, and would let through numbers that the operator cannot read.
    if keywords.get("format").and_then(Value::as_str).is_some_and(|format| format.starts_with("uint")) {
        keywords.insert("format".into(), "int32".into());
        keywords.entry("maximum").or_insert(i32::MAX.into());
    }
    for bound in ["minimum", "maximum"] {
        if let Some(whole) = keywords.get(bound).and_then(Value::as_f64).filter(|value| value.fract() == 0.0) {
            keywords.insert(bound.into(), (whole as i64).into());
        }
    }
    if let Some(Value::String(description)) = keywords.get_mut("description") {
        *description = description.replace('\n', " ");
    }
    if let Some(Value::Object(fields)) = keywords.get_mut("properties") {
        fields.values_mut().for_each(tighten);
    }
    for inner in ["items", "additionalProperties"] {
        keywords.get_mut(inner).into_iter().for_each(tighten);
    }
}

/// Makes each object's default of its fields' defaults. The API server checks a default against the rules as it stands.
fn gather_defaults(schema: &mut Value) -> Option<Value> {
    let mut default = schema.get("default")?.clone();
    if let Some(Value::Object(fields)) = schema.get_mut("properties") {
        default = fields.iter_mut().filter_map(|(name, field)| Some((name, gather_defaults(field)?))).collect();
        schema["default"] = default.clone();
    }
    Some(default)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::LogClusterSpec;

    #[test]
    fn the_schema_and_the_types_have_the_same_defaults() {
        let schema = &definition()["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
        let served: LogClusterSpec = serde_json::from_value(schema["default"].clone()).unwrap();
        let built = LogClusterSpec::default();
        assert_eq!((served.settings(), served.replication_factor), (built.settings(), built.replication_factor));
        for role in [Role::Ingester, Role::Store] {
            assert_eq!(served.tier(role).storage.size, Some(built.volume_size(role)));
            assert_eq!(served.tier(role).replicas, built.tier(role).replicas);
        }
    }

    #[test]
    fn the_definition_fits_in_the_annotation_of_a_client_side_apply() {
        assert!(definition().to_string().len() < 128 << 10);
    }
}
