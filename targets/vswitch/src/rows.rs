//! Turns the parts of the tables into rows of the maps.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use southd_bpf::{alike, fingerprint, parts, row, to_ip};

use crate::classifier::{self, PAGE_RULES};
use crate::layout::{self, *};
use crate::tables::link_local;
use crate::{Address, Filter, FilterId, Host, Local, Member, Network, Place, Tables, Verdict};

southd_bpf::maps! {
    acls: ACLS<u64, acl>, Agent;
    addresses: ADDRESSES<address_key, address>, Agent;
    aliases: ALIASES<u32, alias>, Agent;
    classes: CLASSES<class_key, rule_set>, Agent;
    config: CONFIG<u32, config>, Agent;
    counters: COUNTERS<u64, counters>, Programs;
    endpoints: ENDPOINTS<endpoint_key, endpoint>, Agent;
    floods: FLOODS<flood_key, flood>, Agent;
    hits: HITS<u64, u64>, Programs;
    inbound: INBOUND<rule_at, translation>, Agent;
    nodes: NODES<ip, u32>, Agent;
    outbound: OUTBOUND<outlet_key, translation>, Agent;
    ports: PORTS<u32, port>, Agent;
    rules: RULES<rule_key, rule>, Agent;
    stations: STATIONS<station_key, station>, Agent;
    untranslated: UNTRANSLATED<prefix_key, u32>, Agent;
}

/// The key of the counters that belong to no NIC.
pub(crate) const NODE: u64 = 0;

/// Who hears a subnet's broadcasts.
#[derive(Default)]
struct Audience {
    ports: BTreeSet<u32>,
    hosts: BTreeSet<IpAddr>,
}

impl<O: Clone + PartialEq> Rows<O> {
    /// The rows of the parts of `tables` that are not also in `except`.
    pub(crate) fn of(tables: &Tables<O>, except: Option<&Tables<O>>, max_flows: u32) -> Self {
        let mut rows = Self::default();
        if !except.is_some_and(|except| alike(&except.host, &tables.host)) {
            rows.add_host(&tables.host, max_flows);
        }
        if !except.is_some_and(|except| alike(&except.nat, &tables.nat)) {
            rows.add_nat(&tables.nat);
        }
        parts(&tables.networks, except.map(|except| &except.networks))
            .for_each(|(id, part)| rows.add_network(id, part));
        parts(&tables.filters, except.map(|except| &except.filters))
            .for_each(|(id, part)| rows.add_filter(id, part));
        parts(&tables.hit_counters, except.map(|except| &except.hit_counters))
            .for_each(|(_, part)| rows.add_hit_counters(part));
        rows
    }

    fn add_host(&mut self, host: &Host<O>, max_flows: u32) {
        let config = config {
            tunnel_ifindex: host.tunnel_ifindex.unwrap_or(0),
            uplink_ifindex: host.uplink_ifindex.unwrap_or(0),
            service_ifindex: host.service_ifindex.unwrap_or(0),
            uplink_mtu: host.uplink_mtu,
            mtu: host.mtu,
            max_flows,
            source4: host.source4.map(to_ip).unwrap_or_default(),
            source6: host.source6.map(to_ip).unwrap_or_default(),
            router: bytemuck::cast(host.router_mac),
            uplink: bytemuck::cast(host.uplink_mac),
            tunnels_in_ipv6: host.tunnels_in_ipv6.into(),
        };
        self.config.push(row(0, config, &host.owner));
        self.counters.push(row(NODE, counters::default(), &host.owner));
        self.nodes.extend(host.nodes.iter().map(|(address, owner)| row(to_ip(*address), 1, owner)));
    }

    fn add_filter(&mut self, id: FilterId, (owner, filter): &(O, Filter)) {
        let to_rule =
            |verdict: Verdict| rule { counter: verdict.counter, denies: u64::from(!verdict.allows) };
        for (page, rules) in filter.rules.chunks(PAGE_RULES).enumerate() {
            self.classes.extend(classifier::classes(id, page, rules).map(|(key, set)| row(key, set, owner)));
        }
        for (index, rule) in (0..).zip(&filter.rules) {
            self.rules.push(row(rule_key { acl: id.get(), index }, to_rule(rule.verdict), owner));
        }
        let pages = filter.rules.len().div_ceil(PAGE_RULES) as u64;
        assert!(pages <= layout::MAX_PAGES.into(), "a filter has more rules than the program reads");
        self.acls.push(row(id.get(), acl { otherwise: to_rule(filter.otherwise), pages }, owner));
    }

    fn add_hit_counters(&mut self, (owner, counters): &(O, Vec<u64>)) {
        self.hits.extend(counters.iter().map(|counter| row(*counter, 0, owner)));
    }

    fn add_network(&mut self, id: u64, network: &Network<O>) {
        let routers = network.subnets.iter().map(|subnet| (subnet.router, subnet.vni, ROUTER));
        let vips = network.vips.iter().map(|(vip, subnet)| (*vip, network.subnets[*subnet].vni, VIP));
        for (address, vni, role) in
            routers.chain([(link_local(network.router_mac).into(), 0, ROUTER)]).chain(vips)
        {
            let (ip, mac) = (to_ip(address), bytemuck::cast(network.router_mac));
            let value = endpoint { judged_as: ip, vni, mac, role: role as u16 };
            self.endpoints.push(row(endpoint_key { network: id, ip }, value, &network.owner));
        }
        self.add_untranslated(id, &network.address_space, &network.owner);
        let mut audiences = BTreeMap::new();
        for member in &network.members {
            self.add_member(id, network, member, &mut audiences);
        }
        for (vni, audience) in audiences.into_iter().filter(|(_, audience)| !audience.ports.is_empty()) {
            let ports = audience.ports.into_iter().map(|ifindex| flood { ifindex, host: ip::default() });
            let hosts = audience.hosts.into_iter().map(|host| flood { ifindex: 0, host: to_ip(host) });
            let numbered = (0..).zip(ports.chain(hosts));
            self.floods.extend(numbered.map(|(index, to)| row(flood_key { vni, index }, to, &network.owner)));
        }
    }

    fn add_member(
        &mut self,
        id: u64,
        network: &Network<O>,
        member: &Member<O>,
        audiences: &mut BTreeMap<u32, Audience>,
    ) {
        let (owner, mac) = (&member.owner, bytemuck::cast(member.mac));
        // The link-local address shares the subnet and the filters of the NIC's first IPv6 address.
        let first_ipv6 = member.addresses.iter().find(|address| address.ip.is_ipv6());
        let on_link = first_ipv6.map(|address| (link_local(member.mac).into(), address));
        let own = || member.addresses.iter().map(|address| (address.ip, address)).chain(on_link);
        for (ip, like) in own() {
            let (ip, vni) = (to_ip(ip), network.subnets[like.subnet].vni);
            let endpoint = endpoint { judged_as: to_ip(like.ip), vni, mac, role: GUEST as u16 };
            self.endpoints.push(row(endpoint_key { network: id, ip }, endpoint, owner));
        }
        // Reversed, so that the first address in each subnet is the one that stays.
        let subnets: BTreeMap<_, _> =
            member.addresses.iter().rev().map(|address| (address.subnet, address.ip)).collect();
        for (subnet, first) in subnets {
            let vni = network.subnets[subnet].vni;
            let audience = audiences.entry(vni).or_default();
            let station = match &member.place {
                Place::Remote(host) => {
                    audience.hosts.insert(*host);
                    station { ip: to_ip(*host), ..station::default() }
                }
                Place::Local(local) => {
                    let open = local.port.filter(|_| !local.blocked);
                    audience.ports.extend(open.map(|port| port.ifindex));
                    let (ifindex, has_peer) =
                        open.map_or((0, 0), |port| (port.ifindex, port.has_peer.into()));
                    station { nic: local.id, ip: to_ip(first), ifindex, has_peer }
                }
            };
            self.stations.push(row(station_key { vni, mac, unused: 0 }, station, owner));
        }
        if let Place::Local(local) = &member.place {
            let like = |own: &IpAddr| member.addresses.iter().find(|address| address.ip == *own);
            let floating = local.floating.iter().filter_map(|(vip, own)| Some((*vip, like(own)?)));
            for (ip, like) in own().chain(floating) {
                let value = to_address(id, network, local, ip, like);
                self.addresses.push(row(address_key { nic: local.id, ip: to_ip(ip) }, value, owner));
                let aliased = alias { ip: to_ip(ip), router: value.router, vni: value.vni, mac, unused: 0 };
                self.aliases
                    .extend(local.aliases.get(&ip).map(|number| row((*number).into(), aliased, owner)));
            }
            self.counters.push(row(local.id, counters::default(), owner));
            let value = port { nic: local.id, network: id, mac, blocked: local.blocked.into() };
            self.ports.extend(local.port.map(|port| row(port.ifindex, value, owner)));
        }
    }
}

fn to_address<O>(
    id: u64,
    network: &Network<O>,
    local: &Local,
    ip: IpAddr,
    address: &Address,
) -> layout::address {
    let subnet = &network.subnets[address.subnet];
    let acl =
        [address.outbound, address.inbound].map(|filters| filters.map(|id| id.map_or(0, FilterId::get)));
    let nat = match (local.floating.contains_key(&ip), local.translated.contains(&ip)) {
        (true, _) => FLOATING,
        (_, true) => TRANSLATED,
        _ => NO_NAT,
    };
    layout::address {
        nic: local.id,
        network: id,
        acl,
        epoch: fingerprint(&acl).get(),
        router: to_ip(subnet.router),
        broadcast: subnet.broadcast.map(to_ip).unwrap_or_default(),
        vni: subnet.vni,
        nat: nat as u16,
        alias: local.aliases.get(&ip).copied().unwrap_or(0),
    }
}
