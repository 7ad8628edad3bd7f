//! A part of the plan for each load balancer and public address that concerns this node, in either role.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use southd_protocol::goal::{Backend, Changed, Goal, Offer, Service};
use southd_protocol::health::Health;
use southd_protocol::resources::balancing_rule::{self, Distribution};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::vip_state::Assessment;
use southd_protocol::{Id, Kind, ResourceRef, Vni};
use southd_tables::balancer::{Affinity, Group, Target};

/// What has happened since a plan was made.
#[derive(Default)]
pub struct News {
    pub changed: Vec<Changed>,
    /// The servers of whose back ends something else is now known.
    pub health: BTreeSet<ResourceRef>,
}

impl News {
    pub fn is_empty(&self) -> bool {
        self.changed.is_empty() && self.health.is_empty()
    }

    pub(crate) fn is_about_nodes(&self) -> bool {
        let settings = [Kind::LogicalNetworks, Kind::VirtualNetworkManager, Kind::AuditingSettings];
        self.changed
            .iter()
            .any(|change| change.reference.kind.is_node() || settings.contains(&change.reference.kind))
    }

    /// Whether it adds, changes or removes only NICs, and otherwise only changes ACLs: by far the most common news.
    pub(crate) fn is_narrow(&self) -> bool {
        self.changed.iter().all(|change| match change.reference.kind {
            Kind::AccessControlLists => change.versions().count() == 2,
            kind => kind == Kind::NetworkInterfaces,
        })
    }

    /// The load balancers and public addresses that must be planned again, or `None` for all.
    pub(crate) fn offers(&self, goal: &Goal) -> Option<BTreeSet<ResourceRef>> {
        let nics = self.health.iter().flat_map(|server| goal.referrers(server));
        let mut owners = goal.offers_changed_by(&self.changed)?;
        owners.extend(nics.flat_map(|nic| goal.balancers_of(nic)).cloned());
        Some(owners)
    }
}

/// What status needs to know of an offer.
#[derive(Debug, PartialEq)]
pub struct Summary {
    pub assessment: Assessment,
    pub vips: Vec<NamedVip>,
}

#[derive(Debug, PartialEq)]
pub struct NamedVip {
    pub address: IpAddr,
    pub is_internal: bool,
    pub frontend: Option<Id>,
    pub public: Option<ResourceRef>,
}

impl Summary {
    pub(crate) fn of(goal: &Goal, owner: &ResourceRef, offer: &Offer<'_>, health: &Health) -> Self {
        let vips = offer.vips.iter().map(|vip| NamedVip {
            address: vip.address,
            is_internal: vip.network.is_some(),
            frontend: vip.frontend.cloned(),
            public: vip.public.cloned(),
        });
        Self { assessment: Assessment::of(goal, owner, offer, health), vips: vips.collect() }
    }
}

/// For a node that balances over probed back ends of other hosts, and has no controller to hear their health from.
pub(crate) fn deaf_to_probes<'a>(
    node: &ResourceRef,
    mut services: impl Iterator<Item = &'a Service<'a>>,
) -> Option<Finding> {
    let is_remote = |backend: &Backend<'_>| backend.server != Some(node);
    services.any(|service| service.probe.is_some() && service.backends.iter().any(is_remote)).then(|| {
        let message =
            "with --goal, other hosts' probes do not reach this node, so their back ends stay in rotation";
        Finding::warning(StateCode::HostNotConnectedToController, message)
    })
}

/// Makes again the parts of `dirty`, or of all. `plan` gives none for an offer that does not concern this node.
pub(crate) fn replan<T>(
    parts: &mut BTreeMap<ResourceRef, T>,
    goal: &Goal,
    dirty: Option<BTreeSet<ResourceRef>>,
    mut plan: impl FnMut(&ResourceRef, Offer<'_>) -> Option<T>,
) -> bool {
    let dirty = dirty.unwrap_or_else(|| {
        let all = goal.of_kind(Kind::LoadBalancers).chain(goal.of_kind(Kind::PublicIpAddresses));
        all.map(|document| &document.reference).chain(parts.keys()).cloned().collect()
    });
    let mut has_changed = false;
    for owner in dirty {
        has_changed |= parts.remove(&owner).is_some();
        let Some(document) = goal.document(&owner) else { continue };
        if let Some(part) = plan(&document.reference, goal.offer(&owner)) {
            parts.insert(document.reference.clone(), part);
            has_changed = true;
        }
    }
    has_changed
}

/// It stays when the NIC moves, and so do the back end's flows.
pub fn backend_id(owner: &ResourceRef, backend: &Backend<'_>) -> u64 {
    owner.fingerprint(&["backend", &backend.nic.id.folded(), &backend.address.to_string()])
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
                group.pools.entry(pool).or_insert_with(members);
                let affinity = match distribution {
                    Distribution::Connection => Affinity::Connection,
                    Distribution::SourceIp => Affinity::Source,
                    Distribution::SourceIpProtocol => Affinity::SourceAndProtocol,
                };
                Target::Pool { pool, affinity, idle_seconds: idle.seconds }
            }
            // With no other to turn to, it gets its packets whatever is known of it.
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
