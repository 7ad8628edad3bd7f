//! Plans a virtual network's routing: its system routes, its user-defined route tables, its peerings and its routes to
//! sites.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use itertools::Itertools;
use southd_protocol::goal::{Goal, Peer};
use southd_protocol::health::{Check, Condition};
use southd_protocol::resources::route_table::NextHop;
use southd_protocol::resources::{NetworkManager, RouteTable, VirtualGateway, VirtualNetwork};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Kind, ResourceRef, limits};
use southd_tables::switch::{self, Route, Routes, TargetNetwork, route_demand};

use crate::black_holes::BlackHole;
use crate::network_inputs::NetworkInputs;
use crate::next_hops;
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
    /// The next hops of its own routes, and those of its peers' that are in it, each with the network in which a NIC must have that address.
    pub next_hops: BTreeSet<(ResourceRef, IpAddr)>,
    /// The next hops of the routes that have several, by their keys.
    pub groups: BTreeMap<u64, Vec<switch::NextHop>>,
    /// The route tables and servers whose health decides those.
    pub health_sources: BTreeSet<ResourceRef>,
    /// The next hops on this node that other nodes must hear the health of.
    pub checks: BTreeSet<Check>,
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
    pub fn plan(
        inputs: &NetworkInputs<'_>,
        reference: &ResourceRef,
        network: &VirtualNetwork,
        peers: &[Peer<'_>],
        hole: &BlackHole,
    ) -> Self {
        let (goal, has_gateway, has_guests) =
            (inputs.goal, inputs.has_gateway_of(reference), inputs.node.kind == Kind::Servers);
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
                        let users = routing.user_routes(inputs, reference, peers, (name, table));
                        // A group is in a map of the same size.
                        let groups =
                            users.values().filter(|route| matches!(route, Route::Balanced(_))).count();
                        routing
                            .sources
                            .insert(name.clone(), route_demand(&users) + groups * limits::NEXT_HOPS);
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
        let in_reach: BTreeSet<_> =
            peers.iter().map(|peer| peer.network).chain([network]).flat_map(tables_of).collect();
        for (name, table) in
            in_reach.into_iter().filter_map(|name| Some((name, goal.get::<RouteTable>(name)?)))
        {
            for route in &table.routes {
                for address in route.appliances().iter().filter(|address| holds(network, **address)) {
                    routing.add_appliance(inputs, name, (reference, *address), route.appliances().len() > 1);
                }
            }
        }
        routing
    }

    /// Notes a next hop that is in the network itself, so that its NICs may forward.
    fn add_appliance(
        &mut self,
        inputs: &NetworkInputs<'_>,
        table: &ResourceRef,
        hop: (&ResourceRef, IpAddr),
        is_one_of_several: bool,
    ) {
        let (goal, (network, address)) = (inputs.goal, hop);
        self.next_hops.insert((network.clone(), address));
        let is_new = self.appliances.insert(address);
        if next_hops::is_vip(goal, network, address) {
            let backends = is_new.then(|| next_hops::behind(goal, inputs.health, table, hop).ok()).flatten();
            self.appliances.extend(backends.iter().flatten().map(|backend| backend.address));
        } else if let Some(nic) =
            goal.holder_of(network, address).filter(|nic| is_one_of_several && inputs.local(nic).is_some())
        {
            self.checks.insert(next_hops::check_of(table, nic, address));
        }
    }

    /// The route through some next hops. `problems` gets what keeps any of them from carrying traffic.
    fn through(
        &mut self,
        inputs: &NetworkInputs<'_>,
        (table, key): (&ResourceRef, u64),
        hops: &[(&ResourceRef, TargetNetwork, IpAddr)],
        problems: &mut Vec<String>,
    ) -> Option<Route> {
        let (goal, mut found) = (inputs.goal, Vec::new());
        for (home, into, address) in hops {
            self.next_hops.insert(((*home).clone(), *address));
            match next_hops::behind(goal, inputs.health, table, (home, *address)) {
                Ok(all) => found.extend(all.into_iter().map(|appliance| (*home, *into, appliance))),
                Err(why) => problems.push(why),
            }
        }
        if let [(home, into, address)] = hops
            && !next_hops::is_vip(goal, home, *address)
        {
            return found.first().map(|_| Route::Appliance(*into, *address));
        }
        if found.len() > limits::NEXT_HOPS {
            problems.push(format!("its next hops past the limit of {} are left out", limits::NEXT_HOPS));
            found.truncate(limits::NEXT_HOPS);
        }
        let servers = || found.iter().filter_map(|(.., appliance)| appliance.nic?.1);
        self.health_sources.extend(servers().chain([table]).cloned());
        if !inputs.has_controller && servers().any(|server| server != inputs.node) {
            problems
                .push("with --goal, it cannot tell whether its next hops on other hosts are alive".into());
        }
        let has_healthy = found.iter().any(|(.., appliance)| appliance.condition == Condition::Healthy);
        let group = found.iter().map(|(home, into, appliance)| {
            let (address, is_up) = (appliance.address, appliance.condition.is_used(has_healthy));
            problems.extend(match appliance.condition {
                Condition::Failing(cause) => Some(format!("{address} is passed over: {cause}")),
                Condition::Lost if !is_up => Some(format!("{address} is passed over: its host is away")),
                _ => None,
            });
            switch::NextHop { into: *into, address, nic: appliance.nic_id(home), is_up }
        });
        let group: Vec<_> = group.collect();
        (!group.is_empty()).then(|| {
            self.groups.insert(key, group);
            Route::Balanced(key)
        })
    }

    fn user_routes(
        &mut self,
        inputs: &NetworkInputs<'_>,
        reference: &ResourceRef,
        peers: &[Peer<'_>],
        (name, table): (&ResourceRef, &RouteTable),
    ) -> Routes {
        let (goal, own) =
            (inputs.goal, TargetNetwork { network: reference.fingerprint(&[]), takes_forwarded: true });
        let locate = |address: &IpAddr| match peers.iter().find(|peer| holds(peer.network, *address)) {
            Some(peer) => (peer.reference, crossing(peer), *address),
            None => (reference, own, *address),
        };
        let mut routes = Routes::new();
        for route in &table.routes {
            let (id, mut problems) = (route.id.as_str(), Vec::new());
            let planned = match route.next_hop {
                NextHop::Appliance(_) => {
                    let key = reference.fingerprint(&["next hops", &name.id.folded(), &route.id.folded()]);
                    let hops: Vec<_> = route.appliances().iter().map(locate).collect();
                    let through = self.through(inputs, (name, key), &hops, &mut problems);
                    through.ok_or_else(|| problems.drain(..).join("; "))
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
            self.findings.extend(problems.iter().map(|problem| {
                Finding::warning(
                    StateCode::PolicyConfigurationFailure,
                    format!("in the route {id:?} of {name}, {problem}"),
                )
            }));
            let lost = |why| {
                let message = format!("the route {id:?} of {name} drops its packets: {why}");
                self.findings.push(Finding::warning(StateCode::PolicyConfigurationFailure, message));
                Route::Unreachable
            };
            routes.insert(route.prefix, planned.unwrap_or_else(lost));
        }
        routes
    }
}
