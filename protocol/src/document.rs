//! `Document`, one resource held in two forms: as JSON, which is stored, and as a typed value, which the plan reads.

use std::sync::Arc;

use serde_json::Value;

use crate::resources::Resource;
use crate::{Code, Id, Json, Problem, ResourceRef, limits, plain_json};

/// A top-level resource that has passed the checks that need no other resource.
#[derive(Debug)]
pub struct Document {
    pub reference: ResourceRef,
    pub instance_id: Option<Id>,
    pub resource: Resource,
    /// The stored JSON. Known properties are normalized to the [schemas](crate::schema), unknown ones are kept as
    /// given, and read-only ones are dropped.
    pub json: Json,
    pub file: Option<Arc<str>>,
    pub warnings: Box<[Problem]>,
}

impl Document {
    /// Parses the stored JSON. That should not fail, because the reader wrote it. If it does, the result is `null`,
    /// which the reader refuses.
    pub fn to_value(&self) -> Value {
        plain_json::from_str(&self.json.text()).unwrap_or_default()
    }

    /// Returns a copy that has the `instanceId` `id`. It is a fast path for `edited`, which edits the text without
    /// parsing it. Returns `None` if the resource is large, or if it or one of its children already has an
    /// `instanceId`.
    pub fn with_first_identity(&self, id: Id) -> Option<Self> {
        let text = self.json.text();
        // Keys are sorted, and `instanceId` sorts before `properties`.
        let rest = text.strip_prefix(r#"{"properties":"#)?;
        (text.len() < limits::VALUES / 4 && !text.contains("instanceId")).then(|| Self {
            reference: self.reference.clone(),
            json: Json::new(&format!(r#"{{"instanceId":{},"properties":{rest}"#, Value::from(id.as_str()))),
            instance_id: Some(id),
            resource: self.resource.clone(),
            file: self.file.clone(),
            warnings: self.warnings.clone(),
        })
    }

    pub fn same_as(&self, other: &Self) -> bool {
        self.json == other.json
    }

    pub(crate) fn error(
        &self,
        code: Code,
        property: impl Into<String>,
        message: impl Into<String>,
    ) -> Problem {
        Problem::error(code, property, message).at(self.file.as_ref(), Some(&self.reference))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::read;

    #[test]
    fn the_short_way_to_an_identity_gives_what_an_edit_does() {
        let read = |more: Value| {
            let mut nic = json!({"resourceRef": "/networkInterfaces/a", "properties": {"isPrimari": true}});
            nic.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
            read::named(nic, None).unwrap().into_result().unwrap()
        };
        let (nic, id) = (read(json!({"tags": {"a": "b"}})), || "X".parse().unwrap());
        let edited = nic.edited(|json| json["instanceId"] = "X".into()).into_result().unwrap();
        assert_eq!(format!("{:?}", nic.with_first_identity(id()).unwrap()), format!("{edited:?}"));
        for more in
            [json!({"INSTANCEID": "y"}), json!({"kind": 1}), json!({"properties": {"instanceId": "y"}})]
        {
            assert!(read(more).with_first_identity(id()).is_none());
        }
    }
}
