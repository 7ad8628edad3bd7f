//! The VNI, the number that identifies a virtual subnet in VXLAN and NVGRE headers.

use std::fmt::{self, Display};
use std::str::FromStr;

/// A VNI (`virtualSubnetId`): 24 bits, and not zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Vni(u32);

impl Vni {
    /// The lowest VNI that is allocated automatically, as the specification requires.
    pub const FIRST_ALLOCATED: Self = Self(4096);
    pub const MAX: Self = Self(0xff_ffff);

    pub fn new(number: u32) -> Option<Self> {
        (1..=Self::MAX.0).contains(&number).then_some(Self(number))
    }

    pub fn get(self) -> u32 {
        self.0
    }
}

impl FromStr for Vni {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().ok().and_then(Self::new).ok_or("is not a number from 1 to 16777215")
    }
}

impl Display for Vni {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
