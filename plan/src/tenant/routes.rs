//! The routing table of a virtual gateway: routes to its network, and static and BGP routes to its sites.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use southd_protocol::limits;
use southd_protocol::resources::public_ip::is_routable;
use southd_protocol::tenant_state::{LearnedRoute, LearnedRoutes};
use southd_tables::kernel::{INSIDE, Path};

use super::ConnectionPlan;
use super::plan::TenantPlan;
use crate::effective::{EffectiveRoute, Origin};

struct Entry {
    origin: Origin,
    metric: u16,
    /// The index of its connection in the plan.
    connection: Option<usize>,
    next_hop: Option<IpAddr>,
    peer: Option<IpAddr>,
}

impl Entry {
    /// The kernel's metric.
    fn rank(&self, is_down: bool) -> u32 {
        let class = u32::from(is_down) << 3 | self.origin as u32;
        class << 24 | u32::from(self.metric) << 8 | self.connection.unwrap_or(0) as u32
    }
}

/// The connections that are down, by their indexes in the plan. With an address, only that next hop is down.
#[derive(Default, PartialEq)]
pub struct Down(pub BTreeSet<(usize, Option<IpAddr>)>);

impl Down {
    fn has(&self, entry: &Entry) -> bool {
        entry
            .connection
            .is_some_and(|index| [None, entry.next_hop].iter().any(|hop| self.0.contains(&(index, *hop))))
    }
}

/// A virtual gateway's routes, by prefix and kernel metric.
#[derive(Default)]
pub struct Routing {
    entries: BTreeMap<(IpNet, u32), Entry>,
    /// How many learned routes there was no room for.
    pub excess: usize,
    /// How many learned routes it has. Hosts are told only of the widest.
    pub learned: usize,
}

impl ConnectionPlan {
    fn configured(&self) -> impl Iterator<Item = (IpNet, Origin, Option<IpAddr>, u16)> {
        let on_link = self.on_link.iter().map(|prefix| (*prefix, Origin::Link, None, 0));
        let routes = self
            .routes
            .iter()
            .map(|(prefix, next_hop, metric)| (*prefix, Origin::Static, *next_hop, *metric));
        on_link.chain(routes).filter(|_| self.way.is_some())
    }
}

impl Routing {
    /// The routes that do not come from BGP. Those that are `down` stay, with a worse metric than all others.
    pub fn configured(plan: &TenantPlan, down: &Down) -> Self {
        let mut routing = Self::default();
        for (prefix, network, router) in &plan.served {
            let origin =
                if Some(network) == plan.network.as_ref() { Origin::Network } else { Origin::Peering };
            routing.add(
                *prefix,
                false,
                Entry { origin, metric: 0, connection: None, next_hop: Some(*router), peer: None },
            );
        }
        for (index, connection) in plan.connections.iter().enumerate() {
            for (prefix, origin, next_hop, metric) in
                connection.configured().filter(|it| plan.space.excludes(&it.0))
            {
                let entry = Entry { origin, metric, connection: Some(index), next_hop, peer: None };
                routing.add(prefix, down.has(&entry), entry);
            }
        }
        routing
    }

    fn add(&mut self, prefix: IpNet, is_down: bool, entry: Entry) {
        self.entries.entry((prefix, entry.rank(is_down))).or_insert(entry);
    }

    /// The routes by which a BGP next hop can be reached.
    fn usable<'a>(&'a self, down: &'a Down) -> impl Iterator<Item = (&'a (IpNet, u32), &'a Entry)> {
        let is_usable =
            |entry: &Entry| entry.origin != Origin::Bgp && entry.connection.is_some() && !down.has(entry);
        self.entries.iter().filter(move |(_, entry)| is_usable(entry))
    }

    pub fn resolvable(&self, down: &Down) -> Vec<IpNet> {
        self.usable(down).map(|((prefix, _), _)| *prefix).collect()
    }

    /// Adds the BGP router's `best` routes. Until it `is_warm`, the routes that the controller has are kept too.
    pub fn learn(
        &mut self,
        plan: &TenantPlan,
        down: &Down,
        best: &[southd_tables::bgp::Route],
        is_warm: bool,
    ) {
        let (mut learned, mut ways) = (Vec::new(), BTreeMap::new());
        let entry = |index, next_hop, peer| Entry {
            origin: Origin::Bgp,
            metric: 0,
            connection: Some(index),
            next_hop,
            peer,
        };
        for (index, connection) in
            plan.connections.iter().enumerate().filter(|(_, it)| !is_warm && it.way.is_some())
        {
            learned.extend(
                connection.learned.iter().map(|(prefix, next_hop)| (*prefix, entry(index, *next_hop, None))),
            );
        }
        for (route, next_hop) in best.iter().filter_map(|route| Some((route, route.next_hop?))) {
            let way = *ways.entry(next_hop).or_insert_with(|| self.resolve(plan, down, next_hop));
            learned.extend(way.map(|(index, next_hop)| (route.prefix, entry(index, next_hop, route.peer))));
        }
        learned.retain(|(prefix, _)| plan.space.excludes(prefix));
        // Of two for one prefix, the later stands.
        let learned = BTreeMap::from_iter(learned);
        self.excess = learned.len().saturating_sub(limits::HELD_ROUTES);
        self.learned = learned.len() - self.excess;
        let learned = learned.into_iter().take(limits::HELD_ROUTES);
        self.entries
            .append(&mut learned.map(|(prefix, entry)| ((prefix, entry.rank(false)), entry)).collect());
    }

    /// The connection that leads to an address, and the neighbour to send to if that is no tunnel.
    fn resolve(&self, plan: &TenantPlan, down: &Down, address: IpAddr) -> Option<(usize, Option<IpAddr>)> {
        let matching = self.usable(down).filter(|((prefix, _), _)| prefix.contains(&address));
        let (_, entry) =
            matching.min_by_key(|((prefix, metric), _)| (Reverse(prefix.prefix_len()), *metric))?;
        let connection = &plan.connections[entry.connection?];
        let mut own = connection.way.iter().flat_map(|way| &way.addresses);
        let is_neighbour = is_routable(address) && !own.any(|own| own.addr() == address);
        match connection.destination {
            Some(_) => Some((entry.connection?, None)),
            None => Some((entry.connection?, Some(entry.next_hop.or(is_neighbour.then_some(address))?))),
        }
    }

    pub fn paths(&self, plan: &TenantPlan) -> BTreeMap<(IpNet, u32), Path> {
        let path = |entry: &Entry| Path::By {
            link: entry.connection.map_or(INSIDE, |index| &plan.connections[index].link).into(),
            next_hop: entry.next_hop,
            is_learned: entry.origin == Origin::Bgp,
        };
        // These reject what has no better route. Traffic meant for IPsec never takes a wider route unencrypted, and
        // traffic for a peered network that is not served never goes to a site.
        let encrypted = plan.connections.iter().filter(|it| it.is_encrypted).flat_map(|it| &it.routes);
        let reject_routes = encrypted
            .map(|route| route.0)
            .filter(|it| plan.space.excludes(it))
            .map(|prefix| (prefix, Path::Unreachable));
        let reject_routes =
            reject_routes.chain(plan.space.0.iter().map(|prefix| (*prefix, Path::Prohibited)));
        let routes = self.entries.iter().map(|(key, entry)| (*key, path(entry)));
        routes.chain(reject_routes.map(|(prefix, path)| ((prefix, u32::MAX - 1), path))).collect()
    }

    /// The learned routes to report to the controller, or `None` if it has them already.
    pub fn news(&self, plan: &TenantPlan) -> Option<LearnedRoutes> {
        let mut all = vec![Vec::new(); plan.connections.len()];
        let mut learned: Vec<_> =
            self.entries.iter().filter(|(_, entry)| entry.origin == Origin::Bgp).collect();
        if learned.len() > limits::LEARNED_ROUTES {
            // The widest bring a host's packets here for the narrower ones within them too.
            learned.select_nth_unstable_by_key(limits::LEARNED_ROUTES, |((prefix, _), _)| {
                (prefix.prefix_len(), *prefix)
            });
            learned.truncate(limits::LEARNED_ROUTES);
            learned.sort_unstable_by_key(|(key, _)| *key);
        }
        for ((prefix, _), entry) in learned {
            all[entry.connection?].push((*prefix, entry.next_hop));
        }
        let differs =
            plan.connections.iter().zip(&all).any(|(connection, routes)| connection.learned != *routes);
        let route = |(destination_prefix, next_hop)| LearnedRoute { destination_prefix, next_hop };
        let named = plan
            .connections
            .iter()
            .zip(all)
            .map(|(it, routes)| (it.id.as_str().into(), routes.into_iter().map(route).collect()));
        differs.then(|| named.collect())
    }

    pub fn effective(&self, plan: &TenantPlan) -> Vec<EffectiveRoute> {
        let mut last = None;
        let describe = |((prefix, _), entry): (&(IpNet, u32), &Entry)| {
            let network = plan.served.iter().find(|served| served.0 == *prefix).map(|served| served.1.path());
            EffectiveRoute {
                connection: entry.connection.map(|index| plan.connections[index].id.as_str().into()),
                next_hop: entry.next_hop.map(|hop| hop.to_string()),
                metric: entry.metric,
                is_active: last.replace(*prefix) != Some(*prefix),
                ..EffectiveRoute::new(
                    *prefix,
                    entry.origin,
                    network.or(entry.peer.map(|peer| peer.to_string())),
                )
            }
        };
        self.entries.iter().map(describe).collect()
    }
}
