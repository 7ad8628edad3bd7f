//! Assigns `instanceId`s. A top-level resource gets a random one. A child's is derived from that, unless its writer gave one.

use std::collections::HashMap;

use serde_json::Value;
use southd_protocol::tree::Address;
use southd_protocol::{Document, Id};

const KEY: &str = "instanceId";

#[cfg_attr(not(test), expect(clippy::expect_used, reason = "nothing in it comes from outside"))]
pub(super) fn fresh() -> Id {
    uuid::Uuid::new_v4().to_string().parse().expect("a GUID is an identifier")
}

/// Copies the `instanceId`s of `old` into `json`, the JSON of `new`, where that lacks them. Derived ones are not stored.
pub(super) fn carry_over(old: Option<&Document>, new: &Document, json: &mut Value) {
    let top = Address::from(new.reference.clone());
    let mut given = HashMap::new();
    if let Some(old) = old {
        top.walk(&mut old.to_value(), &mut |address, json| {
            drop(given.insert(address.key(), json.get_mut(KEY).map(Value::take).unwrap_or_default()))
        });
    }
    let own = new.instance_id.as_ref().or_else(|| old?.instance_id.as_ref());
    top.walk(json, &mut |address, json| {
        let Value::Object(members) = json else { return };
        if address.list().is_none() {
            if new.instance_id.is_none() {
                members.insert(KEY.into(), own.cloned().unwrap_or_else(fresh).as_str().into());
            }
            return;
        }
        let is_set = |id: &Value| id.as_str().is_some_and(|id| id.contains(|digit| !"0-".contains(digit)));
        let id = members.remove(KEY).filter(is_set).or_else(|| given.remove(&address.key()).filter(is_set));
        let id = id.filter(|id| own.is_none_or(|own| *id != address.instance_id(own)));
        members.extend(id.map(|id| (KEY.into(), id)));
    });
}
