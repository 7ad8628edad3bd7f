//! Lists every property that the reader knows, and whether it is enforced.
//!
//! The list is not kept by hand. Each resource's reader is run over an empty object, and the keys that it asks for
//! are noted.

use std::collections::BTreeMap;

use crate::Kind;
pub use crate::fields::Effect;
use crate::fields::{Fields, Survey};
use crate::resources::Resource;
use crate::schema::reference;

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
