//! One network as the switch sees it: its subnets, and its NICs with their addresses.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::numbers::ON_VLAN;
use super::{Allowed, FilterId, IpsecMark, NextHop, Routes, Sharing};

#[derive(Clone, Debug, PartialEq)]
pub struct Network<O> {
    pub owner: O,
    pub router_mac: [u8; 6],
    pub subnets: Vec<Subnet>,
    pub members: Vec<Member<O>>,
    /// The internal VIPs that this host balances, each with the index of its subnet.
    pub vips: Vec<(IpAddr, usize)>,
    /// The prefixes of the network and its peers. Packets for them are never given SNAT.
    pub address_space: Vec<IpNet>,
    /// The destinations whose bytes are metered as unbilled.
    pub unbilled: Vec<IpNet>,
    /// Its route tables, by keys that are unique among all networks. If a subnet names any table, the one with the
    /// network's own number must exist too. That one holds the system routes, which apply unless the subnet's own table
    /// has a prefix at least as long.
    pub routes: BTreeMap<u64, Routes>,
    /// The next hops of its routes that have several, by keys that are unique among all networks.
    pub next_hops: BTreeMap<u64, Vec<NextHop>>,
    /// Whether its subnets are VLANs of the uplink. It then has only local members.
    pub is_bridged: bool,
    /// Whether its routers' addresses lead to the service link's DNS.
    pub has_dns: bool,
    /// Whether its packets may be encrypted, and must leave room for that.
    pub meets_seals: bool,
    /// The outbound and the inbound filter of its edge. They apply to every local member.
    pub edge: [Option<FilterId>; 2],
    /// Whether any of its filters names security tags for the local end of a connection, and for the remote end.
    pub tagged_ends: [bool; 2],
    pub sharing: Sharing<O>,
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
            next_hops: BTreeMap::new(),
            is_bridged: false,
            has_dns: false,
            meets_seals: false,
            edge: [None; 2],
            tagged_ends: [false; 2],
            sharing: Sharing::default(),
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

#[derive(Clone, Debug, PartialEq)]
pub struct Subnet {
    /// Its VNI. In a bridged network it is the number that `on_vlan` gives.
    pub vni: u32,
    pub router: IpAddr,
    pub broadcast: Option<Ipv4Addr>,
    /// The key of its route table. While the network has no table with this key, the subnet's packets are dropped.
    pub routes: Option<u64>,
    /// The key of its meter, which no other subnet has.
    pub meter: Option<u64>,
    /// Its IPsec mark, if it is encrypted.
    pub seal: Option<IpsecMark>,
}

/// A NIC of a network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member<O> {
    pub owner: O,
    pub mac: [u8; 6],
    pub addresses: Vec<Address>,
    pub place: Place,
}

impl<O> Member<O> {
    /// Every address that it may use, each with the `Address` whose filters apply.
    ///
    /// Its link-local address shares the subnet and the filters of its first IPv6 address.
    pub fn own_addresses(&self) -> impl Iterator<Item = (IpAddr, &Address)> {
        let first_ipv6 = self.addresses.iter().find(|address| address.ip.is_ipv6());
        let on_link = first_ipv6.map(|address| (link_local(self.mac).into(), address));
        self.addresses.iter().map(|address| (address.ip, address)).chain(on_link)
    }
}

/// One IP address of a member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// The address. It is unspecified if the guest may use any of that family.
    pub ip: IpAddr,
    /// An index into the network's subnets.
    pub subnet: usize,
    /// Only for a local NIC: its own filter and its subnet's, in the order that they are asked. Both must allow.
    pub outbound: [Option<FilterId>; 2],
    pub inbound: [Option<FilterId>; 2],
}

/// Where a member is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    Local(Box<Local>),
    /// On the host with this VTEP.
    Remote(IpAddr),
}

/// The settings of a member that is on this host.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Local {
    /// The key of the NIC's flows and counters. It is not zero, and is the same after a restart.
    pub id: u64,
    pub port: Option<Port>,
    pub blocked: bool,
    /// Those of its addresses that take part in NAT.
    pub translated: Vec<IpAddr>,
    /// Floating IPs: the VIPs that its guest holds, each with the address whose filters apply.
    pub floating: BTreeMap<IpAddr, IpAddr>,
    /// The alias on the service link of each address that the agent talks to. Each is one of `ALIASES`, and unique.
    pub aliases: BTreeMap<IpAddr, u16>,
    /// If it forwards for others, as an appliance does: the address in each family whose filters and routes apply to
    /// that traffic.
    pub forwards_by: Vec<IpAddr>,
    /// The mirrors of each of its addresses, as keys of `Tables::mirrors` or 0.
    pub mirrors: BTreeMap<IpAddr, [u64; 2]>,
    /// Whether it takes other hosts' mirrored frames.
    pub collects: bool,
    /// The outbound and the inbound filter of its security tags. They apply to all of its addresses.
    pub tag_filters: [Option<FilterId>; 2],
    pub allowed: Allowed,
    /// The DSCP that its packets are marked with.
    pub dscp: Option<u8>,
    /// What happens to its guest's DHCP requests, in IPv4 and in IPv6.
    pub dhcp: [Dhcp; 2],
    pub guards: Guards,
    pub queue: Option<Queue>,
}

/// What the switch does with a guest's DHCP requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dhcp {
    /// It queues them for the agent.
    #[default]
    Answered,
    /// It queues them for the agent, and the servers' replies too.
    Relayed,
    /// It floods them in the subnet of this address of the NIC.
    Bridged(IpAddr),
}

/// A port's security settings: anti-spoofing, DHCP guard and limits. A limit of 0 means none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Guards {
    pub any_mac: bool,
    pub any_arp: bool,
    pub serves_dhcp: bool,
    pub storm_limit: u32,
    pub flow_limit: u32,
}

/// The HTB class in which a NIC's packets wait at the shaper.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queue {
    pub class: u32,
    /// Whether the NIC has a rate limit. Without one, packets for NICs on this host skip the shaper.
    pub has_maximum: bool,
}

/// The number that stands for a VLAN in place of a VNI.
pub fn on_vlan(vlan: u16) -> u32 {
    ON_VLAN | u32::from(vlan)
}

/// The interface of a local NIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Port {
    pub ifindex: u32,
    /// Whether it is a veth whose other end is in another namespace, so that packets can be redirected straight there.
    pub has_peer: bool,
}

/// The link-local address that a MAC gives (RFC 4291, appendix A).
pub fn link_local([a, b, c, d, e, f]: [u8; 6]) -> Ipv6Addr {
    Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
}
