//! What the switch should hold.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use southd_balancer::Groups;

use crate::{Filter, FilterId, Nat, layout};

/// Each part is compared by its address first, so one that the caller keeps costs nothing to apply again.
#[derive(Debug, PartialEq)]
pub struct Tables<O> {
    pub host: Arc<Host<O>>,
    /// By a number that is not zero.
    pub networks: BTreeMap<u64, Arc<Network<O>>>,
    /// By `Filter::id`.
    pub filters: BTreeMap<FilterId, Arc<(O, Filter)>>,
    /// The hit counters that the filters' verdicts name, in groups by a number of the caller's.
    pub hit_counters: BTreeMap<u64, Arc<(O, Vec<u64>)>>,
    pub nat: Arc<Nat<O>>,
    /// The services of the networks' VIPs.
    pub groups: Groups<O>,
}

impl<O> Tables<O> {
    pub fn new(host: Arc<Host<O>>) -> Self {
        Self {
            host,
            networks: BTreeMap::new(),
            filters: BTreeMap::new(),
            hit_counters: BTreeMap::new(),
            nat: Arc::default(),
            groups: Groups::new(),
        }
    }
}

impl<O> Clone for Tables<O> {
    fn clone(&self) -> Self {
        Self {
            host: self.host.clone(),
            networks: self.networks.clone(),
            filters: self.filters.clone(),
            hit_counters: self.hit_counters.clone(),
            nat: self.nat.clone(),
            groups: self.groups.clone(),
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Host<O> {
    pub owner: O,
    pub tunnel_ifindex: Option<u32>,
    pub service_ifindex: Option<u32>,
    /// Translated packets leave by it.
    pub uplink_ifindex: Option<u32>,
    pub uplink_mtu: u32,
    pub uplink_mac: [u8; 6],
    /// The largest IP packet that a tenant may send.
    pub mtu: u32,
    pub router_mac: [u8; 6],
    /// This host's provider addresses, which are the sources of tunnel packets.
    pub source4: Option<Ipv4Addr>,
    pub source6: Option<Ipv6Addr>,
    /// Whether any peer is reached by IPv6.
    pub tunnels_in_ipv6: bool,
    /// The addresses from which tunnel packets are accepted.
    pub nodes: BTreeMap<IpAddr, O>,
}

#[derive(Debug, PartialEq)]
pub struct Network<O> {
    pub owner: O,
    pub router_mac: [u8; 6],
    pub subnets: Vec<Subnet>,
    pub members: Vec<Member<O>>,
    /// Addresses that are balanced on this host, each with the index of its subnet.
    pub vips: Vec<(IpAddr, usize)>,
    /// NAT leads to nothing in it.
    pub address_space: Vec<IpNet>,
}

#[derive(Debug, PartialEq)]
pub struct Subnet {
    pub vni: u32,
    pub router: IpAddr,
    pub broadcast: Option<Ipv4Addr>,
}

/// A NIC of a network.
#[derive(Debug, PartialEq)]
pub struct Member<O> {
    pub owner: O,
    pub mac: [u8; 6],
    pub addresses: Vec<Address>,
    pub place: Place,
}

#[derive(Debug, PartialEq)]
pub struct Address {
    pub ip: IpAddr,
    /// An index into the network's subnets.
    pub subnet: usize,
    /// Only for a local NIC: the filters that must all allow, in the order that they are asked.
    pub outbound: [Option<FilterId>; 2],
    pub inbound: [Option<FilterId>; 2],
}

#[derive(Debug, PartialEq)]
pub enum Place {
    Local(Box<Local>),
    /// On the host with this address.
    Remote(IpAddr),
}

#[derive(Debug, Default, PartialEq)]
pub struct Local {
    /// Names the NIC's flows and counters. It is not zero, and is the same after a restart.
    pub id: u64,
    pub port: Option<Port>,
    pub blocked: bool,
    /// Those of its addresses that take part in NAT.
    pub translated: Vec<IpAddr>,
    /// The VIPs that its guest holds, each with the address whose filters judge it.
    pub floating: BTreeMap<IpAddr, IpAddr>,
    /// For the addresses that the agent itself connects to, one of `ALIASES` that no other has.
    pub aliases: BTreeMap<IpAddr, u16>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Port {
    pub ifindex: u32,
    /// A veth whose other end is in another namespace, into which packets can be put directly.
    pub has_peer: bool,
}

/// The host numbers of the service link that can stand for guests.
pub const ALIASES: RangeInclusive<u16> = layout::SERVICE_HOST as u16 + 1..=layout::MAX_ALIAS as u16 - 1;

/// The address with a host number on the service link.
pub fn on_service_link(is_ipv6: bool, number: u16) -> IpAddr {
    match is_ipv6 {
        true => Ipv6Addr::from_bits(u128::from(layout::SERVICE_PREFIX6) << 96 | u128::from(number)).into(),
        false => Ipv4Addr::from_bits(layout::SERVICE_PREFIX4 | u32::from(number)).into(),
    }
}

/// The agent's own addresses on the service link.
pub fn service_addresses() -> [IpNet; 2] {
    [(false, 16), (true, 112)].map(|(is_ipv6, length)| {
        IpNet::new_assert(on_service_link(is_ipv6, layout::SERVICE_HOST as u16), length)
    })
}

/// The link-local address that a MAC gives (RFC 4291, appendix A).
pub(crate) fn link_local([a, b, c, d, e, f]: [u8; 6]) -> Ipv6Addr {
    Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
}
