//! Finds and creates the members of JSON objects, whose keys clients write in any letter case.

use serde_json::{Map, Value};

/// A member of an object, in any letter case.
pub fn member<'a>(members: &'a Map<String, Value>, name: &str) -> Option<&'a Value> {
    members.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

/// The member at the end of `path`, to be written. Whatever is on the way and is no object becomes one, where indexing would panic.
pub fn slot<'a>(value: &'a mut Value, path: &[&str]) -> &'a mut Value {
    path.iter().fold(value, |value, key| {
        if !value.is_object() {
            *value = Map::new().into();
        }
        &mut value[*key]
    })
}
