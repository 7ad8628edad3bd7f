//! Route tables, and their rows.

use std::collections::BTreeMap;
use std::net::IpAddr;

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
        // IPv4 is held inside ::/0, whose route must not take it.
        let ipv4 = IpNet::V4(Default::default());
        let fence = (!routes.contains_key(&ipv4) && routes.keys().any(|prefix| prefix.contains(&MAPPED)))
            .then_some((&ipv4, &Route::Own));
        for (prefix, to) in routes.iter().chain(fence) {
            let (way, into, hop) = match *to {
                Route::Own => (layout::AS_ADDRESSED, own, None),
                Route::Within => (layout::WITHIN, own, None),
                Route::Peer(into) => (layout::TO_PEER, into, None),
                Route::Appliance(into, hop) => (layout::TO_APPLIANCE, into, Some(hop)),
                Route::Internet => (layout::TO_INTERNET, own, None),
                Route::Unreachable => (layout::UNREACHABLE, own, None),
                Route::BlackHole => (layout::NOWHERE, own, None),
            };
            let (hop, refuses_forwarded) =
                (hop.map(to_ip).unwrap_or_default(), (!into.takes_forwarded).into());
            let value = route { network: into.network, hop, way, refuses_forwarded };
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

const MAPPED: IpAddr = IpAddr::V6(std::net::Ipv4Addr::UNSPECIFIED.to_ipv6_mapped());
