//! Applies a JSON merge patch to a resource, and lists the differences between two versions of a resource.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::child_reference::child_path;
pub use crate::json_members::{member, slot};
use crate::tree::id_of;
use crate::{Document, Id, secrets};

/// Applies a merge patch (RFC 7396), matching keys in any letter case. `tags` are replaced as a whole.
pub fn merge(target: &mut Value, patch: &Value) {
    let Value::Object(patch) = patch else { return *target = patch.clone() };
    let mut members = match target.take() {
        Value::Object(members) => members,
        _ => Map::new(),
    };
    for (key, value) in patch {
        let key = members.keys().find(|own| own.eq_ignore_ascii_case(key)).unwrap_or(key).clone();
        let mut member = members.remove(&key).filter(|_| key != "tags").unwrap_or_default();
        if !value.is_null() {
            merge(&mut member, value);
            members.insert(key, member);
        }
    }
    *target = members.into();
}

/// One property that differs between two versions. An absent value is `null`, and no secret is shown.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Difference {
    pub property: String,
    #[serde(deserialize_with = "crate::plain_json::deserialize")]
    pub before: Value,
    #[serde(deserialize_with = "crate::plain_json::deserialize")]
    pub after: Value,
}

/// The first `limit` properties in which two versions differ.
pub fn differences(before: &Document, after: &Document, limit: usize) -> Vec<Difference> {
    let [before, after] = [before, after].map(|document| {
        let mut json = document.to_value();
        secrets::redact(document.reference.kind, &mut json);
        json
    });
    let mut found = Vec::new();
    compare("", &before, &after, &mut found);
    found.truncate(limit);
    found
}

fn by_id(list: &Value) -> Option<BTreeMap<Id, &Value>> {
    list.as_array()?.iter().map(|child| Some((id_of(child)?, child))).collect()
}

fn compare(path: &str, before: &Value, after: &Value, found: &mut Vec<Difference>) {
    if before == after {
        return;
    }
    if let (Value::Object(old), Value::Object(new)) = (before, after) {
        for key in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
            let path = match (path, key.as_str()) {
                (_, "properties") => path.to_owned(),
                ("", _) => key.clone(),
                _ => format!("{path}.{key}"),
            };
            compare(&path, &before[key], &after[key], found);
        }
    } else if let Some((old, new)) = by_id(before).zip(by_id(after)) {
        for id in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
            let [before, after] = [&old, &new].map(|all| all.get(id).copied().unwrap_or(&Value::Null));
            compare(&child_path(path, id), before, after, found);
        }
    } else {
        found.push(Difference { property: path.to_owned(), before: before.clone(), after: after.clone() });
    }
}
