//! Turns the parts of the tables into rows of the maps.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use southd_bpf::{Error, Object, Pin, Row, Table, Writes};

use crate::classifier::{self, PAGE_RULES};
use crate::filter::fingerprint;
use crate::layout::{self, *};
use crate::tables::link_local;
use crate::{Address, Filter, FilterId, Host, Local, Member, Network, Place, Verdict};

/// Lists the maps that the agent writes, once, for everything that must be done to each.
macro_rules! maps {
    ($($name:ident: $spec:ident<$key:ty, $value:ty>, $writes:ident;)*) => {
        pub(crate) struct Rows<O> {
            $($name: Vec<Row<$key, $value, O>>,)*
        }

        impl<O> Default for Rows<O> {
            fn default() -> Self {
                Self { $($name: Vec::new(),)* }
            }
        }

        pub(crate) struct Maps<O> {
            $(pub $name: Table<$key, $value, O>,)*
        }

        impl<O> Maps<O> {
            pub(crate) fn pins() -> Vec<Pin> {
                vec![$($spec.pin(),)*]
            }

            pub(crate) fn open(object: &Object) -> Result<Self, Error> {
                Ok(Self { $($name: Table::new(object.map(&$spec)?, Writes::$writes),)* })
            }

            pub(crate) fn change(&mut self, old: Rows<O>, new: Rows<O>) {
                $(self.$name.change(old.$name, new.$name);)*
            }

            pub(crate) fn audit(&mut self, all: Rows<O>) -> Result<usize, Error> {
                Ok(0 $(+ self.$name.audit(all.$name)?)*)
            }
        }
    };
}

maps! {
    acls: ACLS<u64, acl>, Agent;
    addresses: ADDRESSES<address_key, address>, Agent;
    classes: CLASSES<class_key, rule_set>, Agent;
    config: CONFIG<u32, config>, Agent;
    counters: COUNTERS<u64, counters>, Programs;
    endpoints: ENDPOINTS<endpoint_key, endpoint>, Agent;
    floods: FLOODS<flood_key, flood>, Agent;
    hits: HITS<u64, u64>, Programs;
    nodes: NODES<ip, u32>, Agent;
    ports: PORTS<u32, port>, Agent;
    rules: RULES<rule_key, rule>, Agent;
    stations: STATIONS<station_key, station>, Agent;
}

/// The key of the counters that belong to no NIC.
pub(crate) const NODE: u64 = 0;

fn to_ip(address: impl Into<IpAddr>) -> ip {
    bytemuck::cast(match address.into() {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    })
}

fn row<K, V, O: Clone>(key: K, value: V, owner: &O) -> Row<K, V, O> {
    Row { key, value, owner: owner.clone() }
}

/// Who hears a subnet's broadcasts.
#[derive(Default)]
struct Audience {
    ports: BTreeSet<u32>,
    hosts: BTreeSet<IpAddr>,
}

impl<O: Clone> Rows<O> {
    pub(crate) fn add_host(&mut self, host: &Host<O>, max_flows: u32) {
        let config = config {
            tunnel_ifindex: host.tunnel_ifindex.unwrap_or(0),
            mtu: host.mtu,
            max_flows,
            source4: host.source4.map(to_ip).unwrap_or_default(),
            source6: host.source6.map(to_ip).unwrap_or_default(),
            router: bytemuck::cast(host.router_mac),
            unused: 0,
        };
        self.config.push(row(0, config, &host.owner));
        self.counters.push(row(NODE, counters::default(), &host.owner));
        self.nodes.extend(host.nodes.iter().map(|(address, owner)| row(to_ip(*address), 1, owner)));
    }

    pub(crate) fn add_filter(&mut self, id: FilterId, (owner, filter): &(O, Filter)) {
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

    pub(crate) fn add_hit_counters(&mut self, (owner, counters): &(O, Vec<u64>)) {
        self.hits.extend(counters.iter().map(|counter| row(*counter, 0, owner)));
    }

    pub(crate) fn add_network(&mut self, id: u64, network: &Network<O>) {
        let routers = network.subnets.iter().map(|subnet| (subnet.router, subnet.vni));
        for (address, vni) in routers.chain([(link_local(network.router_mac).into(), 0)]) {
            let (ip, mac) = (to_ip(address), bytemuck::cast(network.router_mac));
            let router = endpoint { judged_as: ip, vni, mac, is_router: 1 };
            self.endpoints.push(row(endpoint_key { network: id, ip }, router, &network.owner));
        }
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
        for (ip, like) in member.addresses.iter().map(|address| (address.ip, address)).chain(on_link) {
            let (ip, vni) = (to_ip(ip), network.subnets[like.subnet].vni);
            let endpoint = endpoint { judged_as: to_ip(like.ip), vni, mac, is_router: 0 };
            self.endpoints.push(row(endpoint_key { network: id, ip }, endpoint, owner));
            if let Place::Local(local) = &member.place {
                self.addresses.push(row(
                    address_key { nic: local.id, ip },
                    to_address(id, network, local, like),
                    owner,
                ));
            }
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
            self.counters.push(row(local.id, counters::default(), owner));
            let value = port { nic: local.id, network: id, mac, blocked: local.blocked.into() };
            self.ports.extend(local.port.map(|port| row(port.ifindex, value, owner)));
        }
    }
}

fn to_address<O>(id: u64, network: &Network<O>, local: &Local, address: &Address) -> layout::address {
    let subnet = &network.subnets[address.subnet];
    let acl =
        [address.outbound, address.inbound].map(|filters| filters.map(|id| id.map_or(0, FilterId::get)));
    layout::address {
        nic: local.id,
        network: id,
        acl,
        epoch: fingerprint(&acl).get(),
        router: to_ip(subnet.router),
        broadcast: subnet.broadcast.map(to_ip).unwrap_or_default(),
        vni: subnet.vni,
        unused: 0,
    }
}
