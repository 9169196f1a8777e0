//! Renders the definition's schema as a Markdown page.

use serde_json::Value;

pub const OF_CLUSTERS: &str = "# LogCluster

`apiVersion: logboom.dev/v1`, `kind: LogCluster`, namespaced. [Kubernetes](../kubernetes.md) shows how to use it.

A size is a whole number with a Kubernetes suffix, such as `512Mi`. A duration is written as in Prometheus, such as
`500ms`, `1h30m` or `30d`. A change of the image, or of a pod's resources, placement, labels or annotations, replaces
pods one at a time; no other change restarts any.
";

pub const OF_SCRAPE_CONFIGS: &str = "# LogScrapeConfig

`apiVersion: logboom.dev/v1`, `kind: LogScrapeConfig`, namespaced. [Collecting](../collecting.md) shows how to use it.
";

pub fn render(definition: &Value) -> String {
    let root = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    let (spec, status) = (&root["properties"]["spec"], &root["properties"]["status"]);
    let (groups, plain): (Vec<_>, Vec<_>) = fields("", spec).partition(|(_, field)| fields("", field).next().is_some());

    let mut page = section("spec", spec, plain);
    for (name, group) in groups {
        page += &section(&format!("spec.{name}"), group, fields("", group).collect());
    }
    page += &section("status", status, fields("", status).collect());
    page += "\n## Rules\n\nThe API server refuses an object that breaks one of these.\n\n| Where | Rule |\n|---|---|\n";
    let everything = fields("", root).flat_map(with_descendants);
    for (path, schema) in std::iter::once(("metadata.name".to_owned(), root)).chain(everything) {
        for rule in schema["x-kubernetes-validations"].as_array().into_iter().flatten() {
            page += &format!("| `{path}` | {} |\n", text(&rule["message"]));
        }
    }
    page
}

type Field<'a> = (String, &'a Value);

fn fields<'a>(prefix: &str, schema: &'a Value) -> impl Iterator<Item = Field<'a>> {
    let of = |prefix: String, schema: &'a Value| {
        let fields = schema["properties"].as_object().into_iter().flatten();
        fields.map(move |(name, field)| (format!("{prefix}{name}"), field))
    };
    of(prefix.to_owned(), schema).chain(of(format!("{prefix}NAME."), &schema["additionalProperties"]))
}

fn with_descendants((path, schema): Field) -> Vec<Field> {
    let (of_object, of_items) = (format!("{path}."), format!("{path}[]."));
    let children = fields(&of_object, schema).chain(fields(&of_items, &schema["items"]));
    std::iter::once((path, schema)).chain(children.flat_map(with_descendants)).collect()
}

fn section(title: &str, schema: &Value, fields: Vec<Field>) -> String {
    let about = text(&schema["description"]);
    let mut section = format!("\n## {title}\n\n{about}\n\n| Field | Type | Default | Meaning |\n|---|---|---|---|\n");
    for (path, field) in fields.into_iter().flat_map(with_descendants) {
        let default = match &field["default"] {
            Value::Null | Value::Object(_) => String::new(),
            value => format!("`{}`", text(value)),
        };
        section += &format!("| `{path}` | {} | {default} | {} |\n", kind(field), text(&field["description"]));
    }
    section
}

fn kind(field: &Value) -> String {
    let pattern = field["pattern"].as_str().unwrap_or_default();
    match (field["type"].as_str(), field["minimum"].as_f64(), field["maximum"].as_f64()) {
        (None, ..) => "quantity".into(),
        (Some("object"), ..) if field["additionalProperties"].is_object() => "map".into(),
        (Some("array"), ..) => format!("list of {}s", kind(&field["items"])),
        (Some("string"), ..) if pattern.contains("Ki") => "size".into(),
        (Some("string"), ..) if pattern.contains("ms") => "duration".into(),
        (Some(_), Some(least), Some(most)) if most < i32::MAX.into() => format!("{least} to {most}"),
        (Some(other), ..) => other.into(),
    }
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned).replace('|', "\\|")
}
