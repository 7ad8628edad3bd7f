//! Lists every property that the reader knows, and whether it is enforced.
//!
//! The list is not kept by hand. Each resource's reader is run over an empty object, and the keys that it asks for
//! are noted.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::fields::Fields;
use crate::Kind;
use crate::resources::Resource;
use crate::schema::reference;

/// What southd does with a property.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub enum Effect {
    Enforced,
    Informational,
    Unsupported,
}

/// The properties noted so far, each by its path in the resource, such as `subnets.addressPrefix`.
pub(crate) type Survey = RefCell<BTreeMap<String, Effect>>;

/// The properties of one type of resource, by path.
pub fn properties(kind: Kind) -> BTreeMap<String, Effect> {
    let survey = Survey::default();
    Fields::survey(&survey, |fields| Resource::read(kind, fields));
    let mut found = survey.into_inner();
    found.retain(|path, _| !path.ends_with("resourceRef"));
    found
}

/// The tables of `docs/reference/properties.md`.
pub fn tables() -> String {
    let mut kinds = Vec::from_iter(Kind::all());
    kinds.sort_by_key(|kind| kind.name().to_lowercase());
    kinds.into_iter().map(|kind| reference::section(kind, &properties(kind))).collect()
}
