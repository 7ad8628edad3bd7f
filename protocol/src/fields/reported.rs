//! The read-only properties that a controller adds to a GET, and that are dropped from input.

use serde_json::Value;

/// What a controller reported about a resource. A dump carries it, and it must not pass for today's state.
pub(super) const REPORTED: [&str; 5] =
    ["configurationState", "counters", "etag", "provisioningState", "runningState"];

pub(crate) fn strip_reports(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(strip_reports),
        Value::Object(members) => {
            members.retain(|key, _| !REPORTED.iter().any(|name| key.eq_ignore_ascii_case(name)));
            members
                .iter_mut()
                .filter(|(key, _)| *key != "tags")
                .for_each(|(_, member)| strip_reports(member));
        }
        _ => {}
    }
}
