//! Finds and creates the members of JSON objects, whose keys clients write in any letter case.

use serde_json::{Map, Value};

/// The member of an object with this name, in any letter case.
pub fn member<'a>(members: &'a Map<String, Value>, name: &str) -> Option<&'a Value> {
    members.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

/// The member at the end of `path`, for writing. Anything on the way that is not an object is replaced by one, so this
/// cannot panic.
pub fn slot<'a>(value: &'a mut Value, path: &[&str]) -> &'a mut Value {
    path.iter().fold(value, |value, key| {
        if !value.is_object() {
            *value = Map::new().into();
        }
        &mut value[*key]
    })
}
