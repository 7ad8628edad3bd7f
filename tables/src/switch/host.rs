//! The switch's settings for the host as a whole: its devices, its addresses, and the nodes that may tunnel to it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::numbers::IPSEC_OVERHEAD;

#[derive(Debug, Default, PartialEq)]
pub struct Host<O> {
    pub owner: O,
    pub tunnel_ifindex: Option<u32>,
    pub service_ifindex: Option<u32>,
    pub shaper_ifindex: Option<u32>,
    /// The device that carries the provider network. `uplink_mtu` and `uplink_mac` are its own.
    pub uplink_ifindex: Option<u32>,
    /// The devices that carry the frames of untagged and of tagged logical networks. `None` stands for the uplink.
    pub untagged_ifindex: Option<u32>,
    pub trunk_ifindex: Option<u32>,
    /// The devices of the default routes of IPv4 and IPv6. `None` stands for the uplink.
    pub default_ifindexes: [Option<u32>; 2],
    pub uplink_mtu: u32,
    pub uplink_mac: [u8; 6],
    /// The largest IP packet that a tenant may send.
    pub mtu: u32,
    pub router_mac: [u8; 6],
    /// The source of mirrored frames.
    pub mirror_mac: [u8; 6],
    /// This host's VTEP address in IPv4, which is the source of its tunnel packets. `source6` is that in IPv6.
    pub source4: Option<Ipv4Addr>,
    pub source6: Option<Ipv6Addr>,
    /// Whether any peer is reached by IPv6.
    pub tunnels_in_ipv6: bool,
    pub uses_nvgre: bool,
    /// Whether NICs reach only the subnets that they are in.
    pub router_is_off: bool,
    /// Whether the host keeps flow logs.
    pub audits: bool,
    /// Whether the node has public addresses, and so accepts tunnel packets only at its VTEP addresses.
    pub is_exposed: bool,
    /// The addresses from which tunnel packets are accepted.
    pub nodes: BTreeMap<IpAddr, O>,
    /// The MUXes' addresses. Only they may send unencrypted packets, for a VIP, to an encrypted subnet.
    pub muxes: BTreeSet<IpAddr>,
    /// Those of `muxes` that are hosts' addresses too. A packet from one is a MUX's only if it has `mux_mac` as
    /// its source.
    pub hosted_muxes: BTreeSet<IpAddr>,
    pub mux_mac: [u8; 6],
    /// The MAC of every virtual gateway's port.
    pub gateway_mac: [u8; 6],
    /// Whether a packet with an IPsec mark is sure to be encrypted or dropped by the kernel. If not, the switch drops
    /// it.
    pub can_seal: bool,
}

impl<O> Host<O> {
    /// Whether a tunnel can carry more than `mtu`. The kernel fragments only VXLAN in IPv4.
    pub fn fragments_tunnels(&self) -> bool {
        !self.tunnels_in_ipv6 && !self.uses_nvgre
    }

    /// The largest packet that every MUX can tunnel to this host.
    pub fn public_mtu(&self) -> u32 {
        const LONGER_HEADER: u32 = 20;
        let is_longer =
            !self.tunnels_in_ipv6 && self.source6.is_some() && self.muxes.iter().any(IpAddr::is_ipv6);
        self.mtu.saturating_sub(if is_longer { LONGER_HEADER } else { 0 })
    }

    /// The tenants' MTU. It is lower for a network that must leave room for IPsec.
    pub fn tenant_mtu(&self, meets_seals: bool) -> u32 {
        self.mtu.saturating_sub(if meets_seals { IPSEC_OVERHEAD } else { 0 })
    }
}
