//! Turns the switch's desired state into the entries (rows) of its BPF maps.

use std::collections::BTreeMap;
use std::sync::Arc;

use southd_bpf::{alike, parts, row, to_ip};
use southd_tables::switch::classifier::{self, PAGE_RULES};
use southd_tables::switch::{RemoteMembers, SplitTables};

use crate::layout::{self, *};
use crate::maps::{Rows, flags};
use crate::network_rows::FloodList;
use crate::{Collector, Filter, FilterId, Host, Mirror, Network, Subnet, Verdict, on_vlan};

/// The bits of a key of `classes` before its value: the filter, the page and the field.
const CLASS_KEY_BITS: u32 = 96;

/// The key of the counters that belong to no NIC.
pub(crate) const NODE: u64 = 0;

/// What `config` has that does not come from the tables.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub max_flows: u32,
    /// Further bits of `config.flags`.
    pub flags: u32,
}

type NetworkParts<'a, O> = (&'a Arc<Network<O>>, &'a RemoteMembers<O>);

impl<O: Clone + Ord> Rows<O> {
    /// The rows of the parts of `all` that are not also in `except`.
    pub(crate) fn of(all: &SplitTables<O>, except: Option<&SplitTables<O>>, settings: Settings) -> Self {
        let (mut rows, none) = (Self::default(), RemoteMembers::default());
        for (id, network) in &all.tables.networks {
            let other =
                except.and_then(|it| Some((it.tables.networks.get(id)?, it.remote.get(id).unwrap_or(&none))));
            rows.add_network_parts(*id, (network, all.remote.get(id).unwrap_or(&none)), other);
        }
        let (tables, except) = (&all.tables, except.map(|except| &except.tables));
        if !except.is_some_and(|except| alike(&except.host, &tables.host)) {
            rows.add_host(&tables.host, settings);
        }
        if !except.is_some_and(|except| alike(&except.nat, &tables.nat)) {
            rows.add_nat(&tables.nat);
        }
        for (vlan, ports) in parts(&tables.vlans, except.map(|except| &except.vlans)) {
            let receivers = FloodList { ports: ports.clone(), ..FloodList::default() };
            rows.add_flood_list(on_vlan(vlan), receivers, &tables.host.owner);
        }
        for (id, tags) in &tables.tags {
            rows.add_tags(*id, tags, except.and_then(|except| except.tags.get(id)).map(AsRef::as_ref));
        }
        parts(&tables.mirrors, except.map(|except| &except.mirrors))
            .for_each(|(id, part)| rows.add_mirror(id, part));
        for (id, part) in &tables.filters {
            // The key is a hash of the filter's content, so only the owner can differ under the same key.
            if except.and_then(|except| except.filters.get(id)).is_none_or(|other| other.0 != part.0) {
                rows.add_filter(*id, part);
            }
        }
        parts(&tables.hit_counters, except.map(|except| &except.hit_counters))
            .for_each(|(_, part)| rows.add_hit_counters(part));
        rows
    }

    /// Adds the rows of one network, leaving out the parts that are the same in `except`, another version of it.
    fn add_network_parts(
        &mut self,
        id: u64,
        (network, remote): NetworkParts<'_, O>,
        except: Option<NetworkParts<'_, O>>,
    ) {
        if !except
            .is_some_and(|other| alike(other.0, network) && alike(&other.1.flood_list, &remote.flood_list))
        {
            self.add_network(id, network, &remote.flood_list);
        }
        // A remote member's rows also have the VNI and the IPsec mark of its subnets.
        let tunnel = |subnet: &Subnet| (subnet.vni, subnet.seal);
        let has_same_subnets =
            |other: &Network<O>| other.subnets.iter().map(tunnel).eq(network.subnets.iter().map(tunnel));
        let except = except.filter(|other| Arc::ptr_eq(other.0, network) || has_same_subnets(other.0));
        let mut flood_lists = BTreeMap::new();
        for (_, member) in remote.members.difference(except.map(|other| &other.1.members)) {
            self.add_member(id, network, member, &mut flood_lists);
        }
    }

    fn add_host(&mut self, host: &Host<O>, settings: Settings) {
        let config = config {
            tunnel_ifindex: host.tunnel_ifindex.unwrap_or(0),
            uplink_ifindex: host.uplink_ifindex.unwrap_or(0),
            untagged_ifindex: host.untagged_ifindex.unwrap_or(0),
            trunk_ifindex: host.trunk_ifindex.unwrap_or(0),
            default4_ifindex: host.default_ifindexes[0].unwrap_or(0),
            default6_ifindex: host.default_ifindexes[1].unwrap_or(0),
            service_ifindex: host.service_ifindex.unwrap_or(0),
            shaper_ifindex: host.shaper_ifindex.unwrap_or(0),
            uplink_mtu: host.uplink_mtu,
            mtu: host.mtu,
            public_mtu: host.public_mtu(),
            max_flows: settings.max_flows,
            source4: host.source4.map(to_ip).unwrap_or_default(),
            source6: host.source6.map(to_ip).unwrap_or_default(),
            router: bytemuck::cast(host.router_mac),
            uplink: bytemuck::cast(host.uplink_mac),
            mirror: bytemuck::cast(host.mirror_mac),
            mux: bytemuck::cast(host.mux_mac),
            balancer: bytemuck::cast(southd_tables::balancer::INTERNAL_MAC),
            unused: 0,
            gateway: bytemuck::cast(host.gateway_mac),
            flags: flags([
                (FRAGMENTS_TUNNELS, host.fragments_tunnels()),
                (USES_NVGRE, host.uses_nvgre),
                (ROUTER_IS_OFF, host.router_is_off),
                (FLOW_LOGS_ON, host.audits),
                (CAN_ENCRYPT, host.can_seal),
                (HAS_PUBLIC_ADDRESSES, host.is_exposed),
            ]) as u16
                | settings.flags as u16,
        };
        self.config.push(row(0, config, &host.owner));
        self.counters.push(row(NODE, counters::default(), &host.owner));
        self.budgets.push(row(NODE, budget::default(), &host.owner));
        let kind = |address| match host.muxes.contains(address) {
            true if host.hosted_muxes.contains(address) => HOST_AND_MUX_NODE,
            true => MUX_NODE,
            false => HOST_NODE,
        };
        self.nodes
            .extend(host.nodes.iter().map(|(address, owner)| row(to_ip(*address), kind(address), owner)));
    }

    pub(crate) fn add_filter(&mut self, id: FilterId, (owner, filter): &(O, Filter)) {
        let to_rule = |verdict: Verdict| rule {
            counter: verdict.counter,
            denies: (!verdict.allows).into(),
            logs: verdict.logs.into(),
        };
        for (page, rules) in filter.rules.chunks(PAGE_RULES).enumerate() {
            for (dimension, prefix, word) in classifier::classes(rules) {
                let key = class_key {
                    length: CLASS_KEY_BITS + prefix.length,
                    acl: bytemuck::cast(id.get()),
                    page: page as u16,
                    dimension,
                    value: bytemuck::cast(prefix.bits.to_be_bytes()),
                };
                self.classes.push(row(key, rule_set { word }, owner));
            }
        }
        for (index, rule) in (0..).zip(&filter.rules) {
            self.rules.push(row(rule_key { acl: id.get(), index }, to_rule(rule.verdict), owner));
        }
        let pages = filter.rules.len().div_ceil(PAGE_RULES) as u32;
        assert!(pages <= layout::MAX_PAGES, "a filter has more rules than the program reads");
        let [source, destination] = filter.tagged_sides();
        let tagged_sides = flags([(1, source), (2, destination)]);
        self.acls.push(row(
            id.get(),
            acl { otherwise: to_rule(filter.otherwise), pages, tagged_sides },
            owner,
        ));
    }

    fn add_hit_counters(&mut self, (owner, counters): &(O, Vec<u64>)) {
        self.hits.extend(counters.iter().map(|counter| row(*counter, 0, owner)));
    }

    fn add_mirror(&mut self, id: u64, Mirror { owner, filter, mac, collector }: &Mirror<O>) {
        let plain = mirror {
            filter: filter.map_or(0, FilterId::get),
            collector: bytemuck::cast(*mac),
            ..mirror::default()
        };
        let value = match *collector {
            Collector::Local { nic, ifindex } => mirror { nic, ifindex, ..plain },
            Collector::Remote { host, vni } => mirror { host: to_ip(host), vni, ..plain },
        };
        self.mirrors.push(row(id, value, owner));
    }
}
