//! Plans the underlay's static routes: those of the provider subnets that this host has an address in.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use southd_protocol::goal::Goal;
use southd_protocol::resources::LogicalNetwork;
use southd_tables::kernel::Route;

/// The routes for a host with the addresses `own`. Of two routes to one prefix, the first wins.
pub(crate) fn routes(goal: &Goal, own: &[IpAddr]) -> BTreeSet<Route> {
    let providers = goal.all::<LogicalNetwork>().filter(|(_, network)| network.virtualization);
    let joined = providers.flat_map(|(_, network)| &network.subnets).filter(|subnet| {
        subnet.prefix.is_some_and(|prefix| own.iter().any(|address| prefix.contains(address)))
    });
    let mut routes = BTreeMap::new();
    for (destination, next_hop) in joined.flat_map(|subnet| &subnet.routes) {
        routes.entry(*destination).or_insert(*next_hop);
    }
    routes.into_iter().map(|(destination, next_hop)| Route { destination, next_hop }).collect()
}
