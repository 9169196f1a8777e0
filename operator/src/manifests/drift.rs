//! Whether an object still is what its manifest says, so that an apply can be skipped.
//!
//! Values cannot be compared: the API server and its webhooks add defaults and rewrite quantities. Ownership can. A
//! digest shows that this manifest was the last one applied, and whoever has changed or removed a field since has
//! taken it out of the operator's entry in `managedFields`. Fields that others only added are left to them.

use kube::api::ObjectMeta;
use serde_json::{Map, Value};

use super::Manifest;
use super::names::{DIGEST, OPERATOR};

impl Manifest {
    /// Whether applying it to the object with this metadata would change nothing.
    pub fn is_applied(&self, live: &ObjectMeta) -> bool {
        let digest = live.annotations.as_ref().and_then(|annotations| annotations.get(DIGEST));
        let ours = live.managed_fields.iter().flatten().find(|entry| entry.manager.as_deref() == Some(OPERATOR));
        let Some(owned) = ours.and_then(|entry| entry.fields_v1.as_ref()) else { return false };

        // What identifies an object has no owner.
        let mut wanted = self.body.clone();
        for (parent, field) in [("", "apiVersion"), ("", "kind"), ("/metadata", "name"), ("/metadata", "namespace")] {
            wanted.pointer_mut(parent).and_then(|parent| parent.as_object_mut()?.remove(field));
        }
        digest == Some(&self.digest) && covers(&owned.0, &wanted)
    }
}

/// Whether a set of fields, in the `FieldsV1` notation, has every field of `wanted`.
fn covers(owned: &Value, wanted: &Value) -> bool {
    // A field that lists nothing below it is owned as a whole.
    let Some(parts) = owned.as_object().filter(|parts| !parts.is_empty()) else { return true };
    match wanted {
        Value::Object(fields) => {
            fields.iter().all(|(name, value)| parts.get(&format!("f:{name}")).is_some_and(|part| covers(part, value)))
        }
        Value::Array(items) => {
            items.iter().all(|item| parts.iter().any(|(key, part)| selects(key, item) && covers(part, item)))
        }
        _ => true,
    }
}

/// Whether a key such as `k:{"name":"http"}` stands for this item of a list.
fn selects(key: &str, item: &Value) -> bool {
    let fields = key.strip_prefix("k:").and_then(|fields| serde_json::from_str::<Map<String, Value>>(fields).ok());
    fields.is_some_and(|fields| fields.iter().all(|(name, value)| item[name] == *value))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::manifests::names::Child;

    const OWNED: &str =
        r#"{"f:spec": {"f:selector": {}, "f:ports": {"k:{\"port\":1}": {".": {}, "f:port": {}, "f:name": {}}}}}"#;

    #[test]
    fn a_field_that_was_taken_or_removed_is_drift() {
        let spec = json!({"selector": {"app": "a"}, "ports": [{"port": 1, "name": "http"}]});
        let manifest = Manifest { child: Child::Clients, digest: "1".into(), body: json!({"kind": "K", "spec": spec}) };
        for (case, digest, manager, owned, want) in [
            ("untouched", "1", OPERATOR, OWNED.to_owned(), true),
            ("an older manifest", "0", OPERATOR, OWNED.to_owned(), false),
            ("replaced by someone else", "1", "kubectl", OWNED.to_owned(), false),
            ("an atomic field was edited", "1", OPERATOR, OWNED.replace(r#""f:selector": {}, "#, ""), false),
            ("a field of an item was edited", "1", OPERATOR, OWNED.replace(r#", "f:name": {}"#, ""), false),
            ("the item is gone", "1", OPERATOR, OWNED.replace(":1}", ":2}"), false),
        ] {
            let owned: Value = serde_json::from_str(&owned).unwrap();
            let live =
                json!({"annotations": {DIGEST: digest}, "managedFields": [{"manager": manager, "fieldsV1": owned}]});
            assert_eq!(manifest.is_applied(&serde_json::from_value(live).unwrap()), want, "{case}");
        }
    }
}
