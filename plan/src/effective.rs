//! Effective routes: the routes in force for a network, each with its origin, as `southd routes` shows them.

use std::collections::BTreeSet;

use ipnet::IpNet;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::resources::route_table::NextHop;
use southd_protocol::resources::{RouteTable, VirtualNetwork};

use crate::sites::AddressSpace;

/// Where a route came from. Of two routes to one prefix, the one whose origin is listed first wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::Display)]
pub enum Origin {
    User,
    Network,
    Peering,
    Link,
    Static,
    #[serde(rename = "BGP")]
    #[strum(serialize = "BGP")]
    Bgp,
}

/// One row of `southd routes`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct EffectiveRoute {
    pub prefix: IpNet,
    pub origin: Origin,
    /// The network, route table, virtual gateway or BGP peer that it came from.
    pub from: Option<String>,
    pub connection: Option<String>,
    pub next_hop: Option<String>,
    pub metric: u16,
    /// False if another route to the prefix wins.
    pub is_active: bool,
}

impl EffectiveRoute {
    pub(crate) fn new(prefix: IpNet, origin: Origin, from: Option<String>) -> Self {
        Self { prefix, origin, from, connection: None, next_hop: None, metric: 0, is_active: true }
    }
}

/// The routes that a host has for a network. Those of a route table hold only for its subnets.
pub fn of_network(goal: &Goal, reference: &ResourceRef) -> Vec<EffectiveRoute> {
    let Some(network) = goal.get::<VirtualNetwork>(reference) else { return Vec::new() };
    let (peers, mut routes) = (goal.peers(reference), Vec::new());
    let of_peers = peers.iter().map(|peer| (peer.reference, peer.network, Origin::Peering));
    for (name, network, origin) in of_peers.chain([(reference, network, Origin::Network)]) {
        routes.extend(
            network
                .address_space
                .iter()
                .map(|prefix| EffectiveRoute::new(*prefix, origin, Some(name.path()))),
        );
    }
    if let Some((name, tenant)) = goal.gateway_for(reference, &peers) {
        let space = AddressSpace::of(network, &peers);
        for connection in tenant.enabled() {
            let on_link = connection.on_link().map(|prefix| (prefix, Origin::Link));
            let given = connection.routes.iter().map(|route| (route.prefix, Origin::Static));
            let learned = connection.learned.iter().map(|(prefix, _)| (*prefix, Origin::Bgp));
            let all = on_link.chain(given).chain(learned).filter(|(prefix, _)| space.excludes(prefix));
            routes.extend(all.filter_map(|(prefix, origin)| {
                let (next_hop, connection) = (
                    Some(tenant.address_like(prefix.addr())?.to_string()),
                    Some(connection.id.as_str().into()),
                );
                Some(EffectiveRoute {
                    next_hop,
                    connection,
                    ..EffectiveRoute::new(prefix, origin, Some(name.path()))
                })
            }));
        }
    }
    for name in network.subnets.iter().filter_map(|subnet| subnet.routes.as_ref()).collect::<BTreeSet<_>>() {
        routes.extend(goal.get::<RouteTable>(name).into_iter().flat_map(|table| &table.routes).map(
            |route| {
                let next_hop = match route.next_hop {
                    NextHop::Appliance(_) => route.appliances().iter().join(","),
                    NextHop::Gateway => "VirtualNetworkGateway".into(),
                    NextHop::VnetLocal => "VnetLocal".into(),
                    NextHop::Internet => "Internet".into(),
                    NextHop::Nowhere => "None".into(),
                };
                EffectiveRoute {
                    next_hop: Some(next_hop),
                    ..EffectiveRoute::new(route.prefix, Origin::User, Some(name.path()))
                }
            },
        ));
    }
    routes.sort_by_key(|route| (route.prefix, route.origin));
    routes
}
