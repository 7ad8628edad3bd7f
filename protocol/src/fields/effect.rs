//! What southd does with each property, as the property reference lists it.

use std::cell::RefCell;
use std::collections::BTreeMap;

/// What southd does with a property.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub enum Effect {
    Enforced,
    Informational,
    Unsupported,
}

/// The properties noted so far, each by its path in the resource, such as `subnets.addressPrefix`.
pub(crate) type Survey = RefCell<BTreeMap<String, Effect>>;
