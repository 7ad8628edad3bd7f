//! What hosts and MUXes share in planning load balancer (LB) services.
//!
//! An LB service is a load balancer, or a public address on a NIC. The resource is called its owner.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use southd_protocol::goal::{Backend, Goal, LbService, Service};
use southd_protocol::health::Health;
use southd_protocol::resources::balancing_rule::{self, Distribution};
use southd_protocol::resources::network_interface;
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::vip_state::LbStatus;
use southd_protocol::{Id, Kind, Mac, ResourceRef, Vni};
use southd_tables::balancer::{Affinity, DEFAULT_WEIGHT, Group, INTERNAL_MAC, Steering, Target};

const _: () = assert!(
    DEFAULT_WEIGHT == network_interface::DEFAULT_WEIGHT && matches!(Mac::INTERNAL_BALANCER.0, INTERNAL_MAC)
);

/// What status needs to know of an LB service.
#[derive(Debug, PartialEq)]
pub struct Summary {
    pub assessment: LbStatus,
    pub vips: Vec<NamedVip>,
}

/// A VIP, with the front end and the public address that it belongs to.
#[derive(Debug, PartialEq)]
pub struct NamedVip {
    pub address: IpAddr,
    pub is_internal: bool,
    pub frontend: Option<Id>,
    pub public: Option<ResourceRef>,
}

impl Summary {
    pub(crate) fn of(goal: &Goal, owner: &ResourceRef, lb_service: &LbService<'_>, health: &Health) -> Self {
        let vips = lb_service.vips.iter().map(|vip| NamedVip {
            address: vip.address,
            is_internal: vip.network.is_some(),
            frontend: vip.frontend.cloned(),
            public: vip.public.cloned(),
        });
        Self { assessment: LbStatus::of(goal, owner, lb_service, health), vips: vips.collect() }
    }
}

/// The warning for a node with no controller, which cannot learn the results of other hosts' health checks.
pub(crate) fn missing_health_warning<'a>(
    node: &ResourceRef,
    mut services: impl Iterator<Item = &'a Service<'a>>,
) -> Option<Finding> {
    let is_remote = |backend: &Backend<'_>| backend.server != Some(node);
    services.any(|service| service.probe.is_some() && service.backends.iter().any(is_remote)).then(|| {
        let message =
            "with --goal, other hosts' health checks do not reach this node, so their back ends stay in rotation";
        Finding::warning(StateCode::HostNotConnectedToController, message)
    })
}

impl Summary {
    /// The public addresses that its front ends use, whose state follows from its own.
    pub(crate) fn public_ips(&self) -> impl Iterator<Item = &ResourceRef> {
        self.vips.iter().filter_map(|vip| vip.public.as_ref())
    }
}

/// Makes again the parts of `dirty`, or of all. `plan` gives none for a service that does not concern this node.
///
/// It gives the owner of each part that came, went or was made again, with the part that it had.
pub(crate) fn replan<T>(
    parts: &mut BTreeMap<ResourceRef, T>,
    goal: &Goal,
    dirty: Option<BTreeSet<ResourceRef>>,
    mut plan: impl FnMut(&ResourceRef, LbService<'_>) -> Option<T>,
) -> Vec<(ResourceRef, Option<T>)> {
    let dirty = dirty.unwrap_or_else(|| {
        let all = goal.of_kind(Kind::LoadBalancers).chain(goal.of_kind(Kind::PublicIpAddresses));
        all.map(|document| &document.reference).chain(parts.keys()).cloned().collect()
    });
    let replace = |owner: ResourceRef| {
        let old = parts.remove(&owner);
        // The goal's own reference has the letter case that its resource was written with.
        let reference = goal.document(&owner).map(|document| &document.reference);
        parts.extend(reference.and_then(|it| Some((it.clone(), plan(it, goal.lb_service(it))?))));
        (old.is_some() || parts.contains_key(&owner)).then_some((owner, old))
    };
    dirty.into_iter().filter_map(replace).collect()
}

/// The ID of a back end. It stays the same when the NIC migrates, so the back end keeps its flows.
pub fn backend_id(owner: &ResourceRef, backend: &Backend<'_>) -> u64 {
    owner.fingerprint(&["backend", &backend.nic.id.folded(), &backend.address.to_string()])
}

fn add_member(steering: &mut Steering, id: u64, backend: &Backend<'_>, health: &Health) {
    steering.weights.extend(Some((id, backend.weight())).filter(|it| it.1 != DEFAULT_WEIGHT));
    steering.lost.extend(backend.server.is_some_and(|server| health.is_lost(server)).then_some(id));
}

/// Adds a pool's QUIC server IDs. One that several members have leads to none.
fn add_quic_servers<'a>(
    steering: &mut Steering,
    pool: u64,
    members: impl Iterator<Item = (u64, &'a Backend<'a>)>,
) {
    let mut holders = BTreeMap::new();
    for (server, id) in members.filter_map(|(id, backend)| Some((backend.quic_server_id()?, id))) {
        holders.entry(server).and_modify(|holder| *holder = None).or_insert(Some(id));
    }
    steering.quic_servers.extend(holders.into_iter().filter_map(|(server, id)| Some(((pool, server), id?))));
}

/// The balancer's tables for some services of one owner. `host_of` gives `None` for a back end that is out of reach.
pub(crate) fn group<'a>(
    owner: &ResourceRef,
    services: impl Iterator<Item = &'a Service<'a>>,
    health: &Health,
    host_of: impl Fn(&Backend<'_>) -> Option<Option<IpAddr>>,
) -> Group<ResourceRef> {
    let mut group = Group {
        owner: owner.clone(),
        services: Vec::new(),
        pools: BTreeMap::new(),
        backends: BTreeMap::new(),
        steering: Default::default(),
    };
    for service in services {
        let network = service.vip.network.map_or(0, |network| network.fingerprint(&[]));
        let mut members = || -> BTreeMap<u64, bool> {
            let rotation = service.backends.iter().zip(health.rotation(owner, service));
            let reachable = rotation.filter_map(|(backend, (_, is_used))| {
                let (id, host) = (backend_id(owner, backend), host_of(backend)?);
                group.backends.insert(
                    id,
                    southd_tables::balancer::Backend {
                        host,
                        vni: backend.vni.map_or(0, Vni::get),
                        mac: backend.mac.0,
                    },
                );
                Some((id, is_used))
            });
            reachable.collect()
        };
        let target = match service.rule.map(|rule| (&rule.target, rule.idle)) {
            Some((balancing_rule::Target::Pool { pool, probe, distribution }, idle)) => {
                let [pool, probe] = [pool, probe].map(|id| id.as_ref().map(Id::folded).unwrap_or_default());
                let family = if service.vip.address.is_ipv4() { "4" } else { "6" };
                let pool = owner.fingerprint(&["pool", &pool, &probe, family, &network.to_string()]);
                let is_new = !group.pools.contains_key(&pool);
                let members = group.pools.entry(pool).or_insert_with(members);
                let known = service.backends.iter().map(|backend| (backend_id(owner, backend), backend));
                let known = known.filter(|(id, _)| members.contains_key(id));
                if is_new {
                    known
                        .clone()
                        .for_each(|(id, backend)| add_member(&mut group.steering, id, backend, health));
                }
                if let Some(rule) = service.rule.filter(|rule| rule.routes_quic) {
                    group.steering.quic_services.insert((service.vip.address, rule.frontend_port));
                    add_quic_servers(&mut group.steering, pool, known);
                }
                let affinity = match distribution {
                    Distribution::Connection => Affinity::Connection,
                    Distribution::SourceIp => Affinity::Source,
                    Distribution::SourceIpProtocol => Affinity::SourceAndProtocol,
                };
                Target::Pool { pool, affinity, idle_seconds: idle.seconds }
            }
            // A single back end gets its packets whatever its health, because there is no other.
            _ => Target::One(members().into_keys().next()),
        };
        let vip = service.vip.address;
        group.services.extend(service.listeners().map(|(protocol, port)| southd_tables::balancer::Service {
            network,
            vip,
            protocol,
            port,
            target,
        }));
    }
    group
}
