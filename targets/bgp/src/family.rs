//! The two supported address families: IPv4 unicast and IPv6 unicast.

use std::net::IpAddr;
use std::ops::{Index, IndexMut};

use netgauze_iana::address_family::AddressType;

/// An address family. Each value is its IANA AFI.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Ipv4 = 1,
    Ipv6 = 2,
}

/// The SAFI for unicast.
pub const UNICAST: u8 = 1;

impl Family {
    pub const BOTH: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    pub fn from_codes(afi: u16, safi: u8) -> Option<Self> {
        Self::BOTH.into_iter().find(|family| (*family as u16, UNICAST) == (afi, safi))
    }

    pub fn from_type(address_type: AddressType) -> Option<Self> {
        Self::BOTH.into_iter().find(|family| family.address_type() == address_type)
    }

    pub fn address_type(self) -> AddressType {
        match self {
            Self::Ipv4 => AddressType::Ipv4Unicast,
            Self::Ipv6 => AddressType::Ipv6Unicast,
        }
    }

    pub fn unspecified(self) -> IpAddr {
        match self {
            Self::Ipv4 => [0u8; 4].into(),
            Self::Ipv6 => [0u8; 16].into(),
        }
    }
}

/// One value for each address family.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PerFamily<T>(pub [T; 2]);

impl<T> Index<Family> for PerFamily<T> {
    type Output = T;

    fn index(&self, family: Family) -> &T {
        &self.0[usize::from(family == Family::Ipv6)]
    }
}

impl<T> IndexMut<Family> for PerFamily<T> {
    fn index_mut(&mut self, family: Family) -> &mut T {
        &mut self.0[usize::from(family == Family::Ipv6)]
    }
}
