//! Writes the pages of `docs/reference/` from the types that they describe, and fails when the two differ.

use std::fs;

use logboom_model::Settings;
use logboom_model::agent::Agent;
use logboom_model::scrape::Files;
use schemars::schema_for;
use serde_json::Value;

const REGENERATE: &str = "LOGBOOM_REGENERATE=1 cargo test -p logboom reference";

const SETTINGS: &str = "\
# Settings

`--config FILE` names a YAML file of these keys. Every key has a default, and an unknown key is an error. A member
applies a changed file within a second; if the new one is wrong, it logs why and keeps the last good one.

```yaml
retention: {period: 30d}
limits: {maxLineSize: 256Ki}
```

A size is a number of bytes, with or without one of `Ki Mi Gi Ti Pi k M G T P`. A duration is made of whole numbers of
`y w d h m s ms`, as in `1h30m`.
";

const AGENT: &str = "\
# Agent configuration

The keys of `logboom agent --config FILE`; [the guide](../agent.md) has examples. An unknown key is an error, and sizes
and durations are written as in [the settings](settings.md). A file in `configFolder`, and the spec of a
`LogScrapeConfig`, have the keys of `configs.NAME`.
";

/// The schema with keys that a property holds, if it holds one, and what that adds to its path.
fn nested<'s>(root: &'s Value, schema: &'s Value) -> Option<(&'s Value, String)> {
    let within = |inner, step: &str| nested(root, inner).map(|(found, path)| (found, format!("{step}{path}")));
    match schema["$ref"].as_str() {
        Some(target) => nested(root, root.pointer(&target[1..])?),
        None if schema["properties"].is_object() => Some((schema, String::new())),
        None if schema.is_object() => within(&schema["anyOf"][0], "")
            .or_else(|| within(&schema["items"], "[]"))
            .or_else(|| within(&schema["additionalProperties"], ".NAME")),
        None => None,
    }
}

/// A table of the plain keys of `schema`, and then a section for each key that has keys of its own.
fn section(root: &Value, schema: &Value, path: &str) -> String {
    let about = |schema: &Value| schema["description"].as_str().unwrap().replace('\n', " ").replace('|', "\\|");
    let (mut rows, mut sections) = (String::new(), String::new());
    for (key, property) in schema["properties"].as_object().unwrap() {
        if let Some((inner, step)) = nested(root, property) {
            let path = format!("{path}{key}{step}");
            let fuller = std::cmp::max_by_key(about(property), about(inner), String::len);
            sections += &format!("\n## `{path}`\n\n{fuller}\n{}", section(root, inner, &format!("{path}.")));
            continue;
        }
        let default = match property["default"].to_string().trim_matches('"') {
            "null" | "" | "[]" | "{}" => "none".into(),
            value => format!("`{value}`"),
        };
        rows += &format!("| `{key}` | {default} | {} |\n", about(property));
    }
    if rows.is_empty() { sections } else { format!("\n| Key | Default | Meaning |\n|---|---|---|\n{rows}{sections}") }
}

fn check(name: &str, introduction: &str, schema: &Value) {
    let file = format!("{}/../../docs/reference/{name}", env!("CARGO_MANIFEST_DIR"));
    let keys = section(schema, schema, "");
    let page = format!("<!-- Generated from the types in dataplane/model by `{REGENERATE}`. -->\n{introduction}{keys}");
    if std::env::var_os("LOGBOOM_REGENERATE").is_some() {
        fs::write(&file, &page).unwrap();
    }
    assert!(fs::read_to_string(file).unwrap() == page, "{name} has drifted; run `{REGENERATE}`");
}

#[test]
fn the_settings_page_matches_the_types() {
    check("settings.md", SETTINGS, schema_for!(Settings).as_value());
}

#[test]
fn the_agents_page_matches_the_types() {
    let mut schema = schema_for!(Agent).to_value();
    // The types leave `files` out of their schema, because a LogScrapeConfig may not have it.
    let mut files = schema_for!(Files).to_value();
    files["description"] =
        "Files on the agent's machine, with the label `filename`. Not in a `LogScrapeConfig`.".into();
    schema["$defs"]["Scrape"]["properties"]["files"] = files;
    check("agent.md", AGENT, &schema);
}
