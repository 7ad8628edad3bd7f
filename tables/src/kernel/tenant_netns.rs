//! The network namespace of one virtual gateway: its addresses, its links to sites, and its routes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

/// The name of an enclave begins with this, and is that of its veth's end on the machine.
pub const PORT_PREFIX: &str = "sdgw";
/// The name of a way begins with this, and is unique on the machine, where some are made.
pub const WAY_PREFIX: &str = "sdgx";
/// The veth's end in an enclave.
pub const INSIDE: &str = "network";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Enclave {
    /// Until its programs are on the machine's end of the veth, that is not brought up.
    pub is_open: bool,
    /// These three are those of `INSIDE`.
    pub mac: [u8; 6],
    pub mtu: u32,
    pub addresses: BTreeSet<IpNet>,
    pub on_loopback: BTreeSet<IpNet>,
    /// By their links' names. A device is made once, so another `device` needs another name.
    pub ways: BTreeMap<String, Way>,
    /// By prefix and metric, which is not 0.
    pub routes: BTreeMap<(IpNet, u32), Path>,
    /// Leaves the learned routes that it has, beside those of `routes`.
    pub keeps_learned: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Way {
    pub device: Device,
    pub mtu: u32,
    pub addresses: BTreeSet<IpNet>,
    /// They are probed at each reading.
    pub neighbours: BTreeSet<IpAddr>,
    /// In bytes per second. What comes in is shaped on `INSIDE`, in the class that has the way's index for its number.
    pub outbound: Option<u64>,
    pub inbound: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Device {
    /// On the link with the index `parent`. The tag 0 is none.
    Vlan {
        parent: u32,
        tag: u16,
        mac: [u8; 6],
    },
    Gre {
        local: IpAddr,
        remote: IpAddr,
        key: Option<u32>,
    },
    Xfrm {
        id: u32,
    },
}

/// `L` names a link: `INSIDE` or a way. The next hop is taken to be on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path<L = String> {
    By { link: L, next_hop: Option<IpAddr>, is_learned: bool },
    Unreachable,
    Prohibited,
}
