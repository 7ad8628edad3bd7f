//! What the switch should hold.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use crate::{Filter, FilterId};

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
}

impl<O> Tables<O> {
    pub fn new(host: Arc<Host<O>>) -> Self {
        Self { host, networks: BTreeMap::new(), filters: BTreeMap::new(), hit_counters: BTreeMap::new() }
    }
}

impl<O> Clone for Tables<O> {
    fn clone(&self) -> Self {
        Self {
            host: self.host.clone(),
            networks: self.networks.clone(),
            filters: self.filters.clone(),
            hit_counters: self.hit_counters.clone(),
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Host<O> {
    pub owner: O,
    pub tunnel_ifindex: Option<u32>,
    /// The largest IP packet that a tenant may send.
    pub mtu: u32,
    pub router_mac: [u8; 6],
    /// The sources of tunnel packets, for the families that are in use.
    pub source4: Option<Ipv4Addr>,
    pub source6: Option<Ipv6Addr>,
    /// The addresses from which tunnel packets are accepted.
    pub nodes: BTreeMap<IpAddr, O>,
}

#[derive(Debug, PartialEq)]
pub struct Network<O> {
    pub owner: O,
    pub router_mac: [u8; 6],
    pub subnets: Vec<Subnet>,
    pub members: Vec<Member<O>>,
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
    Local(Local),
    /// On the host with this address.
    Remote(IpAddr),
}

#[derive(Debug, PartialEq)]
pub struct Local {
    /// Names the NIC's flows and counters. It is not zero, and is the same after a restart.
    pub id: u64,
    pub port: Option<Port>,
    pub blocked: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Port {
    pub ifindex: u32,
    /// A veth whose other end is in another namespace, into which packets can be put directly.
    pub has_peer: bool,
}

/// The link-local address that a MAC gives (RFC 4291, appendix A).
pub(crate) fn link_local([a, b, c, d, e, f]: [u8; 6]) -> Ipv6Addr {
    Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
}
