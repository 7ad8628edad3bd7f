//! What southd does with each property, as the property reference lists it.

use std::cell::RefCell;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub enum Effect {
    Enforced,
    Informational,
    Unsupported,
}

/// By the path from a resource's properties, such as `subnets.addressPrefix`.
pub(crate) type Survey = RefCell<BTreeMap<String, Effect>>;
