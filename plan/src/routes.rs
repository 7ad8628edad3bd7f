//! Plans a virtual network's routing: its system routes, its user-defined route tables, its peerings and its routes to
//! sites.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use southd_protocol::goal::{Goal, Peer};
use southd_protocol::resources::route_table::NextHop;
use southd_protocol::resources::{NetworkManager, RouteTable, VirtualGateway, VirtualNetwork};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Kind, ResourceRef};
use southd_tables::switch::{Route, Routes, TargetNetwork, route_demand};

use crate::black_holes::BlackHole;
use crate::sites::{self, AddressSpace};

/// The route tables of one network.
#[derive(Default)]
pub(crate) struct Routing {
    pub tables: BTreeMap<u64, Routes>,
    /// How many of their entries come from each resource.
    pub sources: BTreeMap<ResourceRef, usize>,
    /// The key of each subnet's table, in the order of the subnets.
    pub of_subnets: Vec<Option<u64>>,
    /// The network's addresses that are the next hop of some route, its own or a peer's.
    pub appliances: BTreeSet<IpAddr>,
    /// The next hops of its own routes, each with the network in which a NIC must have that address.
    pub next_hops: BTreeSet<(ResourceRef, IpAddr)>,
    pub findings: Vec<Finding>,
}

fn tables_of(network: &VirtualNetwork) -> BTreeSet<&ResourceRef> {
    network.subnets.iter().filter_map(|subnet| subnet.routes.as_ref()).collect()
}

fn holds(network: &VirtualNetwork, address: IpAddr) -> bool {
    network.address_space.iter().any(|prefix| prefix.contains(&address))
}

fn crossing(peer: &Peer<'_>) -> TargetNetwork {
    TargetNetwork { network: peer.reference.fingerprint(&[]), takes_forwarded: peer.back.allows_forwarded }
}

/// The virtual gateway that a network uses, and the network that it is in.
fn gateway_of<'a>(
    goal: &'a Goal,
    own: &ResourceRef,
    peers: &[Peer<'a>],
) -> Option<(&'a VirtualGateway, TargetNetwork)> {
    let (_, tenant) = goal.gateway_for(own, peers)?;
    let lender = peers.iter().find(|peer| *peer.reference == tenant.network);
    Some((
        tenant,
        lender.map_or(TargetNetwork { network: own.fingerprint(&[]), takes_forwarded: true }, crossing),
    ))
}

impl Routing {
    /// `has_gateway` says that the network's virtual gateway is on this node, and `has_guests` that NICs may be.
    pub fn plan(
        goal: &Goal,
        reference: &ResourceRef,
        network: &VirtualNetwork,
        peers: &[Peer<'_>],
        hole: &BlackHole,
        has_gateway: bool,
        has_guests: bool,
    ) -> Self {
        let (id, mut routing) = (reference.fingerprint(&[]), Self::default());
        let own = network.address_space.iter().map(|prefix| (*prefix, Route::Own));
        let of_peers = peers.iter().flat_map(|peer| {
            let route = if has_gateway && peer.uses_transit() { Route::Transit } else { Route::Peer };
            peer.network.address_space.iter().map(move |prefix| (*prefix, route(crossing(peer))))
        });
        let (gateway, space) = (gateway_of(goal, reference, peers), AddressSpace::of(network, peers));
        // A gateway sends nothing for its sites into the network, and its tenants' routes together could fill its table.
        let of_sites = gateway.iter().filter(|_| has_guests || !has_gateway).flat_map(|(tenant, into)| {
            sites::routes(tenant, &space).map(|(prefix, hop)| (prefix, Route::Appliance(*into, hop)))
        });
        let missing = hole.addresses.iter().chain(&hole.sites).filter(|prefix| space.excludes(prefix));
        let missing: Routes = missing.map(|prefix| (*prefix, Route::Missing)).collect();
        let leads_elsewhere = !peers.is_empty() || gateway.is_some() || !missing.is_empty();
        let mut system: Routes = of_sites.collect();
        let to_sites = system.len();
        system.extend(missing.into_iter().chain(own).chain(of_peers));
        for subnet in &network.subnets {
            let named = subnet.routes.as_ref().map(|name| (name, goal.get::<RouteTable>(name)));
            let key = match named {
                None => leads_elsewhere.then_some(id),
                // A route table that is missing from the goal gets no entries, so the switch drops the packets that it
                // might have diverted.
                Some((name, table)) => {
                    let key = reference.fingerprint(&["routes", &name.id.folded()]);
                    if let Some(table) = table.filter(|_| !routing.tables.contains_key(&key)) {
                        let users = routing.user_routes(goal, (reference, network), peers, (name, table));
                        routing.sources.insert(name.clone(), route_demand(&users));
                        routing.tables.insert(key, users);
                    }
                    Some(key)
                }
            };
            routing.of_subnets.push(key);
        }
        if routing.of_subnets.iter().any(Option::is_some) {
            routing
                .sources
                .extend(goal.gateway_for(reference, peers).map(|(name, _)| (name.clone(), to_sites)));
            routing.sources.insert(reference.clone(), route_demand(&system) - to_sites);
            routing.tables.insert(id, system);
        }
        if (!peers.is_empty() || gateway.is_some())
            && goal.single::<NetworkManager>().is_some_and(|manager| !manager.routes)
        {
            let message =
                "its gateway and its peerings carry nothing while distributedRouterState is Disable";
            routing.findings.push(Finding::warning(StateCode::PolicyConfigurationFailure, message));
        }
        let in_reach = peers.iter().map(|peer| peer.network).chain([network]).flat_map(tables_of);
        let hops = in_reach.filter_map(|name| goal.get::<RouteTable>(name)).flat_map(RouteTable::appliances);
        routing.appliances = hops.filter(|address| holds(network, *address)).collect();
        routing
    }

    fn user_routes(
        &mut self,
        goal: &Goal,
        (reference, network): (&ResourceRef, &VirtualNetwork),
        peers: &[Peer<'_>],
        (name, table): (&ResourceRef, &RouteTable),
    ) -> Routes {
        let own = TargetNetwork { network: reference.fingerprint(&[]), takes_forwarded: true };
        let mut appliance = |address| {
            let peer = peers.iter().find(|peer| holds(peer.network, address));
            let (home, into) = peer.map_or((reference, own), |peer| (peer.reference, crossing(peer)));
            self.next_hops.insert((home.clone(), address));
            let is_nic =
                goal.holder_of(home, address).is_some_and(|holder| holder.kind == Kind::NetworkInterfaces)
                    || !goal.candidates(home, address).is_empty();
            (is_nic && (peer.is_some() || holds(network, address))).then_some(Route::Appliance(into, address))
        };
        let mut routes = Routes::new();
        for route in &table.routes {
            let planned = match route.next_hop {
                NextHop::Appliance(address) => {
                    appliance(address).ok_or(format!("no placed NIC here or in a peer has {address}"))
                }
                NextHop::Gateway => gateway_of(goal, reference, peers)
                    .and_then(|(tenant, into)| {
                        Some(Route::Appliance(into, tenant.address_like(route.prefix.addr())?))
                    })
                    .ok_or("there is no gateway with an address in its family".into()),
                NextHop::VnetLocal => Ok(Route::Within),
                NextHop::Internet => Ok(Route::Internet),
                NextHop::Nowhere => Ok(Route::BlackHole),
            };
            let lost = |why| {
                let message = format!("the route {:?} of {name} drops its packets: {why}", route.id.as_str());
                self.findings.push(Finding::warning(StateCode::PolicyConfigurationFailure, message));
                Route::Unreachable
            };
            routes.insert(route.prefix, planned.unwrap_or_else(lost));
        }
        routes
    }
}
