//! The plan: a pure function from the goal and this machine's facts to the targets' tables.
//!
//! This is where resources are understood. A `Plan` keeps each network's part, and makes again only
//! those that a change touches; the result is always that of planning from nothing.

mod acl;
mod facts;
mod network;
mod nic;
mod ports;
mod underlay;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use southd_protocol::goal::{Changed, Goal};
use southd_protocol::resources::{Nic, Typed};
use southd_protocol::status::Finding;
use southd_protocol::{Kind, ResourceRef};
use southd_vswitch::Tables;

pub use self::acl::hit_counter_names;
pub use self::facts::{Facts, PORT_ALIAS, PortFacts, Uplink};
use self::network::NetworkPlan;
pub use self::nic::LocalNic;
pub use self::ports::Ports;
use self::underlay::Underlay;

#[derive(Debug, PartialEq)]
pub struct Plan {
    node: ResourceRef,
    facts: Facts,
    underlay: Underlay,
    ports: Ports,
    nics: BTreeMap<ResourceRef, LocalNic>,
    /// The virtual networks that have a NIC on this host.
    networks: BTreeMap<ResourceRef, NetworkPlan>,
}

impl Plan {
    pub fn new(node: &ResourceRef, goal: &Goal, facts: &Facts) -> Self {
        let mut plan = Self {
            node: node.clone(),
            facts: facts.clone(),
            underlay: Underlay::plan(node, goal, facts),
            ports: Ports::default(),
            nics: BTreeMap::new(),
            networks: BTreeMap::new(),
        };
        plan.replan(goal, BTreeSet::new());
        plan
    }

    /// Follows a change of the goal, of the facts, or of both.
    pub fn update(&mut self, goal: &Goal, changed: &[Changed], facts: &Facts) {
        if changed.is_empty() && *facts == self.facts {
            return;
        }
        let about_nodes =
            |change: &Changed| matches!(change.reference.kind, Kind::Servers | Kind::LogicalNetworks);
        if changed.iter().any(about_nodes) || !facts.has_underlay_of(&self.facts) {
            let before = std::mem::replace(&mut self.underlay, Underlay::plan(&self.node, goal, facts));
            if before.peers != self.underlay.peers {
                self.networks.clear();
            }
        }
        self.facts = facts.clone();
        let mut dirty = BTreeSet::new();
        for change in changed {
            let nics = change.versions().filter_map(|version| Nic::of(&version.resource));
            dirty.extend(nics.filter_map(Nic::network).chain([&change.reference]).cloned());
        }
        self.replan(goal, dirty);
    }

    /// `dirty` names the networks and ACLs whose parts cannot be kept.
    fn replan(&mut self, goal: &Goal, mut dirty: BTreeSet<ResourceRef>) {
        self.ports = Ports::plan(goal, &self.facts);
        let nics = nic::plan(&self.node, goal, &self.facts, self.mtu(), &self.ports);
        for (these, those) in [(&nics, &self.nics), (&self.nics, &nics)] {
            let differing = these.iter().filter(|(reference, nic)| those.get(reference) != Some(nic));
            dirty.extend(differing.filter_map(|(_, nic)| nic.network.clone()));
        }
        self.nics = nics;
        self.networks.retain(|reference, part| {
            !dirty.contains(reference) && !part.acls.keys().any(|acl| dirty.contains(acl))
        });
        for reference in self.nics.values().filter_map(|nic| nic.network.as_ref()) {
            if !self.networks.contains_key(reference) {
                let part = NetworkPlan::plan(reference, goal, &self.nics, &self.underlay.peers);
                self.networks.extend(part.map(|part| (reference.clone(), part)));
            }
        }
    }

    /// What the switch should hold.
    pub fn tables(&self) -> Tables<ResourceRef> {
        let mut tables = Tables::new(Arc::clone(&self.underlay.host));
        for part in self.networks.values() {
            tables.networks.insert(part.id, part.network.clone());
            tables.filters.extend(part.filters.clone());
            tables
                .hit_counters
                .extend(part.acls.iter().map(|(acl, counters)| (acl.fingerprint(&[]), counters.clone())));
        }
        tables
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
