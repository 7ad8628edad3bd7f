//! A resource as it was written, beside what it means.

use std::sync::Arc;

use serde_json::Value;
use serde_json::value::RawValue;

use crate::read::{self, Entry};
use crate::resources::Resource;
use crate::{Code, Id, Problem, ResourceRef};

/// A top-level resource that is valid on its own.
#[derive(Debug)]
pub struct Document {
    pub reference: ResourceRef,
    pub instance_id: Option<Id>,
    pub resource: Resource,
    /// Known keys in the specification's spelling, unknown ones as given, and nothing that is reported.
    pub json: Box<RawValue>,
    pub file: Option<Arc<str>>,
    pub warnings: Box<[Problem]>,
}

impl Document {
    pub fn to_value(&self) -> Value {
        serde_json::from_str(self.json.get()).expect("the reader wrote this JSON")
    }

    /// This resource after an edit of its JSON, read again.
    pub fn edited(&self, edit: impl FnOnce(&mut Value)) -> Entry {
        let mut value = self.to_value();
        edit(&mut value);
        read::resource(self.reference.clone(), value, self.file.as_ref())
    }

    pub fn same_as(&self, other: &Self) -> bool {
        self.json.get() == other.json.get()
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
