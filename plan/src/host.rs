//! The plan of a host: its switch's tables, its queues, and the services that it runs for its guests.

mod demand;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use itertools::EitherOrBoth::Both;
use itertools::Itertools;
use southd_protocol::goal::Goal;
use southd_protocol::health::{Check, Health};
use southd_protocol::resources::{DnsServer, Nic, Probe, Typed, VirtualGateway};
use southd_protocol::status::Finding;
use southd_protocol::{Id, Kind, ResourceRef};
use southd_tables::dns::Directory;
use southd_tables::kernel::Route;
use southd_tables::switch::{ALIASES, Tables, on_service_link};

use crate::balancing::{Additions, Balancing, Setting};
use crate::encryption::{Encryption, Seals};
use crate::mirror::Mirrors;
use crate::network::{self, NetworkPlan};
use crate::nic::Nics;
use crate::qos::Qos;
use crate::underlay::Underlay;
use crate::{Facts, LocalNic, News, Ports, Summary, nic, numbers, sites};

#[derive(Debug, PartialEq)]
pub struct HostPlan {
    node: ResourceRef,
    facts: Facts,
    underlay: Underlay,
    ports: Ports,
    /// Each NIC as it would be alone, and then with what mirrors, queues and services give it.
    drafts: Nics,
    nics: Nics,
    mirrors: Mirrors,
    qos: Qos,
    directory: Option<Arc<Directory>>,
    balancing: Balancing,
    /// The networks that have a NIC on this host and their peers, and the part of each.
    carried: BTreeSet<ResourceRef>,
    networks: BTreeMap<ResourceRef, NetworkPlan>,
    seals: Seals,
    encryption: Encryption,
}

/// The NICs that only one has, or of which each has a version of its own.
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
            seals: Seals::default(),
            encryption: Encryption::default(),
        };
        plan.redraft_all(goal);
        plan.replan(goal, health, BTreeSet::new(), None, true);
        plan
    }

    /// Follows the news, a change of the facts, or both. Says whether there was any.
    pub fn update(&mut self, goal: &Goal, news: &News, facts: &Facts, health: &Health) -> bool {
        if news.is_empty() && *facts == self.facts {
            return false;
        }
        let has_new_underlay = news.is_about_nodes() || !facts.has_underlay_of(&self.facts);
        let is_narrow =
            news.is_narrow() && !has_new_underlay && facts.tenant_ports == self.facts.tenant_ports;
        if has_new_underlay {
            let before = std::mem::replace(&mut self.underlay, Underlay::plan(&self.node, goal, facts));
            if before.peers != self.underlay.peers {
                self.networks.clear();
            }
            // A finding may say why a server is no peer.
            self.networks.retain(|_, part| part.findings.is_empty());
        }
        let (holes, before) = (&facts.black_holes, &self.facts.black_holes);
        let new_holes = holes.keys().chain(before.keys()).filter(|it| holes.get(*it) != before.get(*it));
        let mut dirty: BTreeSet<_> = new_holes.cloned().collect();
        self.facts = facts.clone();
        let mut touched = self.ports.update(goal, facts, &news.changed);
        let may_carry_others = if is_narrow {
            touched.extend(news.changed.iter().map(|change| change.reference.clone()));
            self.redraft(goal, touched)
        } else {
            self.redraft_all(goal);
            true
        };
        for change in &news.changed {
            let nics = change.versions().filter_map(|version| Nic::of(&version.resource));
            dirty.extend(nics.filter_map(Nic::network).chain([&change.reference]).cloned());
            let tenants = change.versions().filter_map(|version| VirtualGateway::of(&version.resource));
            dirty.extend(tenants.map(|tenant| tenant.network.clone()));
        }
        if dirty
            .iter()
            .any(|reference| matches!(reference.kind, Kind::IDnsServer | Kind::VirtualNetworkManager))
        {
            self.networks.clear();
        }
        let has_new_manager = dirty.iter().any(|reference| reference.kind == Kind::LoadBalancerManager);
        self.replan(goal, health, dirty, news.offers(goal).filter(|_| !has_new_manager), may_carry_others);
        true
    }

    fn redraft_all(&mut self, goal: &Goal) {
        self.drafts.clear();
        self.redraft(goal, goal.referrers(&self.node).chain(self.ports.nics()).cloned().collect());
    }

    /// Says whether a network may have gained its first NIC, or lost its last.
    fn redraft(&mut self, goal: &Goal, nics: BTreeSet<ResourceRef>) -> bool {
        let mut has_moved = false;
        for reference in nics {
            let old = self.drafts.remove(&reference);
            let new = nic::plan(&reference, &self.node, goal, &self.facts, &self.underlay.host, &self.ports);
            has_moved |= match (
                old.and_then(|it| it.network.clone()),
                new.as_ref().and_then(|it| it.1.network.as_ref()),
            ) {
                (None, Some(network)) => !self.networks.get(network).is_some_and(|part| part.has_locals),
                (before, after) => before.as_ref() != after,
            };
            self.drafts.extend(new);
        }
        has_moved
    }

    /// `dirty` names the resources whose users' parts cannot be kept, and `offers` the load balancers', if not all.
    fn replan(
        &mut self,
        goal: &Goal,
        health: &Health,
        mut dirty: BTreeSet<ResourceRef>,
        mut offers: Option<BTreeSet<ResourceRef>>,
        may_carry_others: bool,
    ) {
        let (mut nics, mut replaced) = (std::mem::take(&mut self.nics), BTreeMap::new());
        for reference in unshared(&self.drafts, &nics) {
            let old = nics.remove(&reference);
            nics.extend(self.drafts.get(&reference).map(|draft| (reference.clone(), draft.clone())));
            replaced.insert(reference, old);
        }
        self.mirrors = Mirrors::plan(goal, &self.underlay, &mut nics);
        self.qos = Qos::plan(goal, &self.facts, &self.underlay.host, &mut nics);
        nics.extend(sites::ports(&self.node, goal, &self.facts));
        if may_carry_others {
            let own: BTreeSet<_> = nics.values().filter_map(|nic| nic.network.as_ref()).collect();
            let peers = own.iter().flat_map(|network| goal.peers(network)).map(|peer| peer.reference);
            let networks: BTreeSet<_> = peers.chain(own.iter().copied()).cloned().collect();
            let users =
                self.carried.symmetric_difference(&networks).flat_map(|network| goal.referrers(network));
            if let Some(offers) = &mut offers {
                offers.extend(users.filter(|user| user.kind == Kind::LoadBalancers).cloned());
            }
            let before = std::mem::replace(&mut self.seals, Seals::plan(goal, &networks));
            self.networks.retain(|it, _| networks.contains(it) && before.of(it) == self.seals.of(it));
            self.carried = networks;
        }
        let setting = Setting {
            node: &self.node,
            goal,
            health,
            networks: &self.carried,
            has_controller: self.facts.has_controller,
        };
        let before = self.balancing.additions.clone();
        self.balancing.replan(&setting, offers);
        self.give_aliases(goal, &mut nics);
        for reference in unshared(&self.drafts, &nics) {
            replaced.entry(reference).or_insert_with_key(|reference| self.drafts.get(reference).cloned());
        }
        for (old, new) in replaced.iter().map(|(reference, old)| (old.as_ref(), nics.get(reference))) {
            dirty.extend(
                old.into_iter().chain(new).filter(|_| old != new).filter_map(|nic| nic.network.clone()),
            );
        }
        self.nics = nics;

        let (additions, none) = (&self.balancing.additions, Additions::default());
        self.networks.retain(|reference, part| {
            let mut inputs = part.inputs.iter().chain(part.filters.acls.keys()).chain([reference]);
            !inputs.any(|input| dirty.contains(input)) && before.get(reference) == additions.get(reference)
        });
        for reference in &self.carried {
            if !self.networks.contains_key(reference) {
                let setting = network::Setting {
                    goal,
                    local: &self.nics,
                    hosts: &self.underlay.peers,
                    additions: additions.get(reference).unwrap_or(&none),
                    seals: &self.seals,
                    black_holes: &self.facts.black_holes,
                };
                self.networks
                    .extend(NetworkPlan::plan(reference, &setting).map(|part| (reference.clone(), part)));
            }
        }
        self.encryption = Encryption::plan(goal, &self.underlay.host, &self.seals, &self.networks);
        self.directory = goal.single().map(|server| Arc::new(self.directory_for(server)));
    }

    /// The addresses that are probed, or that may ask DNS, each get a host number on the service link.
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
        for ((nic, address), alias) in numbers::spread(wanted, ALIASES) {
            by_id.entry(nic).and_modify(|nic| _ = Arc::make_mut(nic).aliases.insert(address, alias));
        }
    }

    fn directory_for(&self, server: &DnsServer) -> Directory {
        let mut directory = Directory { upstreams: server.upstreams.clone(), ..Directory::default() };
        for nic in self.nics.values() {
            let Some(zone) = nic.network.as_ref().and_then(|it| self.networks.get(it)?.zone.as_ref()) else {
                continue;
            };
            let sources =
                nic.aliases.iter().map(|(address, alias)| on_service_link(address.is_ipv6(), *alias));
            directory.clients.extend(sources.map(|source| (source, (nic.id, zone.clone()))));
        }
        directory
    }

    /// What the switch should hold.
    pub fn tables(&self) -> Tables<ResourceRef> {
        let mut tables = Tables::new(Arc::clone(&self.underlay.host));
        (tables.nat, tables.groups) = (self.balancing.nat.clone(), self.balancing.groups());
        tables.mirrors = self.mirrors.tables.clone();
        let parts = || self.networks.values();
        tables.networks = parts().map(|part| (part.id, part.network.clone())).collect();
        let filters = parts().flat_map(|part| &part.filters.tables);
        tables.filters =
            self.mirrors.filters.iter().chain(filters).map(|(id, it)| (*id, it.clone())).collect();
        // The last counter is a default's, which every ACL has, and no other shares.
        let acls = parts().flat_map(|part| part.filters.acls.values());
        tables.hit_counters = acls.filter_map(|it| Some((*it.1.last()?, it.clone()))).collect();
        for (vlan, port) in self.bridged() {
            Arc::make_mut(tables.vlans.entry(vlan).or_default()).insert(port);
        }
        tables
    }

    /// The open ports on logical networks, each after its VLAN.
    pub fn bridged(&self) -> impl Iterator<Item = (u16, u32)> {
        self.nics.values().filter_map(|nic| nic.vlan.zip(nic.open_port()))
    }

    /// The provider address that each other node is reached at.
    pub fn peers(&self) -> &BTreeMap<ResourceRef, IpAddr> {
        &self.underlay.peers
    }

    pub fn sources(&self) -> Vec<IpAddr> {
        self.underlay.sources()
    }

    pub fn uses_nvgre(&self) -> bool {
        self.underlay.host.uses_nvgre
    }

    pub fn encryption(&self) -> &Encryption {
        &self.encryption
    }

    pub fn qos(&self) -> &Qos {
        &self.qos
    }

    pub fn provider_routes(&self) -> &BTreeSet<Route> {
        &self.underlay.routes
    }

    pub fn audit_directory(&self) -> Option<&str> {
        self.underlay.audit_directory.as_deref()
    }

    /// What DNS should know, if it has any client.
    pub fn directory(&self) -> Option<&Arc<Directory>> {
        self.directory.as_ref().filter(|directory| !directory.clients.is_empty())
    }

    /// The subnets that have a local NIC, each after its meter's key.
    pub fn meters(&self) -> impl Iterator<Item = (u64, &ResourceRef, &Id)> {
        self.networks
            .iter()
            .flat_map(|(network, part)| part.meters.iter().map(move |(key, subnet)| (*key, network, subnet)))
    }

    /// The load balancers and public addresses in force on this host.
    pub fn offers(&self) -> impl Iterator<Item = (&ResourceRef, &Summary)> {
        self.balancing.offers.iter().map(|(owner, part)| (owner, &part.summary))
    }

    /// The back ends that this host speaks for, each with its probe and the alias to send that to.
    pub fn checks(&self) -> impl Iterator<Item = (&Check, Option<(&Probe, IpAddr)>)> {
        self.balancing.offers.values().flat_map(|part| &part.checks).map(|(check, local)| {
            let alias = self.nics.get(&check.nic).and_then(|nic| nic.aliases.get(&check.address));
            let alias = alias.map(|alias| on_service_link(check.address.is_ipv6(), *alias));
            (check, local.probe.as_ref().zip(alias))
        })
    }

    /// Whether it has probes to run, or DNS to serve.
    pub fn needs_service_link(&self) -> bool {
        self.nics.values().any(|nic| !nic.aliases.is_empty())
    }

    /// What this host needs a route to. A VIP stands for the clients, who are behind the same routers.
    pub fn destinations(&self) -> impl Iterator<Item = IpAddr> {
        let vips = self.offers().flat_map(|(_, summary)| &summary.vips).filter(|vip| !vip.is_internal);
        self.tunnels().map(|(_, host)| host).chain(vips.map(|vip| vip.address))
    }

    /// The interfaces that get the switch's programs.
    pub fn ports(&self) -> BTreeSet<u32> {
        self.ports.managed()
    }

    /// The NICs that are on this host, or have a port here.
    pub fn nics(&self) -> &BTreeMap<ResourceRef, Arc<LocalNic>> {
        &self.nics
    }

    /// The networks of this host's NICs, with what is amiss in each.
    pub fn networks(&self) -> impl Iterator<Item = (&ResourceRef, &[Finding])> {
        self.networks
            .iter()
            .filter(|(_, part)| part.has_locals)
            .map(|(reference, part)| (reference, part.findings.as_slice()))
    }

    /// Each local NIC's `LocalNic::id`, with its network's number.
    pub fn tenants(&self) -> impl Iterator<Item = (u64, u64)> {
        self.networks.values().flat_map(|part| part.network.locals().map(|local| (local.id, part.id)))
    }

    /// The provider addresses that each network tunnels to.
    pub fn tunnels(&self) -> impl Iterator<Item = (&ResourceRef, IpAddr)> {
        self.networks
            .iter()
            .flat_map(|(reference, part)| part.hosts.iter().map(move |host| (reference, *host)))
    }

    /// The largest IP packet that a tenant may send.
    pub fn mtu(&self) -> u32 {
        self.underlay.host.mtu
    }

    /// The same for one local NIC, whose network may need room for IPsec.
    pub fn mtu_of(&self, nic: &ResourceRef) -> u32 {
        let network = self.nics.get(nic).and_then(|nic| nic.network.as_ref());
        self.underlay.host.tenant_mtu(network.is_some_and(|network| self.seals.of(network).is_some()))
    }

    /// The ACLs in force on this host, with their hit counters in the order of `hit_counter_names`.
    pub fn acls(&self) -> BTreeMap<&ResourceRef, &[u64]> {
        self.networks
            .values()
            .flat_map(|part| &part.filters.acls)
            .map(|(acl, counters)| (acl, counters.1.as_slice()))
            .collect()
    }

    /// What keeps this host from reaching the others.
    pub fn underlay_findings(&self) -> &[Finding] {
        &self.underlay.findings
    }

    /// What is amiss with ports that are no NIC's.
    pub fn port_findings(&self) -> Vec<Finding> {
        self.ports.findings()
    }
}
