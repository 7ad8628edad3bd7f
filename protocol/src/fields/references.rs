//! Reads references to other resources, which are written as `{"resourceRef": "/type/id"}`.

use super::reader::Fields;
use super::scalar::Scalar;
use crate::text::quoted;
use crate::{ChildRef, Code, Kind, ResourceRef, SubnetRef};

impl Fields<'_> {
    /// Reads this object as a reference, `{"resourceRef": ...}`, and returns its target.
    pub(crate) fn target<T: Scalar>(&mut self) -> Option<T> {
        // PowerShell scripts put a copy of the whole resource where a reference to it belongs.
        self.tolerated.extend(["instanceId", "properties", "resourceId", "resourceMetadata", "tags"]);
        if self.members.values().any(|member| !member.is_null()) {
            self.require("resourceRef", Code::InvalidJsonReferenceFormat);
        }
        self.optional("resourceRef", Code::InvalidJsonReferenceFormat)
    }

    /// Reads this object as a reference to a child in the `list` of a resource of `kind`.
    pub(crate) fn child_target(&mut self, kind: Kind, list: &'static str) -> Option<ChildRef> {
        let text: String = self.target()?;
        let refuse = |error| {
            self.error(Code::InvalidJsonReferenceFormat, "resourceRef", format!("{} {error}", quoted(&text)))
        };
        ChildRef::parse(&text, kind, list).map_err(refuse).ok()
    }

    /// Reads this object as a reference to a subnet of a network of `kind`.
    pub(crate) fn subnet_target(&mut self, kind: Kind) -> Option<SubnetRef> {
        self.child_target(kind, "subnets")
            .map(|ChildRef { parent, id, .. }| SubnetRef { network: parent, id })
    }

    pub(crate) fn reference(&mut self, name: &'static str, kind: Kind) -> Option<ResourceRef> {
        let reference = self.object(name, |fields| fields.target())?;
        self.of_kind(name, reference, kind)
    }

    pub(crate) fn references(&mut self, name: &'static str, limit: usize, kind: Kind) -> Vec<ResourceRef> {
        let all = self.objects(name, limit, |fields| fields.target());
        all.into_iter().filter_map(|reference| self.of_kind(name, reference, kind)).collect()
    }

    fn of_kind(&mut self, name: &str, reference: ResourceRef, kind: Kind) -> Option<ResourceRef> {
        if reference.kind != kind {
            let message = format!("must name one of {}, not {reference}", kind.name());
            self.error(Code::InvalidJsonReferenceWrongType, name, message);
            return None;
        }
        Some(reference)
    }
}
