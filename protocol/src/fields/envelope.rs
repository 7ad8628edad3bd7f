//! Reads the envelope that every resource and child resource has: `resourceId`, `resourceRef` and `properties`.

use std::collections::HashSet;

use serde_json::{Map, Value};

use super::reader::Fields;
use crate::child_reference::child_path;
use crate::text::quoted;
use crate::{Code, Id, Kind, ResourceRef};

impl Fields<'_> {
    /// The top-level resource that this object holds the properties of.
    pub(crate) fn owner(&self) -> Option<ResourceRef> {
        // A survey reads no real resource, so it gets a placeholder and goes on.
        self.survey.map(|_| ResourceRef::before(Kind::LoadBalancers)).or_else(|| self.owner.parse().ok())
    }

    /// Reads a list of child resources. `read` gets the identifier and the properties of each.
    pub(crate) fn children<T>(
        &mut self,
        name: &'static str,
        limit: usize,
        mut read: impl FnMut(Id, &mut Fields<'_>) -> Option<T>,
    ) -> Vec<T> {
        if self.survey.is_some() {
            return self.objects(name, limit, |child| read(name.parse().ok()?, child));
        }
        let (owner, list) = (self.owner, self.path_to(name));
        let mut seen = HashSet::new();
        self.objects(name, limit, |child| {
            let id = child.child_id()?;
            child.path = child_path(&list, &id);
            if !seen.insert(id.clone()) {
                child.error(Code::InvalidResourceName, "resourceId", "is used twice in this list");
            }
            let reference = [owner, name, id.as_str()].join("/");
            child.members.insert("resourceId".into(), id.as_str().into());
            child.members.insert("resourceRef".into(), reference.as_str().into());
            child.properties(&reference, |properties| read(id, properties))
        })
    }

    fn child_id(&mut self) -> Option<Id> {
        if self.has("resourceRef") && !self.has("resourceId") {
            let last = self
                .value("resourceRef")
                .as_str()
                .and_then(|path| path.trim_end_matches('/').rsplit('/').next());
            self.members.insert("resourceId".into(), last.into());
        }
        self.required("resourceId", Code::InvalidResourceName)
    }

    /// Checks that a top-level resource's `resourceId` agrees with `reference`, and writes both `resourceId` and
    /// `resourceRef`.
    pub(crate) fn identify(&mut self, reference: &ResourceRef) {
        if self.optional::<Id>("resourceId", Code::InvalidResourceName).is_some_and(|id| id != reference.id) {
            self.error(Code::InvalidResourceName, "resourceId", format!("does not agree with {reference}"));
        }
        self.canonicalize_key("resourceRef");
        self.members.insert("resourceId".into(), reference.id.as_str().into());
        self.members.insert("resourceRef".into(), reference.path().into());
    }

    /// Runs `read` over the `properties` member of this object, which is the resource `owner`.
    pub(crate) fn properties<T>(
        &mut self,
        owner: &str,
        read: impl FnOnce(&mut Fields<'_>) -> Option<T>,
    ) -> Option<T> {
        self.keep(&["instanceId", "resourceMetadata", "tags"]);
        if !self.has("properties") {
            // A stray key is an error. Otherwise an ACL whose rules are written one level too high would allow
            // everything.
            if let Some(stray) = self.unknown().first() {
                self.error(
                    Code::InvalidJson,
                    "properties",
                    format!("is missing; does {} belong in it?", quoted(stray)),
                );
                return None;
            }
            self.members.insert("properties".into(), Map::new().into());
        }
        let Some(Value::Object(members)) = self.members.get_mut("properties") else {
            self.error(Code::InvalidJson, "properties", "is not an object");
            return None;
        };
        let mut inner = Fields { owner, ..Fields::new(members, self.path.clone(), self.problems) };
        let result = inner.read_all(read);
        let known = inner.known;
        for stray in self.unknown() {
            if let Some(name) = known.iter().find(|name| stray.eq_ignore_ascii_case(name)) {
                self.error(Code::InvalidJson, &stray, "belongs inside properties");
                self.tolerated.push(name);
            }
        }
        result
    }
}
