//! The plan of one network on this host. A host plans a network if it has a NIC in it, or in a network peered with it.
//!
//! The network's plan has four parts that change separately: the network with its local NICs, its remote NICs, its
//! security tags and its DNS zone.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use southd_protocol::goal::Goal;
use southd_protocol::resources::{Nic, VirtualNetwork};
use southd_protocol::status::Finding;
use southd_protocol::{Document, ResourceRef};
use southd_tables::dns::Zone;
use southd_tables::switch::{RemoteMembers, TagMembers};

use crate::dns::ZonePlan;
use crate::encryption::MemberLocations;
use crate::entries::Entries;
use crate::network::NetworkPlan;
use crate::network_inputs::NetworkInputs;
use crate::remote_nics::RemoteNics;
use crate::tags::TagPlan;

/// The NICs of one network that must be planned again.
#[derive(Default)]
pub(crate) struct NicChanges<'a> {
    pub nics: BTreeSet<ResourceRef>,
    /// The old and new versions of the NICs that changed in the goal, where those were or are in this network.
    pub versions: Vec<&'a Document>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct HostNetwork {
    pub plan: NetworkPlan,
    remote: RemoteNics,
    tags: TagPlan,
    names: Option<ZonePlan>,
    /// The VTEPs that the network tunnels to. This field and those below it follow from the parts.
    pub hosts: BTreeSet<IpAddr>,
    pub locations: MemberLocations,
    pub findings: Vec<Finding>,
    flood_entries: Entries,
}

impl HostNetwork {
    /// Plans the network and its local NICs anew. It keeps the other parts of `old` where they still fit.
    pub fn new(reference: &ResourceRef, inputs: &NetworkInputs<'_>, old: Option<Self>) -> Option<Self> {
        let (goal, plan) = (inputs.goal, NetworkPlan::plan(reference, inputs)?);
        let (mut remote, mut names) = (RemoteNics::default(), None);
        let (old_tags, old) = old.map(|old| (old.tags, (old.remote, old.names))).unzip();
        let tags = old_tags.unwrap_or_else(|| {
            let mut tags = TagPlan::new(reference);
            goal.nics_of(reference).for_each(|(owner, nic)| tags.replan(owner, Some(nic)));
            tags
        });
        if let Some(network) = goal.get::<VirtualNetwork>(reference) {
            let (old_remote, old_names) = old.unzip();
            remote = old_remote.filter(|old| old.fits(network)).unwrap_or_else(|| {
                let mut remote = RemoteNics::new(network);
                for (owner, nic) in goal.nics_of(reference).filter(|(owner, _)| inputs.local(owner).is_none())
                {
                    remote.replan(owner, Some(nic), inputs.hosts);
                }
                remote
            });
            names = plan
                .has_locals
                .then(|| ZonePlan::plan(goal, reference, network, old_names.flatten()))
                .flatten();
        }
        let (hosts, locations, findings, flood_entries) = Default::default();
        let mut carried = Self { plan, remote, tags, names, hosts, locations, findings, flood_entries };
        carried.summarize(goal);
        Some(carried)
    }

    /// Applies changes of single NICs. Returns whether `hosts` or `findings` may have changed.
    pub fn update(&mut self, changes: &NicChanges<'_>, inputs: &NetworkInputs<'_>) -> bool {
        let (goal, reference) = (inputs.goal, &self.plan.network.owner);
        let mut is_news = false;
        for owner in &changes.nics {
            self.tags.replan(owner, goal.get::<Nic>(owner).filter(|nic| nic.network() == Some(reference)));
        }
        for owner in changes.nics.iter().filter(|_| !self.plan.network.is_bridged) {
            let is_remote = |nic: &&Nic| nic.network() == Some(reference) && inputs.local(owner).is_none();
            is_news |= self.remote.replan(owner, goal.get(owner).filter(is_remote), inputs.hosts);
        }
        if let Some(names) = &mut self.names {
            let before = names.finding().is_some();
            names.update(goal, reference, &changes.versions);
            is_news |= before != names.finding().is_some();
        }
        if is_news {
            self.summarize(goal);
        }
        is_news
    }

    /// Recomputes the fields that are derived from the parts. It takes time in proportion to the hosts, not to
    /// the NICs.
    pub fn summarize(&mut self, goal: &Goal) {
        let flood_list = &self.remote.table.flood_list;
        self.hosts =
            flood_list.iter().map(|(_, host)| *host).chain(self.plan.gateways.iter().copied()).collect();
        self.locations = MemberLocations::of(&self.plan.network, flood_list);
        self.flood_entries = self.remote.flood_entries(&self.plan.network);
        let of_names = self.names.as_ref().and_then(ZonePlan::finding);
        self.findings =
            self.plan.findings.iter().cloned().chain(of_names).chain(self.remote.findings(goal)).collect();
    }

    pub fn remote(&self) -> &RemoteMembers<ResourceRef> {
        &self.remote.table
    }

    /// The members of security tags, if it has any.
    pub fn tags(&self) -> Option<&Arc<TagMembers<ResourceRef>>> {
        Some(&self.tags.table).filter(|table| !table.members.is_empty())
    }

    pub fn zone(&self) -> Option<&Arc<Zone>> {
        self.names.as_ref().map(|names| &names.zone)
    }

    /// The table entries that it needs, without those of its ACLs' and mirrors' filters.
    pub fn entries(&self) -> Entries {
        [self.plan.entries, self.remote.entries(), self.tags.entries(), self.flood_entries].iter().sum()
    }

    /// Calls `add` with the same entries as `entries` counts, split by the resource that they come from. It takes time
    /// in proportion to the NICs.
    pub fn itemize(&self, mut add: impl FnMut(&ResourceRef, Entries)) {
        self.tags.itemize(&mut add);
        self.plan.itemize(&self.remote.table.merged_into(&self.plan.network), add);
    }
}
