//! A derived value is one that the allocator chose, such as a NIC's address. This file finds and writes it in a
//! resource's JSON.

use serde_json::Value;

use crate::child_reference::child_path;
use crate::tree::items;
use crate::{Id, ResourceRef};

/// A value that the allocator chose, with the property that it belongs in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Derived {
    pub resource: ResourceRef,
    /// The list and identifier of the child resource that has the property, if a child has it.
    pub(crate) child: Option<(&'static str, Id)>,
    pub(crate) name: &'static str,
    pub(crate) value: Value,
}

impl Derived {
    pub(crate) fn in_child(
        resource: &ResourceRef,
        list: &'static str,
        id: &Id,
        name: &'static str,
        value: Value,
    ) -> Self {
        Self { resource: resource.clone(), child: Some((list, id.clone())), name, value }
    }

    pub(crate) fn of(resource: &ResourceRef, name: &'static str, value: Value) -> Self {
        Self { resource: resource.clone(), child: None, name, value }
    }

    pub fn value(&self) -> String {
        let plain = self.value.as_str().or(self.value.get("resourceRef").and_then(Value::as_str));
        plain.map_or_else(|| self.value.to_string(), str::to_owned)
    }

    pub fn property(&self) -> String {
        match &self.child {
            Some((list, id)) => format!("{}.{}", child_path(list, id), self.name),
            None => self.name.to_owned(),
        }
    }

    /// The JSON member to write in the `properties` of the resource or child, such as `"privateIPAddress": "10.1.1.7"`.
    pub(crate) fn as_member(&self) -> String {
        format!("{:?}: {}", self.name, self.value)
    }

    pub(crate) fn write(&self, resource: &mut Value) {
        let holder = match &self.child {
            None => Some(resource),
            Some((list, id)) => items(resource, list).into_iter().flatten().find(|child| has_id(child, id)),
        };
        if let Some(properties) = holder.and_then(|holder| holder.get_mut("properties")?.as_object_mut()) {
            properties.insert(self.name.into(), self.value.clone());
        }
    }

    /// This value, or each item of it if it is a list.
    pub(crate) fn parts(&self) -> &[Value] {
        parts(&self.value)
    }

    /// The value that a resource's JSON has for this property, or each item of it if it is a list.
    pub(crate) fn parts_in<'a>(&self, resource: &'a Value) -> &'a [Value] {
        let find = || {
            let holder = match &self.child {
                None => resource,
                Some((list, id)) => resource
                    .get("properties")?
                    .get(list)?
                    .as_array()?
                    .iter()
                    .find(|child| has_id(child, id))?,
            };
            holder.get("properties")?.get(self.name)
        };
        find().map_or(&[], parts)
    }

    /// Whether the JSON of a resource has all of this value.
    pub(crate) fn is_in(&self, resource: &Value) -> bool {
        let found = self.parts_in(resource);
        self.parts().iter().all(|part| found.contains(part))
    }
}

fn parts(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn has_id(child: &Value, id: &Id) -> bool {
    child.get("resourceId").and_then(Value::as_str) == Some(id.as_str())
}
