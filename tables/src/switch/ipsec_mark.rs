//! The packet mark that leads a tunnel packet into IPsec.

use std::ops::RangeInclusive;

use super::numbers::{IPSEC_MARK, IPSEC_NO_CREDENTIAL};

/// The IPsec mark of one credential. A tunnel packet gets the mark of its destination's subnet, or else of its
/// source's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct IpsecMark(pub u16);

impl IpsecMark {
    /// The mark of encrypted subnets that have no credential. Their traffic with other hosts is dropped.
    pub const BROKEN: Self = Self(IPSEC_NO_CREDENTIAL as u16);
    pub const NUMBERS: RangeInclusive<u16> = Self::BROKEN.0 + 1..=u16::MAX;
    pub const MARK: u32 = IPSEC_MARK;

    /// The packet mark that the IPsec policy matches, and sets on the packets that it decrypts.
    pub fn mark(self) -> u32 {
        Self::MARK | u32::from(self.0)
    }

    /// The value that the maps hold, where 0 means no mark.
    pub fn number(mark: Option<Self>) -> u16 {
        mark.map_or(0, |mark| mark.0)
    }
}
