//! The desired state of a MUX's data path: its own addresses, its VIPs, and the SNAT port blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::ShardedMap;
use crate::balancer::{ChargedGroups, Groups};

/// All that a MUX's maps should hold.
#[derive(Clone, Debug, PartialEq)]
pub struct Tables<O> {
    pub machine: Arc<Machine<O>>,
    /// Whether the XDP program is known to run in the driver. If not, it sends only packets with no payload.
    pub is_native: bool,
    /// The VIPs of each owner, by keys that the caller chooses.
    pub vips: BTreeMap<u64, Arc<Vips<O>>>,
    pub groups: Groups<O>,
}

/// The same as `Tables`, in maps that are cheap to copy and to compare. Applying it costs only as much as has changed.
#[derive(Clone, Debug)]
pub struct ShardedTables<O> {
    pub machine: Arc<Machine<O>>,
    pub is_native: bool,
    pub vips: ShardedMap<u64, Arc<Vips<O>>>,
    pub groups: ChargedGroups<O>,
}

impl<O> From<&Tables<O>> for ShardedTables<O> {
    /// No group is charged to a network.
    fn from(tables: &Tables<O>) -> Self {
        Self {
            machine: tables.machine.clone(),
            is_native: tables.is_native,
            vips: tables.vips.iter().map(|(id, vips)| (*id, vips.clone())).collect(),
            groups: tables.groups.iter().map(|(id, group)| (*id, (group.clone(), 0))).collect(),
        }
    }
}

/// The MUX's own devices and addresses.
#[derive(Debug, PartialEq)]
pub struct Machine<O> {
    pub owner: O,
    pub tunnel_ifindex: Option<u32>,
    pub uplink_ifindex: Option<u32>,
    pub uses_nvgre: bool,
    /// The uplink's MTU. `mac` is the uplink's too.
    pub mtu: u32,
    pub mac: [u8; 6],
    /// The source of the frames inside the tunnel.
    pub router_mac: [u8; 6],
    /// The sources of tunnel packets.
    pub source4: Option<Ipv4Addr>,
    pub source6: Option<Ipv6Addr>,
    /// The hosts that XDP may send to. Packets for any other go by the kernel.
    pub hosts: BTreeSet<IpAddr>,
}

/// The most uplinks that a MUX can have.
pub const MAX_UPLINKS: usize = 4;

/// A NIC or a bond that has the XDP program, and a MAC at which it takes the VIPs' packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uplink {
    pub ifindex: u32,
    pub mac: [u8; 6],
    /// Whether XDP runs in its driver, and not in generic mode.
    pub is_native: bool,
    pub is_running: bool,
}

/// Where a MUX takes packets, if that is not just `Machine::uplink_ifindex`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Uplinks {
    /// Only the first `MAX_UPLINKS` count.
    pub links: Vec<Uplink>,
    /// The VLANs on which packets for VIPs may come.
    pub vlans: BTreeSet<u16>,
}

/// The VIPs of one owner. Packets for them never reach this machine's own IP stack.
#[derive(Debug, PartialEq, Eq)]
pub struct Vips<O> {
    pub owner: O,
    pub addresses: Vec<IpAddr>,
    pub blocks: Vec<Block>,
}

/// A block of SNAT ports, whose replies go to one back end. A VIP's blocks all have one size, and start at port 1024.
#[derive(Debug, PartialEq, Eq)]
pub struct Block {
    pub vip: IpAddr,
    /// The IP protocol, TCP or UDP. `None` means both, and ICMP echo too.
    pub protocol: Option<u8>,
    pub ports: RangeInclusive<u16>,
    pub backend: u64,
}

/// The protocols that have ports, or an identifier in their place: ICMP, TCP and UDP.
pub const WITH_PORTS: [u8; 3] = [1, 6, 17];

impl<O> Vips<O> {
    /// The most entries that it needs in each table. It needs no more of `block_sizes` than of `vips`.
    pub fn demand(&self) -> [(&'static str, usize); 2] {
        let protocols = |block: &Block| block.protocol.map_or(WITH_PORTS.len(), |_| 1);
        [("vips", self.addresses.len()), ("blocks", self.blocks.iter().map(protocols).sum())]
    }
}
