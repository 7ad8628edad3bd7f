//! Looks up a member of a request's JSON, and wraps an answer's properties as a resource.

use serde_json::{Value, json};
use southd_protocol::edit;

/// A member of an object, in any letter case.
pub fn member<'a>(value: &'a Value, name: &str) -> Option<&'a Value> {
    edit::member(value.as_object()?, name)
}

/// Wraps `properties` as a resource, for those that the controller makes up and does not store.
pub fn envelope(kind: &str, id: &str, mut properties: Value) -> Value {
    properties["provisioningState"] = json!("Succeeded");
    json!({"resourceRef": format!("/{kind}/{id}"), "resourceId": id, "properties": properties})
}
