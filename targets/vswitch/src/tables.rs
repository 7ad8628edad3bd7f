//! What the switch should hold.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use southd_balancer::Groups;

use crate::{Filter, FilterId, Nat, Routes, layout};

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
    /// The open ports on each VLAN, which several networks may share.
    pub vlans: BTreeMap<u16, Arc<BTreeSet<u32>>>,
    /// By a number that is not zero.
    pub mirrors: BTreeMap<u64, Arc<Mirror<O>>>,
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
            vlans: BTreeMap::new(),
            mirrors: BTreeMap::new(),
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
            vlans: self.vlans.clone(),
            mirrors: self.mirrors.clone(),
        }
    }
}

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
        self.mtu.saturating_sub(if meets_seals { layout::IPSEC_OVERHEAD } else { 0 })
    }
}

/// Stands for the credential of encrypted subnets. A tunnel packet has its destination's, or else its source's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seal(pub u16);

impl Seal {
    /// For subnets that have no credential, and so no traffic with other hosts.
    pub const BROKEN: Self = Self(layout::IPSEC_NO_CREDENTIAL as u16);
    pub const NUMBERS: RangeInclusive<u16> = Self::BROKEN.0 + 1..=u16::MAX;
    pub const MARK: u32 = layout::IPSEC_MARK;

    /// What IPsec must take from the switch, and give to the packets that it decrypts.
    pub fn mark(self) -> u32 {
        Self::MARK | u32::from(self.0)
    }

    pub(crate) fn number(seal: Option<Self>) -> u16 {
        seal.map_or(0, |seal| seal.0)
    }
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
    pub unbilled: Vec<IpNet>,
    /// By numbers that no other network's have. If a subnet names any, the one with the network's own number must be
    /// there too. That holds the system routes, which every subnet uses unless its own table has as long a prefix.
    pub routes: BTreeMap<u64, Routes>,
    /// Whether its subnets are VLANs of the uplink. It then has only local members.
    pub is_bridged: bool,
    /// Whether its routers' addresses lead to the service link's DNS.
    pub has_dns: bool,
    /// Whether its packets may be encrypted, and must leave room for that.
    pub meets_seals: bool,
}

impl<O> Network<O> {
    pub fn new(owner: O, router_mac: [u8; 6]) -> Self {
        Self {
            owner,
            router_mac,
            subnets: Vec::new(),
            members: Vec::new(),
            vips: Vec::new(),
            address_space: Vec::new(),
            unbilled: Vec::new(),
            routes: BTreeMap::new(),
            is_bridged: false,
            has_dns: false,
            meets_seals: false,
        }
    }

    /// Its NICs on this host.
    pub fn locals(&self) -> impl Iterator<Item = &Local> {
        self.members.iter().filter_map(|member| match &member.place {
            Place::Local(local) => Some(&**local),
            Place::Remote(_) => None,
        })
    }
}

#[derive(Debug, PartialEq)]
pub struct Subnet {
    /// In a bridged network, what `on_vlan` gives.
    pub vni: u32,
    pub router: IpAddr,
    pub broadcast: Option<Ipv4Addr>,
    /// One of the network's route tables. While there is none with this number, the subnet's packets are dropped.
    pub routes: Option<u64>,
    /// A number that no other subnet has.
    pub meter: Option<u64>,
    pub seal: Option<Seal>,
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
    /// Unspecified if the guest may use any of that family.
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
    /// For each family in which it forwards for others, the address whose filters and routes apply to that.
    pub forwards_by: Vec<IpAddr>,
    /// For its mirrored addresses: keys of `Tables::mirrors`, or 0.
    pub mirrors: BTreeMap<IpAddr, [u64; 2]>,
    /// Whether it takes other hosts' mirrored frames.
    pub collects: bool,
    pub guards: Guards,
    pub queue: Option<Queue>,
}

/// A limit of 0 is none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Guards {
    pub any_mac: bool,
    pub any_arp: bool,
    pub serves_dhcp: bool,
    pub storm_limit: u32,
    pub flow_limit: u32,
}

/// Where a NIC's packets wait at the shaper.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Queue {
    pub class: u32,
    /// Without one, packets for NICs of this host do not wait.
    pub has_maximum: bool,
}

#[derive(Debug, PartialEq)]
pub struct Mirror<O> {
    pub owner: O,
    /// It allows what is copied. With none, everything is.
    pub filter: Option<FilterId>,
    pub mac: [u8; 6],
    pub collector: Collector,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Collector {
    Local {
        nic: u64,
        ifindex: u32,
    },
    /// The VNI is 0 for one on a VLAN.
    Remote {
        host: IpAddr,
        vni: u32,
    },
}

/// The number that stands for a VLAN in place of a VNI.
pub fn on_vlan(vlan: u16) -> u32 {
    layout::ON_VLAN | u32::from(vlan)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
pub fn link_local([a, b, c, d, e, f]: [u8; 6]) -> Ipv6Addr {
    Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
}
