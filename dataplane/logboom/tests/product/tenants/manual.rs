//! The manual's tables of limits, checked against the types.

use std::collections::BTreeMap;

use logboom_member::Reason;
use logboom_model::settings::{Limits, Overrides};
use schemars::schema_for;
use serde_json::Value;

use crate::program::serve;

const PAGE: &str = include_str!("../../../../../docs/tenants.md");

/// Each key in the table under `heading`, with its default.
fn table(heading: &str) -> BTreeMap<String, String> {
    let section = PAGE.split_once(heading).unwrap().1.split("\n#").next().unwrap();
    let row = |line: &str| {
        let (key, rest) = line.strip_prefix("| `")?.split_once("` | ")?;
        Some((key.into(), rest.split_once(" |")?.0.trim_matches('`').into()))
    };
    section.lines().filter_map(row).collect()
}

#[test]
fn the_tables_have_every_limit_with_its_default_and_every_reason() {
    let Value::Object(defaults) = serde_json::to_value(Limits::default()).unwrap() else { unreachable!() };
    let written = |(key, value): (String, Value)| match value.to_string().trim_matches('"') {
        "" | "[]" => (key, "none".to_owned()),
        value => (key, value.to_owned()),
    };
    let overrides = schema_for!(Overrides).to_value();
    let (of_tenant, of_member) =
        defaults.into_iter().map(written).partition(|(key, _)| overrides["properties"][key].is_object());
    assert_eq!((table("### Of a tenant"), table("### Of a member")), (of_tenant, of_member));
    for reason in Reason::ALL {
        assert!(PAGE.contains(&format!("| `{}`", reason.name())), "{reason:?} is in no table");
    }
}

#[tokio::test]
async fn the_example_is_taken() {
    let (_cluster, node) = serve(PAGE.split("```yaml\n").nth(1).unwrap().split("```").next().unwrap()).await;
    let limits = super::statistics(&node, "shop").await.limits;
    assert_eq!((limits.ingest_rate.to_string(), limits.contact.ends_with("for more.")), ("100Mi".into(), true));
}
