//! The allocation method of an IP or MAC address: given by the user, or chosen by southd.

use crate::fields::{Scalar, word};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    Static,
    Dynamic,
    Unmanaged,
}

impl Scalar for Allocation {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("Static", Self::Static), ("Dynamic", Self::Dynamic), ("Unmanaged", Self::Unmanaged)])
    }
}
