//! The read-only properties that a controller adds to a GET, and that are dropped from input.

use serde_json::Value;

/// The read-only properties that report a resource's state. A dump from another controller has them, and they must not
/// be taken for the current state.
pub(super) const READ_ONLY: [&str; 5] =
    ["configurationState", "counters", "etag", "provisioningState", "runningState"];

pub(crate) fn strip_read_only(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(strip_read_only),
        Value::Object(members) => {
            members.retain(|key, _| !READ_ONLY.iter().any(|name| key.eq_ignore_ascii_case(name)));
            members
                .iter_mut()
                .filter(|(key, _)| *key != "tags")
                .for_each(|(_, member)| strip_read_only(member));
        }
        _ => {}
    }
}
