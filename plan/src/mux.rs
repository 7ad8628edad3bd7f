//! The plan of a MUX: its load balancing tables, the VIPs to announce, and its BGP sessions.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use southd_protocol::dependencies::{Dirty, Scope};
use southd_protocol::goal::{Backend, Goal, LbService};
use southd_protocol::health::{Condition, Health};
use southd_protocol::resources::Mux;
use southd_protocol::resources::quotas::Table;
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Mac, ResourceRef, Vni};
use southd_tables::ShardedMap;
use southd_tables::balancer::{ChargedGroups, Group};
use southd_tables::bgp::Attributes;
use southd_tables::mux::{Block, Machine, ShardedTables, Tables, Vips};

use crate::counted_set::CountedSet;
use crate::demand::{ByNetwork, Demand, Plan};
use crate::entries::Entries;
use crate::lb_services::{self, Summary};
use crate::news::News;
use crate::replanned::Replanned;
use crate::underlay::Underlay;
use crate::{Facts, Layer2Group, bgp_sessions};

/// All that a MUX should hold, worked out from the goal.
#[derive(Debug, PartialEq)]
pub struct MuxPlan {
    node: ResourceRef,
    facts: Facts,
    underlay: Underlay,
    machine: Arc<Machine<ResourceRef>>,
    /// The load balancers and public addresses that have a VIP outside the virtual networks.
    lb_services: BTreeMap<ResourceRef, MuxLbService>,
    totals: Totals,
    replanned: Replanned,
}

/// The tables of all services together. They are updated as each service is added or removed.
#[derive(Debug, Default, PartialEq)]
struct Totals {
    vips: ShardedMap<u64, Arc<Vips<ResourceRef>>>,
    groups: ChargedGroups<ResourceRef>,
    /// The VTEPs that the services tunnel to.
    hosts: CountedSet<IpAddr>,
    /// The BGP attributes of the VIPs that have any, by their services.
    attributes: BTreeMap<u64, Vec<(IpAddr, Attributes)>>,
    entries: ByNetwork,
}

impl Totals {
    fn add(&mut self, node: &ResourceRef, part: &MuxLbService) {
        self.vips.insert(part.key, part.vips.clone());
        self.attributes.extend(Some((part.key, part.attributes.clone())).filter(|it| !it.1.is_empty()));
        self.groups.insert(part.key, (part.group.clone(), part.network.as_ref().map_or(0, |it| it.1)));
        part.hosts.iter().for_each(|host| _ = self.hosts.add(*host));
        self.entries.entry(part.payer(node).clone()).or_default().add(&part.entries);
    }

    fn remove(&mut self, node: &ResourceRef, part: &MuxLbService) {
        self.vips.remove(&part.key);
        self.attributes.remove(&part.key);
        self.groups.remove(&part.key);
        part.hosts.iter().for_each(|host| _ = self.hosts.remove(host));
        // Every service needs some entry, so a network with none left has no service left.
        let (network, before) = self.entries.remove_entry(part.payer(node)).unzip();
        let left = before.map(|before| before.with(&part.entries, u32::saturating_sub));
        self.entries.extend(network.zip(left.filter(|left| *left != Entries::default())));
    }
}

/// A MUX's part of one load balancer or public address.
#[derive(Debug, PartialEq)]
pub struct MuxLbService {
    pub summary: Summary,
    /// The VIPs that have no healthy back end yet, and are waiting for a first health report.
    pub awaited: BTreeSet<IpAddr>,
    /// The VIPs that are not announced, as they have no healthy back end and ask for that.
    pub withdrawn: BTreeSet<IpAddr>,
    attributes: Vec<(IpAddr, Attributes)>,
    /// The provider addresses that it tunnels to.
    pub hosts: BTreeSet<IpAddr>,
    /// Whether it has back ends on servers that it cannot tunnel to.
    has_stranded: bool,
    key: u64,
    /// The network of its back ends, which it is charged to, and that network's number.
    network: Option<(ResourceRef, u64)>,
    entries: Entries,
    vips: Arc<Vips<ResourceRef>>,
    group: Arc<Group<ResourceRef>>,
}

impl MuxPlan {
    pub fn new(node: &ResourceRef, goal: &Goal, facts: &Facts, health: &Health) -> Self {
        let underlay = Underlay::plan(node, goal, facts);
        let machine = machine(node, &underlay);
        let (lb_services, totals, replanned) = Default::default();
        let mut plan = Self {
            node: node.clone(),
            facts: facts.clone(),
            underlay,
            machine,
            lb_services,
            totals,
            replanned,
        };
        plan.replan(goal, None, health);
        plan
    }

    /// Applies changes of the goal, of health and of the facts.
    pub fn update(&mut self, goal: &Goal, news: &News, facts: &Facts, health: &Health) {
        let marks = Dirty::of(goal, &news.changed, std::iter::empty());
        let mut dirty = news.lb_services(goal, &marks);
        if marks.has(Scope::Mux, &self.node) || *facts != self.facts {
            let before = std::mem::replace(&mut self.underlay, Underlay::plan(&self.node, goal, facts));
            let has_new_family = before.families() != self.underlay.families();
            dirty = dirty.filter(|_| !has_new_family);
            (self.machine, self.facts) = (machine(&self.node, &self.underlay), facts.clone());
        }
        self.replan(goal, dirty, health);
    }

    fn replan(&mut self, goal: &Goal, dirty: Option<BTreeSet<ResourceRef>>, health: &Health) {
        let Self { node, facts, underlay, .. } = self;
        let replaced = lb_services::replan(&mut self.lb_services, goal, dirty, |owner, mut lb_service| {
            lb_service.vips.retain(|vip| vip.network.is_none());
            lb_service.services.retain(|service| service.vip.network.is_none());
            for service in &mut lb_service.services {
                service
                    .holder(&health.holders)
                    .into_iter()
                    .for_each(|holder| service.backends = [holder].into());
            }
            let mut part = (!lb_service.vips.is_empty())
                .then(|| MuxLbService::plan(goal, owner, &lb_service, &underlay.peers, health))?;
            let warning =
                lb_services::missing_health_warning(goal.agent_of(node), lb_service.services.iter())
                    .filter(|_| !facts.has_controller);
            part.summary.assessment.findings.extend(warning);
            Some(part)
        });
        for (owner, old) in &replaced {
            let new = self.lb_services.get(owner);
            old.iter().for_each(|old| self.totals.remove(&self.node, old));
            new.iter().for_each(|new| self.totals.add(&self.node, new));
            let public_ips = old.iter().chain(new).flat_map(|part| part.summary.public_ips());
            self.replanned.0.extend(public_ips.chain([owner]).cloned());
        }
    }

    pub fn tables(&self, is_native: bool) -> Tables<ResourceRef> {
        Tables {
            machine: self.machine.clone(),
            is_native,
            vips: self.lb_services.values().map(|part| (part.key, part.vips.clone())).collect(),
            groups: self.lb_services.values().map(|part| (part.key, part.group.clone())).collect(),
        }
    }

    /// The same as `tables`, with each group charged to its network. It costs next to nothing to make.
    pub fn sharded_tables(&self, is_native: bool) -> ShardedTables<ResourceRef> {
        let Totals { vips, groups, .. } = &self.totals;
        ShardedTables { machine: self.machine.clone(), is_native, vips: vips.clone(), groups: groups.clone() }
    }

    /// The load balancers and public addresses that have been planned again, or have gone, since the last call.
    pub fn take_replanned(&mut self) -> BTreeSet<ResourceRef> {
        std::mem::take(&mut self.replanned.0)
    }

    /// The provider addresses that it tunnels to.
    pub fn hosts(&self) -> impl Iterator<Item = IpAddr> {
        self.totals.hosts.iter().copied()
    }

    /// The provider address, or VTEP, of each other node.
    pub fn peers(&self) -> &BTreeMap<ResourceRef, IpAddr> {
        &self.underlay.peers
    }

    pub fn sources(&self) -> Vec<IpAddr> {
        self.underlay.sources()
    }

    pub fn uses_nvgre(&self) -> bool {
        self.machine.uses_nvgre
    }

    pub fn lb_services(&self) -> &BTreeMap<ResourceRef, MuxLbService> {
        &self.lb_services
    }

    /// What keeps this MUX from reaching the hosts.
    pub fn underlay_findings(&self) -> &[Finding] {
        &self.underlay.findings
    }

    /// The MUXes with which it shares the VIPs, if it has no BGP peer.
    pub fn layer2_group(&self, goal: &Goal) -> Option<Layer2Group> {
        Layer2Group::plan(&self.node, goal, &self.sources())
    }

    /// The largest packet that it can tunnel to any host.
    pub fn mtu(&self) -> u32 {
        self.underlay.host.mtu
    }

    /// The MUX's BGP sessions, with no prefixes to announce yet.
    pub fn sessions(&self, goal: &Goal) -> southd_tables::bgp::Desired {
        let Some(mux) = goal.get::<Mux>(&self.node) else { return Default::default() };
        let on_uplink =
            self.facts.uplink.iter().flat_map(|uplink| &uplink.addresses).map(|address| address.addr());
        let of_server = mux.server.iter().flat_map(|_| self.sources());
        let own: Vec<_> = mux.addresses().into_iter().chain(of_server).chain(on_uplink).collect();
        // Sessions wait until the controller has recorded the MUX's address, because that would reset them.
        let is_settled = !self.facts.has_controller || !goal.addresses_of_node(&self.node).is_empty();
        let mut sessions =
            bgp_sessions::desired(&self.node, mux.asn, if is_settled { &mux.peers } else { &[] }, &own);
        // Hosts and routers know a hosted MUX by its server's address.
        for peer in
            sessions.peers.iter_mut().filter(|peer| mux.server.is_some() && peer.local_address.is_none())
        {
            peer.local_address =
                self.sources().into_iter().find(|own| own.is_ipv4() == peer.address.is_ipv4());
        }
        bgp_sessions::fit_to_wiring(&mut sessions, &self.facts.wiring);
        let attributes = self.totals.attributes.values().flatten();
        sessions.attributes = attributes.map(|(vip, it)| ((*vip).into(), it.clone())).collect();
        sessions
    }
}

impl Plan for MuxPlan {
    fn new(node: &ResourceRef, goal: &Goal, facts: &Facts, health: &Health) -> Self {
        Self::new(node, goal, facts, health)
    }

    fn update(&mut self, goal: &Goal, news: &News, facts: &Facts, health: &Health) {
        self.update(goal, news, facts, health);
    }

    fn charge(&self, goal: &Goal, demand: &mut Demand<'_>) {
        demand.add_nodes(&self.node, goal, Table::NextHops, self.machine.hosts.len());
        match demand.by_resource {
            Some(_) => self
                .lb_services
                .iter()
                .for_each(|(owner, part)| demand.add(part.payer(&self.node), owner, &part.entries)),
            None => self
                .totals
                .entries
                .iter()
                .for_each(|(network, entries)| demand.add(network, network, entries)),
        }
    }
}

fn machine(node: &ResourceRef, underlay: &Underlay) -> Arc<Machine<ResourceRef>> {
    Arc::new(Machine {
        owner: node.clone(),
        tunnel_ifindex: underlay.host.tunnel_ifindex,
        uplink_ifindex: underlay.host.uplink_ifindex,
        uses_nvgre: underlay.host.uses_nvgre,
        mtu: underlay.host.uplink_mtu,
        mac: underlay.host.uplink_mac,
        router_mac: Mac::MUX.0,
        source4: underlay.host.source4,
        source6: underlay.host.source6,
        hosts: underlay.peers.values().copied().collect(),
    })
}

/// The VIPs that ask to be withdrawn while unhealthy, and none of whose rules has a back end that is healthy or is about
/// to be checked. A draining back end counts, as its connections need the route.
fn withdrawn_vips(owner: &ResourceRef, lb_service: &LbService<'_>, health: &Health) -> BTreeSet<IpAddr> {
    let mut is_served = BTreeMap::new();
    for service in lb_service.services.iter().filter(|it| it.vip.advertisement.is_some_and(|it| it.withdraws))
    {
        let rotation = health.rotation(owner, service);
        *is_served.entry(service.vip.address).or_default() |= rotation
            .iter()
            .any(|(condition, _)| matches!(condition, Condition::Healthy | Condition::Pending));
    }
    is_served.into_iter().filter_map(|(vip, is_served): (_, bool)| (!is_served).then_some(vip)).collect()
}

impl MuxLbService {
    /// Who its entries are charged to: the network of its back ends, or else the node.
    fn payer<'a>(&'a self, node: &'a ResourceRef) -> &'a ResourceRef {
        self.network.as_ref().map_or(node, |(network, _)| network)
    }

    /// Whether it has back ends on some hosts, and this MUX can reach none of them.
    pub fn is_cut_off(&self, unroutable: &BTreeSet<IpAddr>) -> bool {
        (self.has_stranded || !self.hosts.is_empty()) && self.hosts.is_subset(unroutable)
    }

    fn plan(
        goal: &Goal,
        owner: &ResourceRef,
        lb_service: &LbService<'_>,
        peers: &BTreeMap<ResourceRef, IpAddr>,
        health: &Health,
    ) -> Self {
        let host_of = |backend: &Backend<'_>| peers.get(backend.server?).copied();
        let mut group = lb_services::group(owner, lb_service.services.iter(), health, |backend| {
            host_of(backend).map(Some)
        });
        let mut blocks = Vec::new();
        for snat in &lb_service.outlets {
            let (at, backend) = (&snat.backend, lb_services::backend_id(owner, &snat.backend));
            let Some(host) = host_of(at) else { continue };
            group.backends.insert(
                backend,
                southd_tables::balancer::Backend {
                    host: Some(host),
                    vni: at.vni.map_or(0, Vni::get),
                    mac: at.mac.0,
                },
            );
            let (vip, protocol) = (snat.vip.address, snat.rule.protocol.number());
            blocks.push(Block { vip, protocol, ports: snat.ports.clone(), backend });
        }
        let awaited = lb_service.services.iter().filter(|service| {
            let rotation = health.rotation(owner, service);
            let has = |wanted| rotation.iter().any(|(condition, _)| *condition == wanted);
            has(Condition::Pending) && !has(Condition::Healthy)
        });
        let mut summary = Summary::of(goal, owner, lb_service, health);
        let unreachable: BTreeSet<_> = lb_service
            .backends()
            .filter(|backend| host_of(backend).is_none())
            .filter_map(|backend| backend.server)
            .collect();
        summary.assessment.findings.extend(unreachable.iter().map(|server| {
            let message = format!("its back ends on {server} are left out: that server has no provider address in this MUX's family");
            Finding::warning(StateCode::HostUnreachable, message)
        }));
        let withdrawn = withdrawn_vips(owner, lb_service, health);
        summary.assessment.findings.extend(withdrawn.iter().map(|vip| {
            Finding::warning(
                StateCode::PolicyConfigurationFailureOnMux,
                format!("{vip} is withdrawn: it has no healthy back end"),
            )
        }));
        let attributes = lb_service.vips.iter().filter_map(|vip| {
            let own = vip.advertisement?;
            let attributes = Attributes { communities: own.communities.clone(), med: own.med };
            (attributes != Attributes::default()).then_some((vip.address, attributes))
        });
        let addresses = lb_service.vips.iter().map(|vip| vip.address).collect();
        let vips = Vips { owner: owner.clone(), addresses, blocks };
        let network = lb_service.backends().map(|backend| backend.network).min();
        Self {
            summary,
            withdrawn,
            attributes: attributes.collect(),
            awaited: awaited.map(|service| service.vip.address).collect(),
            hosts: group.backends.values().filter_map(|backend| backend.host).collect(),
            has_stranded: !unreachable.is_empty(),
            key: owner.fingerprint(&[]),
            network: network.map(|network| (network.clone(), network.fingerprint(&[]))),
            entries: Entries::named(vips.demand().into_iter().chain(group.demand())),
            vips: Arc::new(vips),
            group: Arc::new(group),
        }
    }
}
