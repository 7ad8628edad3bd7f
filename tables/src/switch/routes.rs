//! The route tables of a virtual network.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// A route table. The longest prefix wins, and a packet that matches none goes where its guest addressed it.
pub type Routes = BTreeMap<IpNet, Route>;

/// Where a route leads.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    /// To the network's own addresses.
    Own,
    /// To the network's own addresses, and never out by SNAT.
    Within,
    /// Into a peered network.
    Peer(TargetNetwork),
    /// Into a peered network that uses this one's virtual gateway, and so takes whatever that forwards.
    Transit(TargetNetwork),
    /// To the NIC or virtual gateway with this address.
    Appliance(TargetNetwork, IpAddr),
    /// To one of the next hops under this key of `Network::next_hops`.
    Balanced(u64),
    Internet,
    Unreachable,
    BlackHole,
    /// Nowhere. It stands for routes that are not in force, and no other table overrides it.
    Missing,
}

impl Route {
    /// The number of the peered network, if this is the route to its addresses.
    pub fn peer(&self) -> Option<u64> {
        if let Self::Peer(into) | Self::Transit(into) = self { Some(into.network) } else { None }
    }
}

/// One of the several next hops of a route.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NextHop {
    pub into: TargetNetwork,
    pub address: IpAddr,
    /// The `Local::id` of its NIC, or `None` for a shared address.
    pub nic: Option<u64>,
    /// Whether it gets connections.
    pub is_up: bool,
}

/// The network that a route leads into, which may be its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TargetNetwork {
    pub network: u64,
    /// Whether it takes packets from addresses outside the sender's network.
    pub takes_forwarded: bool,
}

/// The default route of each family. Every table in the kernel has an entry for both.
pub const EVERYTHING: [IpNet; 2] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::UNSPECIFIED), 0),
];
