//! The desired routes of the machine's own namespace, and the numbers of the route into IPsec.

use std::net::IpAddr;

use ipnet::IpNet;

/// A route in the main table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    pub destination: IpNet,
    pub next_hop: IpAddr,
}

/// The xfrm identifier of the interface that leads into IPsec between hosts.
pub const XFRM_ID: u32 = 8300;
/// A packet whose mark begins with this byte is routed to that interface.
pub const XFRM_MARK: u32 = crate::switch::numbers::IPSEC_MARK;
