//! The shared addresses of a virtual network, each with the NIC that holds it now.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

#[derive(Clone, Debug, PartialEq)]
pub struct Sharing<O> {
    /// A single address here overrides a member's. A wider prefix has only the addresses that no member has.
    pub addresses: BTreeMap<IpNet, SharedAddress<O>>,
    /// The virtual MACs, each after the index of its subnet, with the member that has it.
    pub macs: BTreeMap<(usize, [u8; 6]), VirtualMac<O>>,
    /// How many entries `addresses` may come to have, as guests announce more.
    pub most_addresses: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SharedAddress<O> {
    pub holder: O,
    /// An index into the network's subnets.
    pub subnet: usize,
    /// The holder's own MAC, or a virtual one.
    pub mac: [u8; 6],
    /// The key of the holder's security tags in `TagMembers::sets`, or 0.
    pub tags: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct VirtualMac<O> {
    pub holder: O,
    pub holder_mac: [u8; 6],
    /// The VTEP of the holder's host, unless that is this one.
    pub host: Option<IpAddr>,
}

impl<O> Default for Sharing<O> {
    fn default() -> Self {
        Self { addresses: BTreeMap::new(), macs: BTreeMap::new(), most_addresses: 0 }
    }
}

/// What a local member may use besides its own addresses and MAC. Each item comes with the own address whose filters apply.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Allowed {
    /// The shared addresses that it may hold, with any of its own among them.
    pub addresses: BTreeMap<IpAddr, IpAddr>,
    /// All else that it may send from and receive for.
    pub prefixes: BTreeMap<IpNet, IpAddr>,
    pub macs: Vec<[u8; 6]>,
}
