//! Addresses on the service link, the veth over which the agent sends health checks and answers DNS.
//!
//! Tenants' addresses overlap, so each guest address has a unique alias there.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::numbers::{MAX_ALIAS, SERVICE_HOST, SERVICE_PREFIX4, SERVICE_PREFIX6};

/// The host numbers of the service link that can stand for guests.
pub const ALIASES: RangeInclusive<u16> = SERVICE_HOST as u16 + 1..=MAX_ALIAS as u16 - 1;

/// The address with a host number on the service link.
pub fn on_service_link(is_ipv6: bool, number: u16) -> IpAddr {
    match is_ipv6 {
        true => Ipv6Addr::from_bits(u128::from(SERVICE_PREFIX6) << 96 | u128::from(number)).into(),
        false => Ipv4Addr::from_bits(SERVICE_PREFIX4 | u32::from(number)).into(),
    }
}

/// The agent's own addresses on the service link.
pub fn service_addresses() -> [IpNet; 2] {
    [(false, 16), (true, 112)]
        .map(|(is_ipv6, length)| IpNet::new_assert(on_service_link(is_ipv6, SERVICE_HOST as u16), length))
}
