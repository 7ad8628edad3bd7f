//! Turns route tables and sets of prefixes into BPF map entries.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use southd_bpf::{fingerprint, row, to_ip};
use southd_tables::switch::{EVERYTHING, Network, NextHop, Route, Routes, TargetNetwork};

use crate::layout::{self, id_key, next_hop, next_hop_group, prefix_key, route};
use crate::maps::Rows;

pub(crate) fn to_prefix_key(set: u64, prefix: &IpNet) -> prefix_key {
    let length = u64::BITS + u128::BITS - u32::from(prefix.max_prefix_len() - prefix.prefix_len());
    prefix_key { length, set: bytemuck::cast(set), ip: to_ip(prefix.network()) }
}

pub(crate) fn to_id_key(id: u64) -> id_key {
    id_key { length: u64::BITS, id: bytemuck::cast(id) }
}

impl<O: Clone> Rows<O> {
    pub(crate) fn add_routes(&mut self, id: u64, network: &Network<O>) {
        for (table, routes) in &network.routes {
            self.add_route_table(id, *table, routes, &network.next_hops, &network.owner);
        }
        for (key, hops) in &network.next_hops {
            let mut group = next_hop_group { count: hops.len() as u64, ..next_hop_group::default() };
            for (member, hop) in group.member.iter_mut().zip(hops) {
                *member = next_hop {
                    network: hop.into.network,
                    id: hop.nic.unwrap_or_else(|| fingerprint(&hop.address.to_string()).get()),
                    ip: to_ip(hop.address),
                    is_up: hop.is_up.into(),
                    is_shared: hop.nic.is_none().into(),
                };
            }
            self.next_hop_groups.push(row(to_id_key(*key), group, &network.owner));
        }
    }

    fn add_route_table(
        &mut self,
        network: u64,
        table: u64,
        routes: &Routes,
        groups: &BTreeMap<u64, Vec<NextHop>>,
        owner: &O,
    ) {
        let own = TargetNetwork { network, takes_forwarded: true };
        // With catch-all entries, a miss means that the table is absent. IPv4 is mapped into ::/0, so it
        // needs one of its own.
        for all in EVERYTHING.iter().filter(|all| !routes.contains_key(all)) {
            self.routes.push(row(to_prefix_key(table, all), route { network, ..route::default() }, owner));
        }
        for (prefix, to) in routes {
            let (way, into, hop) = match *to {
                Route::Own => (layout::AS_ADDRESSED, own, None),
                Route::Within => (layout::VNET_LOCAL, own, None),
                Route::Peer(into) | Route::Transit(into) => (layout::TO_PEER, into, None),
                Route::Appliance(into, hop) => (layout::TO_APPLIANCE, into, Some(hop)),
                Route::Balanced(key) => {
                    let takes_forwarded =
                        groups.get(&key).into_iter().flatten().all(|hop| hop.into.takes_forwarded);
                    (layout::TO_APPLIANCE, TargetNetwork { takes_forwarded, ..own }, None)
                }
                Route::Internet => (layout::TO_INTERNET, own, None),
                Route::Unreachable => (layout::UNREACHABLE, own, None),
                Route::BlackHole => (layout::BLACKHOLE, own, None),
                Route::Missing => (layout::MISSING, own, None),
            };
            let refusal =
                if matches!(to, Route::Transit(_)) { layout::EXCEPT_FROM_GATEWAY as u16 } else { 1 };
            let (hop, refuses_forwarded) =
                (hop.map(to_ip).unwrap_or_default(), if into.takes_forwarded { 0 } else { refusal });
            let rank = match to {
                Route::Missing => layout::HIGHEST_RANK as u16,
                _ => u16::from(prefix.prefix_len()) + 1,
            };
            let group = if let Route::Balanced(key) = to { *key } else { 0 };
            let value = route { network: into.network, hop, way, refuses_forwarded, rank, group };
            self.routes.push(row(to_prefix_key(table, prefix), value, owner));
        }
    }

    pub(crate) fn add_prefixes(&mut self, set: u64, prefixes: &[IpNet], owner: &O) {
        let mut values: BTreeMap<_, _> = prefixes.iter().map(|prefix| (*prefix, 1)).collect();
        if prefixes.iter().any(|prefix| prefix.contains(&MAPPED)) {
            values.entry(IpNet::V4(Default::default())).or_insert(0);
        }
        self.prefixes
            .extend(values.iter().map(|(prefix, value)| row(to_prefix_key(set, prefix), *value, owner)));
    }
}

const MAPPED: IpAddr = IpAddr::V6(Ipv4Addr::UNSPECIFIED.to_ipv6_mapped());
