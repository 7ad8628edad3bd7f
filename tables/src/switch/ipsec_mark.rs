//! The packet mark that leads a tunnel packet into IPsec.

use std::ops::RangeInclusive;

use super::numbers::{IPSEC_MARK, IPSEC_NO_CREDENTIAL};

/// Stands for the credential of encrypted subnets. A tunnel packet has its destination's, or else its source's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seal(pub u16);

impl Seal {
    /// For subnets that have no credential, and so no traffic with other hosts.
    pub const BROKEN: Self = Self(IPSEC_NO_CREDENTIAL as u16);
    pub const NUMBERS: RangeInclusive<u16> = Self::BROKEN.0 + 1..=u16::MAX;
    pub const MARK: u32 = IPSEC_MARK;

    /// What IPsec must take from the switch, and give to the packets that it decrypts.
    pub fn mark(self) -> u32 {
        Self::MARK | u32::from(self.0)
    }

    /// As the maps hold it, where 0 is none.
    pub fn number(seal: Option<Self>) -> u16 {
        seal.map_or(0, |seal| seal.0)
    }
}
