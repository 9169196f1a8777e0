//! Writes `docs/reference/settings.md` from the settings' types, and fails when the two differ.

use std::fs;

use logboom_model::Settings;
use serde_json::Value;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/reference/settings.md");

const REGENERATE: &str = "LOGBOOM_REGENERATE=1 cargo test -p logboom reference";

const INTRODUCTION: &str = "\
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

/// A schema's properties by name, each with the schema that it refers to.
fn properties<'s>(root: &'s Value, schema: &'s Value) -> impl Iterator<Item = (&'s String, &'s Value, &'s Value)> {
    schema["properties"].as_object().unwrap().iter().map(move |(name, property)| {
        (name, property, property["$ref"].as_str().map_or(property, |target| root.pointer(&target[1..]).unwrap()))
    })
}

fn render() -> String {
    let root = schemars::schema_for!(Settings).to_value();
    let defaults = serde_json::to_value(Settings::default()).unwrap();
    let about = |schema: &Value| schema["description"].as_str().unwrap().replace('\n', " ").replace('|', "\\|");
    let mut page = format!("<!-- Generated from the types in dataplane/model by `{REGENERATE}`. -->\n{INTRODUCTION}");
    for (group, _, schema) in properties(&root, &root) {
        page += &format!("\n## `{group}`\n\n{}\n\n| Key | Default | Meaning |\n|---|---|---|\n", about(schema));
        for (key, property, _) in properties(&root, schema) {
            let default = match &defaults[group][key] {
                Value::Null => "unset".into(),
                value => format!("`{}`", value.to_string().trim_matches('"')),
            };
            page += &format!("| `{key}` | {default} | {} |\n", about(property));
        }
    }
    page
}

#[test]
fn the_settings_page_matches_the_types() {
    if std::env::var_os("LOGBOOM_REGENERATE").is_some() {
        fs::write(PAGE, render()).unwrap();
    }
    assert!(fs::read_to_string(PAGE).unwrap() == render(), "the page has drifted; run `{REGENERATE}`");
}
