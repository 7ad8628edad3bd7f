//! Route tables, and their rows.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use southd_bpf::{row, to_ip};

use crate::layout::{self, prefix_key, route};
use crate::rows::Rows;

/// The longest prefix wins. With none, a packet goes where its guest addressed it.
pub type Routes = BTreeMap<IpNet, Route>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    /// The network's own addresses.
    Own,
    /// The same, but never by NAT.
    Within,
    Peer(Crossing),
    Appliance(Crossing, IpAddr),
    Internet,
    Unreachable,
    BlackHole,
    /// It stands for routes that are not in force, and no other table overrides it.
    Missing,
}

/// The network that a route leads into, which may be its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Crossing {
    pub network: u64,
    /// Whether it takes packets from addresses outside the sender's network.
    pub takes_forwarded: bool,
}

pub(crate) fn to_prefix_key(set: u64, prefix: &IpNet) -> prefix_key {
    let length = u64::BITS + u128::BITS - u32::from(prefix.max_prefix_len() - prefix.prefix_len());
    prefix_key { length, set: bytemuck::cast(set), ip: to_ip(prefix.network()) }
}

impl<O: Clone> Rows<O> {
    pub(crate) fn add_routes(&mut self, network: u64, table: u64, routes: &Routes, owner: &O) {
        let own = Crossing { network, takes_forwarded: true };
        // A miss then means that the table is absent. IPv4 is held inside ::/0, so it needs an entry of its own.
        for all in EVERYTHING.iter().filter(|all| !routes.contains_key(all)) {
            self.routes.push(row(to_prefix_key(table, all), route { network, ..route::default() }, owner));
        }
        for (prefix, to) in routes {
            let (way, into, hop) = match *to {
                Route::Own => (layout::AS_ADDRESSED, own, None),
                Route::Within => (layout::VNET_LOCAL, own, None),
                Route::Peer(into) => (layout::TO_PEER, into, None),
                Route::Appliance(into, hop) => (layout::TO_APPLIANCE, into, Some(hop)),
                Route::Internet => (layout::TO_INTERNET, own, None),
                Route::Unreachable => (layout::UNREACHABLE, own, None),
                Route::BlackHole => (layout::BLACKHOLE, own, None),
                Route::Missing => (layout::MISSING, own, None),
            };
            let (hop, refuses_forwarded) =
                (hop.map(to_ip).unwrap_or_default(), (!into.takes_forwarded).into());
            let rank = match to {
                Route::Missing => layout::HIGHEST_RANK as u16,
                _ => u16::from(prefix.prefix_len()) + 1,
            };
            let value = route { network: into.network, hop, way, refuses_forwarded, rank };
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

pub(crate) const EVERYTHING: [IpNet; 2] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::UNSPECIFIED), 0),
];
const MAPPED: IpAddr = IpAddr::V6(Ipv4Addr::UNSPECIFIED.to_ipv6_mapped());
