//! The plan of a host: its switch's tables, and its probes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use southd_protocol::goal::Goal;
use southd_protocol::health::{Check, Health};
use southd_protocol::resources::{Nic, Probe, Typed};
use southd_protocol::status::Finding;
use southd_protocol::{Kind, ResourceRef};
use southd_vswitch::{Tables, on_service_link};

use super::balancing::{Additions, Balancing, Setting};
use super::network::NetworkPlan;
use super::underlay::Underlay;
use super::{Facts, LocalNic, News, Ports, Summary, nic};

#[derive(Debug, PartialEq)]
pub struct HostPlan {
    node: ResourceRef,
    facts: Facts,
    underlay: Underlay,
    ports: Ports,
    nics: BTreeMap<ResourceRef, LocalNic>,
    balancing: Balancing,
    /// The virtual networks that have a NIC on this host.
    networks: BTreeMap<ResourceRef, NetworkPlan>,
}

impl HostPlan {
    pub fn new(node: &ResourceRef, goal: &Goal, facts: &Facts, health: &Health) -> Self {
        let mut plan = Self {
            node: node.clone(),
            facts: facts.clone(),
            underlay: Underlay::plan(node, goal, facts),
            ports: Ports::default(),
            nics: BTreeMap::new(),
            balancing: Balancing::default(),
            networks: BTreeMap::new(),
        };
        plan.replan(goal, health, BTreeSet::new(), None);
        plan
    }

    /// Follows the news, a change of the facts, or both.
    pub fn update(&mut self, goal: &Goal, news: &News, facts: &Facts, health: &Health) {
        if news.is_empty() && *facts == self.facts {
            return;
        }
        if news.is_about_nodes() || !facts.has_underlay_of(&self.facts) {
            let before = std::mem::replace(&mut self.underlay, Underlay::plan(&self.node, goal, facts));
            if before.peers != self.underlay.peers {
                self.networks.clear();
            }
        }
        self.facts = facts.clone();
        let mut dirty = BTreeSet::new();
        for change in &news.changed {
            let nics = change.versions().filter_map(|version| Nic::of(&version.resource));
            dirty.extend(nics.filter_map(Nic::network).chain([&change.reference]).cloned());
        }
        let has_new_manager = dirty.iter().any(|reference| reference.kind == Kind::LoadBalancerManager);
        self.replan(goal, health, dirty, news.offers(goal).filter(|_| !has_new_manager));
    }

    /// `dirty` names the networks and ACLs whose parts cannot be kept, and `offers` the load balancers', if not all.
    fn replan(
        &mut self,
        goal: &Goal,
        health: &Health,
        mut dirty: BTreeSet<ResourceRef>,
        mut offers: Option<BTreeSet<ResourceRef>>,
    ) {
        self.ports = Ports::plan(goal, &self.facts);
        let nics = nic::plan(&self.node, goal, &self.facts, self.mtu(), &self.ports);
        for (these, those) in [(&nics, &self.nics), (&self.nics, &nics)] {
            let differing = these.iter().filter(|(reference, nic)| those.get(reference) != Some(nic));
            dirty.extend(differing.filter_map(|(_, nic)| nic.network.clone()));
        }
        let [before, networks] = [&self.nics, &nics]
            .map(|nics| -> BTreeSet<_> { nics.values().filter_map(|nic| nic.network.clone()).collect() });
        self.nics = nics;

        let users = before.symmetric_difference(&networks).flat_map(|network| goal.referrers(network));
        if let Some(offers) = &mut offers {
            offers.extend(users.filter(|user| user.kind == Kind::LoadBalancers).cloned());
        }
        let setting = Setting {
            node: &self.node,
            goal,
            health,
            networks: &networks,
            has_controller: self.facts.has_controller,
        };
        let before = self.balancing.additions.clone();
        self.balancing.replan(&setting, offers);

        let (additions, none) = (&self.balancing.additions, Additions::default());
        self.networks.retain(|reference, part| {
            !dirty.contains(reference)
                && !part.acls.keys().any(|acl| dirty.contains(acl))
                && before.get(reference) == additions.get(reference)
        });
        for reference in networks {
            if !self.networks.contains_key(&reference) {
                let additions = additions.get(&reference).unwrap_or(&none);
                let part = NetworkPlan::plan(&reference, goal, &self.nics, &self.underlay.peers, additions);
                self.networks.extend(part.map(|part| (reference, part)));
            }
        }
    }

    /// What the switch should hold.
    pub fn tables(&self) -> Tables<ResourceRef> {
        let mut tables = Tables::new(Arc::clone(&self.underlay.host));
        (tables.nat, tables.groups) = (self.balancing.nat.clone(), self.balancing.groups());
        for part in self.networks.values() {
            tables.networks.insert(part.id, part.network.clone());
            tables.filters.extend(part.filters.clone());
            tables
                .hit_counters
                .extend(part.acls.iter().map(|(acl, counters)| (acl.fingerprint(&[]), counters.clone())));
        }
        tables
    }

    /// The load balancers and public addresses in force on this host.
    pub fn offers(&self) -> impl Iterator<Item = (&ResourceRef, &Summary)> {
        self.balancing.offers.iter().map(|(owner, part)| (owner, &part.summary))
    }

    /// The back ends that this host speaks for, each with its probe and the alias to send that to.
    pub fn checks(&self) -> impl Iterator<Item = (&Check, Option<(&Probe, IpAddr)>)> {
        self.balancing.offers.values().flat_map(|part| &part.checks).map(|(check, local)| {
            let alias = self
                .balancing
                .aliases
                .get(&local.at)
                .map(|alias| on_service_link(check.address.is_ipv6(), *alias));
            (check, local.probe.as_ref().zip(alias))
        })
    }

    pub fn has_probes(&self) -> bool {
        !self.balancing.aliases.is_empty()
    }

    /// What this host needs a route to. A VIP stands for the clients, who are behind the same routers.
    pub fn destinations(&self) -> impl Iterator<Item = IpAddr> {
        let vips = self.offers().flat_map(|(_, summary)| &summary.vips).filter(|vip| !vip.is_internal);
        self.tunnels().map(|(_, host)| host).chain(vips.map(|vip| vip.address))
    }

    /// The interfaces that get the switch's programs.
    pub fn ports(&self) -> &BTreeSet<u32> {
        &self.ports.managed
    }

    /// The NICs that are on this host, or have a port here.
    pub fn nics(&self) -> &BTreeMap<ResourceRef, LocalNic> {
        &self.nics
    }

    /// The networks in force on this host, with what is amiss in each.
    pub fn networks(&self) -> impl Iterator<Item = (&ResourceRef, &[Finding])> {
        self.networks.iter().map(|(reference, part)| (reference, part.findings.as_slice()))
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

    /// The ACLs in force on this host, with their hit counters in the order of `hit_counter_names`.
    pub fn acls(&self) -> BTreeMap<&ResourceRef, &[u64]> {
        self.networks
            .values()
            .flat_map(|part| &part.acls)
            .map(|(acl, counters)| (acl, counters.1.as_slice()))
            .collect()
    }

    /// What keeps this host from reaching the others.
    pub fn underlay_findings(&self) -> &[Finding] {
        &self.underlay.findings
    }

    /// What is amiss with ports that are no NIC's.
    pub fn port_findings(&self) -> &[Finding] {
        &self.ports.findings
    }
}
