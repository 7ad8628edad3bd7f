//! Turns one network and its NICs into BPF map entries.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use southd_bpf::{fingerprint, row, to_ip};
use southd_tables::switch::Dhcp;

use crate::layout::{self, *};
use crate::maps::{Rows, flags};
use crate::{Address, FilterId, IpsecMark, Local, Member, Network, Place, link_local};

/// The flood list of one subnet: the local ports and the other hosts that get its broadcasts.
#[derive(Default)]
pub(crate) struct FloodList {
    pub ports: BTreeSet<u32>,
    pub hosts: BTreeSet<IpAddr>,
    pub seal: u16,
}

/// The key of the set of a network's unbilled prefixes.
pub(crate) fn unbilled_set(network: u64) -> u64 {
    !network
}

/// The key of a NIC's entry for the addresses of a family that are not its own.
fn any_like(address: IpAddr) -> IpAddr {
    if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}

impl<O: Clone> Rows<O> {
    /// `flood_list` has the hosts of the members that `network` does not list, each after the index of a subnet.
    pub(crate) fn add_network(
        &mut self,
        id: u64,
        network: &Network<O>,
        flood_list: &BTreeSet<(usize, IpAddr)>,
    ) {
        let owner = &network.owner;
        self.add_prefixes(id, &network.address_space, owner);
        self.add_prefixes(unbilled_set(id), &network.unbilled, owner);
        self.add_routes(id, network);
        let mut flood_lists = BTreeMap::<_, FloodList>::new();
        for (subnet, host) in flood_list {
            flood_lists.entry(network.subnets[*subnet].vni).or_default().hosts.insert(*host);
        }
        for member in &network.members {
            self.add_member(id, network, member, &mut flood_lists);
            if let Place::Local(local) = &member.place {
                self.add_local(id, network, member, local);
            }
        }
        if !network.is_bridged {
            self.add_router_endpoints(id, network);
            self.add_sharing(id, network);
            flood_lists.into_iter().for_each(|(vni, receivers)| self.add_flood_list(vni, receivers, owner));
        }
        let meters = network.subnets.iter().filter_map(|subnet| subnet.meter);
        self.meters.extend(
            meters.map(|key| row(key, meter { serial: fastrand::u64(..), ..meter::default() }, owner)),
        );
    }

    pub(crate) fn add_flood_list(&mut self, vni: u32, receivers: FloodList, owner: &O) {
        if !receivers.ports.is_empty() {
            let seal = receivers.seal.into();
            let ports =
                receivers.ports.into_iter().map(|ifindex| flood { ifindex, host: ip::default(), seal });
            let hosts = receivers.hosts.into_iter().map(|host| flood { ifindex: 0, host: to_ip(host), seal });
            let numbered = (0..).zip(ports.chain(hosts));
            self.floods.extend(numbered.map(|(index, to)| row(flood_key { vni, index }, to, owner)));
        }
    }

    /// The FDB entries and the endpoints of one NIC. It joins the `flood_lists` of its subnets.
    pub(crate) fn add_member(
        &mut self,
        id: u64,
        network: &Network<O>,
        member: &Member<O>,
        flood_lists: &mut BTreeMap<u32, FloodList>,
    ) {
        self.add_fdb_entries(network, member, flood_lists);
        for (ip, like) in member.own_addresses().filter(|_| !network.is_bridged) {
            let value = to_endpoint(like.ip, network.subnets[like.subnet].vni, member.mac, GUEST);
            self.endpoints.push(row(endpoint_key { network: id, ip: to_ip(ip) }, value, &member.owner));
        }
    }

    /// The addresses that the router answers for: its own, and the internal VIPs.
    fn add_router_endpoints(&mut self, id: u64, network: &Network<O>) {
        let routers = network.subnets.iter().map(|subnet| (subnet.router, subnet.vni, ROUTER));
        let vips = network.vips.iter().map(|(vip, subnet)| (*vip, network.subnets[*subnet].vni, VIP));
        for (ip, vni, role) in routers.chain([(link_local(network.router_mac).into(), 0, ROUTER)]).chain(vips)
        {
            let value = to_endpoint(ip, vni, network.router_mac, role);
            self.endpoints.push(row(endpoint_key { network: id, ip: to_ip(ip) }, value, &network.owner));
        }
    }

    fn add_fdb_entries(
        &mut self,
        network: &Network<O>,
        member: &Member<O>,
        flood_lists: &mut BTreeMap<u32, FloodList>,
    ) {
        // Reversed, so that the first address in each subnet is the one that stays.
        let mut segments: BTreeMap<_, _> = member
            .addresses
            .iter()
            .rev()
            .map(|address| (network.subnets[address.subnet].vni, address))
            .collect();
        segments
            .extend(member.addresses.first().filter(|_| network.is_bridged).map(|first| (ANY_VLAN, first)));
        for (vni, first) in segments {
            let (receivers, entry) =
                (flood_lists.entry(vni).or_default(), to_fdb_entry(network, member, first));
            receivers.seal = entry.seal;
            match &member.place {
                Place::Remote(host) => _ = receivers.hosts.insert(*host),
                Place::Local(_) => receivers.ports.extend(Some(entry.ifindex).filter(|open| *open != 0)),
            }
            let key = fdb_key { vni, mac: bytemuck::cast(member.mac), unused: 0 };
            self.stations.push(row(key, entry, &member.owner));
        }
    }

    fn add_local(&mut self, id: u64, network: &Network<O>, member: &Member<O>, local: &Local) {
        let (owner, mac) = (&member.owner, bytemuck::cast(member.mac));
        let like = |own: &IpAddr| member.addresses.iter().find(|address| address.ip == *own);
        let floating = local.floating.iter().filter_map(|(vip, own)| Some((*vip, like(own)?)));
        let foreign = local.allowed.prefixes.values().chain(&local.forwards_by);
        let foreign = foreign.filter_map(|own| Some((any_like(*own), like(own)?)));
        let shared = local.allowed.addresses.iter().filter_map(|(address, own)| Some((*address, like(own)?)));
        // Of two entries for one address, the later stands.
        let entries: BTreeMap<_, _> =
            foreign.chain(shared).chain(floating).chain(member.own_addresses()).collect();
        for (ip, like) in entries {
            let value = to_address(id, network, local, ip, like);
            self.addresses.push(row(address_key { nic: local.id, ip: to_ip(ip) }, value, owner));
            let aliased = alias { ip: to_ip(ip), router: value.router, vni: value.vni, mac, unused: 0 };
            self.aliases.extend(local.aliases.get(&ip).map(|number| row((*number).into(), aliased, owner)));
        }
        self.add_prefixes(local.id, &Vec::from_iter(local.allowed.prefixes.keys().copied()), owner);
        for (port, mac) in
            local.port.iter().flat_map(|port| local.allowed.macs.iter().map(move |mac| (port, mac)))
        {
            let key = fdb_key { vni: LISTED_MAC | port.ifindex, mac: bytemuck::cast(*mac), unused: 0 };
            self.stations.push(row(key, fdb_entry::default(), owner));
        }
        self.counters.push(row(local.id, counters::default(), owner));
        self.budgets.push(row(local.id, budget::default(), owner));
        self.tenants.push(row(local.id, id, owner));
        let dhcp_segment = local.dhcp.map(|dhcp| match dhcp {
            Dhcp::Bridged(own) => like(&own).map_or(0, |it| network.subnets[it.subnet].vni),
            _ => 0,
        });
        let is_managed = |ipv4: bool| {
            dhcp_segment[usize::from(!ipv4)] == 0
                && member.addresses.iter().any(|it| it.ip.is_ipv4() == ipv4 && !it.ip.is_unspecified())
        };
        let first = member.addresses.first().filter(|_| network.is_bridged);
        let value = port {
            nic: local.id,
            network: id,
            mac,
            flags: flags([
                (BLOCKED, local.blocked),
                (ANY_MAC, local.guards.any_mac),
                (ANY_ARP, local.guards.any_arp),
                (SERVES_DHCP, local.guards.serves_dhcp),
                (MANAGED_DHCP4, is_managed(true)),
                (MANAGED_DHCP6, is_managed(false)),
                (SETS_DSCP, local.dscp.is_some()),
                (LISTS_MACS, !local.allowed.macs.is_empty()),
                (MAY_CLAIM, !local.allowed.addresses.is_empty() || !local.allowed.prefixes.is_empty()),
                (HAS_MAXIMUM, local.queue.is_some_and(|queue| queue.has_maximum)),
            ]) as u16,
            segment: first.map_or(0, |first| network.subnets[first.subnet].vni),
            storm_limit: local.guards.storm_limit,
            dhcp_segment,
            dscp: local.dscp.map_or(0, u64::from),
            class: local.queue.map_or(0, |queue| queue.class.into()),
        };
        self.ports.extend(local.port.map(|port| row(port.ifindex, value, owner)));
    }
}

/// The FDB entry of a member in the subnet of its address `first`.
pub(crate) fn to_fdb_entry<O>(network: &Network<O>, member: &Member<O>, first: &Address) -> fdb_entry {
    let seal = IpsecMark::number(network.subnets[first.subnet].seal);
    let local = match &member.place {
        Place::Remote(host) => return fdb_entry { ip: to_ip(*host), seal, ..fdb_entry::default() },
        Place::Local(local) => local,
    };
    let open = local.port.filter(|_| !local.blocked);
    let flags = flags([
        (HAS_PEER, open.is_some_and(|port| port.has_peer)),
        (IS_COLLECTOR, local.collects),
        (BRIDGED, network.is_bridged),
        (RELAYS_DHCP, local.dhcp.contains(&Dhcp::Relayed)),
        (REQUIRES_IPSEC, member.addresses.iter().any(|it| network.subnets[it.subnet].seal.is_some())),
    ]);
    fdb_entry {
        nic: local.id,
        ip: to_ip(first.ip),
        ifindex: open.map_or(0, |port| port.ifindex),
        flags: flags as u16,
        seal,
    }
}

pub(crate) fn to_endpoint(judged_as: IpAddr, vni: u32, mac: [u8; 6], role: role) -> endpoint {
    endpoint { judged_as: to_ip(judged_as), vni, mac: bytemuck::cast(mac), role: role as u16 }
}

fn to_address<O>(
    id: u64,
    network: &Network<O>,
    local: &Local,
    ip: IpAddr,
    like: &Address,
) -> layout::address {
    let subnet = &network.subnets[like.subnet];
    // A packet meets the layer that is nearest to its sender first.
    let outbound = [like.outbound[0], local.tag_filters[0], like.outbound[1], network.edge[0]];
    let inbound = [network.edge[1], like.inbound[0], local.tag_filters[1], like.inbound[1]];
    let acl = [outbound, inbound].map(|mut layers| {
        layers.sort_by_key(Option::is_none);
        layers.map(|id| id.map_or(0, FilterId::get))
    });
    let nat = match (local.floating.contains_key(&ip), local.translated.contains(&ip)) {
        (true, _) => FLOATING,
        (_, true) => TRANSLATED,
        _ => NO_NAT,
    };
    let alias = local.aliases.get(&ip).copied().unwrap_or(0);
    let is_listed =
        ip.is_unspecified() && local.allowed.prefixes.values().any(|own| own.is_ipv4() == ip.is_ipv4());
    let is_restricted = is_listed && !like.ip.is_unspecified() && !local.forwards_by.contains(&like.ip);
    layout::address {
        nic: local.id,
        network: id,
        acl,
        epoch: fingerprint(&acl).get(),
        routes: subnet.routes.unwrap_or(0),
        meter: subnet.meter.unwrap_or(0),
        unbilled: if network.unbilled.is_empty() { 0 } else { unbilled_set(id) },
        mirror: local.mirrors.get(&like.ip).copied().unwrap_or_default(),
        router: to_ip(subnet.router),
        broadcast: subnet.broadcast.map(to_ip).unwrap_or_default(),
        flow_limit: local.guards.flow_limit,
        flags: flags([
            (WILDCARD, ip.is_unspecified()),
            (RESTRICTED, is_restricted),
            (MAY_BE_SHARED, is_listed || local.allowed.addresses.contains_key(&ip)),
            (UNMANAGED, like.ip.is_unspecified()),
            (HAS_DNS, network.has_dns && alias != 0),
            (MAY_BE_ENCRYPTED, network.meets_seals),
            (BRIDGES_DHCP, local.dhcp.iter().any(|it| matches!(it, Dhcp::Bridged(_)))),
            (TAGS_LOCAL_END, network.tagged_ends[0]),
            (TAGS_REMOTE_END, network.tagged_ends[1]),
        ]) as u16,
        seal: IpsecMark::number(subnet.seal),
        vni: subnet.vni,
        nat: nat as u16,
        alias,
    }
}
