//! Makes a host's plan and keeps it up to date. A change marks parts as stale, and only those are planned again.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use itertools::EitherOrBoth::Both;
use itertools::Itertools;
use southd_protocol::dependencies::{Dirty, Scope};
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::health::Health;
use southd_protocol::resources::{DnsServer, Nic, Typed};
use southd_protocol::{Kind, ResourceRef};
use southd_tables::dns::Directory;
use southd_tables::switch::{ALIASES, on_service_link};

use super::plan::HostPlan;
use crate::balancing::{Additions, Balancing, BalancingInputs};
use crate::encryption::{Encryption, IpsecMarks};
use crate::host_network::{HostNetwork, NicChanges};
use crate::host_snat::HostSnat;
use crate::mirror::Mirrors;
use crate::network_inputs::NetworkInputs;
use crate::nic::{self, Nics};
use crate::qos::Qos;
use crate::replanned::Replanned;
use crate::underlay::Underlay;
use crate::{Facts, News, Ports, numbers, sites};

/// The parts of a host's plan that must be made again.
#[derive(Default)]
struct Stale<'a> {
    /// Networks, with their routes and their local NICs.
    networks: BTreeSet<ResourceRef>,
    /// Single NICs, by their networks.
    nics: BTreeMap<ResourceRef, NicChanges<'a>>,
    /// Load balancers and public addresses. `None` stands for all.
    lb_services: Option<BTreeSet<ResourceRef>>,
    /// Whether the set of networks on this host, or their IPsec marks, may have changed.
    may_carry_others: bool,
}

impl Stale<'_> {
    /// Marks a NIC that has become local or remote, or whose host has another address.
    fn add_nic(&mut self, network: &ResourceRef, nic: &ResourceRef) {
        self.nics.entry(network.clone()).or_default().nics.insert(nic.clone());
    }
}

/// The NICs that are in only one of the maps, or whose two values are not the same allocation.
fn unshared(one: &Nics, other: &Nics) -> Vec<ResourceRef> {
    let pairs = one.iter().merge_join_by(other, |one, other| one.0.cmp(other.0));
    let pairs = pairs.filter(|pair| !matches!(pair, Both(one, other) if Arc::ptr_eq(one.1, other.1)));
    pairs.map(|pair| pair.into_left().0.clone()).collect()
}

impl HostPlan {
    pub fn new(node: &ResourceRef, goal: &Goal, facts: &Facts, health: &Health) -> Self {
        let mut plan = Self {
            node: node.clone(),
            facts: facts.clone(),
            underlay: Underlay::plan(node, goal, facts),
            ports: Ports::plan(goal, facts),
            drafts: BTreeMap::new(),
            nics: BTreeMap::new(),
            mirrors: Mirrors::default(),
            qos: Qos::default(),
            directory: None,
            carried: BTreeSet::new(),
            balancing: Balancing::default(),
            networks: BTreeMap::new(),
            ipsec_marks: IpsecMarks::default(),
            encryption: Encryption::default(),
            replanned: Replanned::default(),
        };
        let mut stale = Stale { may_carry_others: true, ..Stale::default() };
        plan.replan_nics(goal, goal.referrers(node).chain(plan.ports.nics()).cloned().collect(), &mut stale);
        plan.replan(goal, health, stale);
        plan
    }

    /// Applies changes of the goal, of health and of the facts. Returns whether there were any.
    pub fn update(&mut self, goal: &Goal, news: &News, facts: &Facts, health: &Health) -> bool {
        if news.is_empty() && *facts == self.facts {
            return false;
        }
        let drafted: Vec<_> = self.drafts.keys().cloned().collect();
        let dirty = Dirty::of(goal, &news.changed, drafted.iter());
        let mut stale = Stale { lb_services: news.lb_services(goal, &dirty), ..Stale::default() };
        let mut nics = self.ports.update(goal, facts, &news.changed);
        nics.extend(dirty.of_kind(Scope::LocalNic, Kind::NetworkInterfaces).cloned());

        // An ACL's state says whether the security tags that it names exist.
        self.replanned.0.extend(dirty.of_kind(Scope::Acl, Kind::AccessControlLists).cloned());
        let has_new_underlay = dirty.has(Scope::Host, &self.node) || !facts.has_underlay_of(&self.facts);
        let has_new_mtu = has_new_underlay && self.replan_underlay(goal, facts, &mut stale);
        if has_new_mtu
            || facts.wiring.filtering_bridge != self.facts.wiring.filtering_bridge
            || dirty.is_all(Scope::LocalNic)
        {
            nics.extend(drafted.iter().cloned());
        }
        stale.networks.extend(news.health.iter().filter(|it| self.networks.contains_key(it)).cloned());
        let has_new_holes = facts.black_holes != self.facts.black_holes;
        let networks =
            self.carried.iter().filter(|network| has_new_holes || dirty.has(Scope::Network, network));
        stale.networks.extend(networks.cloned());
        stale.may_carry_others = dirty.is_all(Scope::Network)
            || dirty.of_kind(Scope::Network, Kind::VirtualNetworks).next().is_some()
            || news.changed.iter().any(|change| change.reference.kind == Kind::Gateways);
        self.facts = facts.clone();

        self.mark_changed_nics(&news.changed, &mut stale);
        self.mark_changed_next_hops(goal, news, &mut stale);
        // Whether a NIC may use a virtual MAC depends on the other NICs of its network.
        let affected = stale.networks.iter().flat_map(|network| goal.sharing_nics(network));
        nics.extend(affected.map(|(nic, _)| nic).filter(|nic| self.drafts.contains_key(nic)).cloned());
        self.replan_nics(goal, nics, &mut stale);
        self.replan(goal, health, stale);
        true
    }

    /// Marks what is on the nodes whose address has changed. Returns whether the MTU has changed.
    fn replan_underlay(&mut self, goal: &Goal, facts: &Facts, stale: &mut Stale<'_>) -> bool {
        let before = std::mem::replace(&mut self.underlay, Underlay::plan(&self.node, goal, facts));
        let pairs = before.peers.iter().merge_join_by(&self.underlay.peers, Ord::cmp);
        for (node, _) in pairs.filter(|pair| !matches!(pair, Both(..))).map(|pair| pair.into_left()) {
            for (reference, nic) in goal.nics_of(node) {
                nic.network().into_iter().for_each(|network| stale.add_nic(network, reference));
                stale.networks.extend(nic.network().filter(|_| nic.has_address_pairs()).cloned());
            }
            stale.networks.extend(goal.tenants_of(node).map(|(_, tenant)| tenant.network.clone()));
        }
        // A finding may say why a server is no peer.
        for (reference, part) in self.networks.iter_mut().filter(|(_, part)| !part.findings.is_empty()) {
            part.summarize(goal);
            self.replanned.0.insert(reference.clone());
        }
        let mtus = |underlay: &Underlay| (underlay.host.mtu, underlay.host.uplink_mtu);
        mtus(&before) != mtus(&self.underlay)
    }

    /// Marks each changed NIC in the networks that it was or is in, and the networks whose routes lead to it.
    fn mark_changed_nics<'a>(&self, changed: &'a [Changed], stale: &mut Stale<'a>) {
        let routed: Vec<_> =
            self.networks.iter().filter(|(_, part)| !part.plan.next_hops.is_empty()).collect();
        for version in changed.iter().flat_map(Changed::versions) {
            let Some(nic) = Nic::of(&version.resource) else { continue };
            let Some(network) = nic.network().filter(|network| self.networks.contains_key(network)) else {
                continue;
            };
            let changes = stale.nics.entry(network.clone()).or_default();
            changes.nics.insert(version.reference.clone());
            changes.versions.push(version);
            if self.networks[network].plan.watched.is_affected_by(nic) {
                let users =
                    routed.iter().filter(|(_, part)| part.plan.next_hops.iter().any(|hop| hop.0 == *network));
                stale.networks.extend(users.map(|(reference, _)| *reference).chain([network]).cloned());
            }
            for hop in nic.ip_configurations.iter().filter_map(|ip| Some((network.clone(), ip.address?))) {
                let users = routed.iter().filter(|(_, part)| part.plan.next_hops.contains(&hop));
                stale.networks.extend(users.map(|(reference, _)| (*reference).clone()));
            }
        }
    }

    /// Marks the networks whose routes lead to a VIP that is stale or gone, or to appliances whose health has changed.
    fn mark_changed_next_hops(&self, goal: &Goal, news: &News, stale: &mut Stale<'_>) {
        let has_changed_balancer =
            news.changed.iter().any(|change| change.reference.kind == Kind::LoadBalancers);
        let is_stale_vip =
            |(network, address): &(ResourceRef, IpAddr)| match goal.holder_of(network, *address) {
                Some(owner) => {
                    owner.kind == Kind::LoadBalancers
                        && stale.lb_services.as_ref().is_none_or(|it| it.contains(owner))
                }
                None => has_changed_balancer,
            };
        let has_stale_services = stale.lb_services.as_ref().is_none_or(|owners| !owners.is_empty());
        let affected = self.networks.iter().filter(|(_, HostNetwork { plan, .. })| {
            !plan.health_sources.is_disjoint(&news.health)
                || (has_stale_services && plan.next_hops.iter().any(is_stale_vip))
        });
        stale.networks.extend(affected.map(|(reference, _)| reference.clone()));
    }

    /// Makes the drafts of these NICs again. A NIC that is not on this host gets none.
    fn replan_nics(&mut self, goal: &Goal, nics: BTreeSet<ResourceRef>, stale: &mut Stale<'_>) {
        for reference in nics {
            let was_drafted = self.drafts.contains_key(&reference);
            let old = self.drafts.remove(&reference).and_then(|old| old.network.clone());
            let new = nic::plan(&reference, &self.node, goal, &self.facts, &self.underlay.host, &self.ports);
            let network = new.as_ref().and_then(|(_, new)| new.network.as_ref());
            // A network may have gained its first NIC, or lost its last.
            stale.may_carry_others |= match (&old, network) {
                (None, Some(network)) => !self.networks.get(network).is_some_and(|part| part.plan.has_locals),
                (before, after) => before.as_ref() != after,
            };
            for network in old.iter().chain(network) {
                stale.networks.insert(network.clone());
                stale.add_nic(network, &reference);
            }
            self.replanned.0.extend((was_drafted || new.is_some()).then_some(reference));
            self.drafts.extend(new);
        }
    }

    /// Makes again everything that follows from the drafts.
    fn replan(&mut self, goal: &Goal, health: &Health, mut stale: Stale<'_>) {
        // `replaced` has what each NIC was at the last step, for all that may be something else now.
        let (mut nics, mut replaced) = (std::mem::take(&mut self.nics), BTreeMap::new());
        for reference in unshared(&self.drafts, &nics) {
            let old = nics.remove(&reference);
            nics.extend(self.drafts.get(&reference).map(|draft| (reference.clone(), draft.clone())));
            replaced.insert(reference, old);
        }
        self.mirrors = Mirrors::plan(goal, &self.underlay, &mut nics);
        self.qos = Qos::plan(goal, &self.facts, &self.underlay.host, &mut nics);
        nics.extend(sites::ports(&self.node, goal, &self.facts));
        if stale.may_carry_others {
            self.find_carried(goal, &nics, &mut stale);
        }
        let inputs = BalancingInputs {
            node: &self.node,
            goal,
            health,
            networks: &self.carried,
            has_controller: self.facts.has_controller,
        };
        let host_snat = HostSnat::plan(goal, &self.facts, &self.underlay.sources(), &self.carried, &mut nics);
        let has_new_services = stale.lb_services.as_ref().is_none_or(|owners| !owners.is_empty());
        if has_new_services || !self.balancing.has_direct(goal, &host_snat) {
            let before = self.balancing.additions.clone();
            self.balancing.set_direct(goal, host_snat);
            self.balancing.replan(&inputs, stale.lb_services.take(), &mut self.replanned);
            let differs =
                |network: &&ResourceRef| before.get(*network) != self.balancing.additions.get(*network);
            stale.networks.extend(self.carried.iter().filter(differs).cloned());
        }
        self.give_aliases(goal, &mut nics);
        for reference in unshared(&self.drafts, &nics) {
            replaced.entry(reference).or_insert_with_key(|reference| self.drafts.get(reference).cloned());
        }
        for (reference, old) in
            replaced.into_iter().filter(|(reference, old)| old.as_ref() != nics.get(reference))
        {
            stale
                .networks
                .extend(old.iter().chain(nics.get(&reference)).filter_map(|nic| nic.network.clone()));
            self.replanned.0.insert(reference);
        }
        self.nics = nics;

        self.replan_networks(goal, health, &stale);
        let locations = self.networks.iter().map(|(reference, part)| (reference, &part.locations)).collect();
        self.encryption = Encryption::plan(goal, &self.underlay.host, &self.ipsec_marks, &locations);
        self.directory = goal.single().map(|server| Arc::new(self.directory_for(server)));
    }

    /// Finds the networks of the local NICs and their peers, and the IPsec marks of those.
    fn find_carried(&mut self, goal: &Goal, nics: &Nics, stale: &mut Stale<'_>) {
        let own: BTreeSet<_> = nics.values().filter_map(|nic| nic.network.as_ref()).collect();
        let peers = own.iter().flat_map(|network| goal.peers(network)).map(|peer| peer.reference);
        let networks: BTreeSet<_> = peers.chain(own.iter().copied()).cloned().collect();
        for network in self.carried.symmetric_difference(&networks) {
            stale.networks.insert(network.clone());
            if let Some(owners) = &mut stale.lb_services {
                owners.extend(goal.referrers_of_kind(network, Kind::LoadBalancers).cloned());
            }
        }
        let before = std::mem::replace(&mut self.ipsec_marks, IpsecMarks::plan(goal, &networks));
        stale.networks.extend(networks.iter().filter(|it| before.of(it) != self.ipsec_marks.of(it)).cloned());
        self.carried = networks;
    }

    fn replan_networks(&mut self, goal: &Goal, health: &Health, stale: &Stale<'_>) {
        let none = Additions::default();
        let inputs = |reference| NetworkInputs {
            node: &self.node,
            goal,
            local: &self.nics,
            hosts: &self.underlay.peers,
            additions: self.balancing.additions.get(reference).unwrap_or(&none),
            health,
            ipsec_marks: &self.ipsec_marks,
            black_holes: &self.facts.black_holes,
            has_controller: self.facts.has_controller,
        };
        for (reference, changes) in &stale.nics {
            if self.networks.get_mut(reference).is_some_and(|part| part.update(changes, &inputs(reference))) {
                self.replanned.0.insert(reference.clone());
            }
        }
        let acls = |part: &Option<HostNetwork>| -> BTreeSet<_> {
            part.iter().flat_map(|part| part.plan.filters.acls.keys().cloned()).collect()
        };
        for reference in &stale.networks {
            let old = self.networks.remove(reference);
            let old_acls = acls(&old);
            let new = self.carried.get(reference).and_then(|it| HostNetwork::new(it, &inputs(it), old));
            self.replanned.0.extend(old_acls.symmetric_difference(&acls(&new)).chain([reference]).cloned());
            self.networks.extend(self.carried.get(reference).cloned().zip(new));
        }
    }

    /// The resources whose part of the plan has been made again, or has gone, since the last call.
    pub fn take_replanned(&mut self) -> BTreeSet<ResourceRef> {
        std::mem::take(&mut self.replanned.0)
    }

    /// Gives an alias on the service link to each address that gets health checks or may ask DNS.
    fn give_aliases(&self, goal: &Goal, nics: &mut Nics) {
        let mut wanted = self.balancing.probed.clone();
        if goal.single::<DnsServer>().is_some() {
            for (reference, local) in
                nics.iter().filter(|(_, nic)| nic.network.is_some() && nic.vlan.is_none())
            {
                let configurations =
                    goal.get::<Nic>(reference).into_iter().flat_map(|nic| &nic.ip_configurations);
                wanted.extend(configurations.filter_map(|ip| Some((local.id, ip.address?))));
            }
        }
        if wanted.is_empty() {
            return;
        }
        let mut by_id: BTreeMap<_, _> = nics.values_mut().map(|nic| (nic.id, nic)).collect();
        for ((nic, address), alias) in numbers::assign(wanted, ALIASES) {
            by_id.entry(nic).and_modify(|nic| _ = Arc::make_mut(nic).aliases.insert(address, alias));
        }
    }

    fn directory_for(&self, server: &DnsServer) -> Directory {
        let mut directory = Directory { upstreams: server.upstreams.clone(), ..Directory::default() };
        for nic in self.nics.values() {
            let Some(zone) = nic.network.as_ref().and_then(|it| self.networks.get(it)?.zone()) else {
                continue;
            };
            let sources =
                nic.aliases.iter().map(|(address, alias)| on_service_link(address.is_ipv6(), *alias));
            directory.clients.extend(sources.map(|source| (source, (nic.id, zone.clone()))));
        }
        directory
    }
}
