//! The route tables of a virtual network.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// The longest prefix wins. With none, a packet goes where its guest addressed it.
pub type Routes = BTreeMap<IpNet, Route>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    /// The network's own addresses.
    Own,
    /// The same, but never by NAT.
    Within,
    Peer(Crossing),
    Appliance(Crossing, IpAddr),
    Internet,
    Unreachable,
    BlackHole,
    /// It stands for routes that are not in force, and no other table overrides it.
    Missing,
}

/// The network that a route leads into, which may be its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Crossing {
    pub network: u64,
    /// Whether it takes packets from addresses outside the sender's network.
    pub takes_forwarded: bool,
}

/// The default route of each family. Every table in the kernel has an entry for both.
pub const EVERYTHING: [IpNet; 2] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::UNSPECIFIED), 0),
];
