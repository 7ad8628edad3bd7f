//! Reads references from one child of an application gateway to another.

use crate::fields::Fields;
use crate::{Code, Id, Kind, ResourceRef};

/// The application gateway whose children may be named.
pub(super) struct Siblings(pub ResourceRef);

impl Siblings {
    /// Reads this object as a reference to a child in `list`, which `find` looks up.
    pub fn target<T>(
        &self,
        fields: &mut Fields<'_>,
        list: &'static str,
        find: impl Fn(&Id) -> Option<T>,
    ) -> Option<T> {
        let child = fields.child_target(Kind::ApplicationGateways, list)?;
        let found = find(&child.id).filter(|_| child.parent == self.0);
        if found.is_none() {
            let message = format!("names {child}, which is not a valid part of this application gateway");
            fields.error(Code::InvalidResourceReference, "resourceRef", message);
        }
        found
    }

    /// Reads the property `name` as such a reference.
    pub fn optional<T>(
        &self,
        fields: &mut Fields<'_>,
        (name, list): (&'static str, &'static str),
        find: impl Fn(&Id) -> Option<T>,
    ) -> Option<T> {
        fields.object(name, |fields| self.target(fields, list, find))
    }

    pub fn required<T>(
        &self,
        fields: &mut Fields<'_>,
        (name, list): (&'static str, &'static str),
        find: impl Fn(&Id) -> Option<T>,
    ) -> Option<T> {
        fields.require_content(name, Code::InvalidResourceReference);
        self.optional(fields, (name, list), find)
    }
}

/// Looks children up by their identifiers.
pub(super) fn among<T: Clone>(children: &[(Id, T)]) -> impl Fn(&Id) -> Option<T> {
    |id| children.iter().find(|(own, _)| own == id).map(|(_, child)| child.clone())
}
