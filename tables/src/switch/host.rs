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
    /// Translated packets, NVGRE and VLANs leave by it.
    pub uplink_ifindex: Option<u32>,
    pub uplink_mtu: u32,
    pub uplink_mac: [u8; 6],
    /// The largest IP packet that a tenant may send.
    pub mtu: u32,
    pub router_mac: [u8; 6],
    /// The source of mirrored frames.
    pub mirror_mac: [u8; 6],
    /// This host's provider addresses, which are the sources of tunnel packets.
    pub source4: Option<Ipv4Addr>,
    pub source6: Option<Ipv6Addr>,
    /// Whether any peer is reached by IPv6.
    pub tunnels_in_ipv6: bool,
    pub uses_nvgre: bool,
    /// Whether NICs reach only the subnets that they are in.
    pub router_is_off: bool,
    pub audits: bool,
    /// Whether it has public addresses, and so takes tunnel packets only at its sources.
    pub is_exposed: bool,
    /// The addresses from which tunnel packets are accepted.
    pub nodes: BTreeMap<IpAddr, O>,
    /// Those of them that may bring a VIP's packets to an encrypted subnet in clear.
    pub muxes: BTreeSet<IpAddr>,
    /// Whether a packet with a seal's mark leaves through IPsec or not at all. If not, the switch drops it.
    pub can_seal: bool,
}

impl<O> Host<O> {
    /// Whether a tunnel can carry more than `mtu`. The kernel fragments only VXLAN in IPv4.
    pub fn fragments_tunnels(&self) -> bool {
        !self.tunnels_in_ipv6 && !self.uses_nvgre
    }

    /// For a network that `meets_seals`, or does not.
    pub fn tenant_mtu(&self, meets_seals: bool) -> u32 {
        self.mtu.saturating_sub(if meets_seals { IPSEC_OVERHEAD } else { 0 })
    }
}
