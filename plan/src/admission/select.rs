//! Decides which resources get table entries when there is not room for all.

use std::collections::BTreeMap;
use std::fmt;

use southd_protocol::goal::Goal;
use southd_protocol::resources::quotas::Table;
use southd_protocol::{Kind, ResourceRef};
use southd_tables::shares::Limits;

use crate::demand::{ByNetwork, ByResource, quota};
use crate::entries::Entries;

/// Why a resource does not fit. It names no other network, because the resource's tenant may read it.
#[derive(Clone, Debug, PartialEq)]
pub struct Shortage {
    pub table: Table,
    /// The network that would be charged.
    pub network: ResourceRef,
    /// The entries that it would add, and those that the network has without them.
    more: u32,
    used: u32,
    limits: Limits,
    /// The network's quota, if that is the limit which was met.
    quota: Option<u32>,
}

impl fmt::Display for Shortage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { table, network, more, used, limits: Limits { capacity, guaranteed, open }, quota } = self;
        let needs = format!("it needs {more} more, and {network} has {used}");
        match quota {
            Some(quota) => write!(
                f,
                "the quota of {quota} entries in the {table} table is used up: {needs}; raise it in the network's quotas, or remove something"
            ),
            None if table.is_of_nodes() => write!(f, "the {table} table is full at {capacity} entries"),
            None => write!(
                f,
                "the {table} table has too little room: {needs}; a network may pass its guaranteed {guaranteed} only while all together use at most {open} of the {capacity} entries; remove something, move it to another node, or raise the agent's table-size"
            ),
        }
    }
}

/// A node's tables, and how they are divided.
pub(super) struct TableBudget<'a> {
    pub goal: &'a Goal,
    pub capacities: Entries,
    pub networks: usize,
}

impl TableBudget<'_> {
    pub(super) fn limits(&self, table: Table) -> Limits {
        let limits = Limits::new(self.capacities[table].into(), self.networks);
        if table.is_of_nodes() { Limits { open: limits.capacity, ..limits } } else { limits }
    }

    /// Whether there is room for each network's growth from `before` to `wanted`.
    pub(super) fn holds(&self, before: &ByNetwork, wanted: &ByNetwork) -> bool {
        let total: Entries = wanted.values().sum();
        wanted.iter().filter(|(network, entries)| before.get(*network) != Some(entries)).all(
            |(network, entries)| {
                let had = before.get(network).copied().unwrap_or_default();
                entries.iter().filter(|(table, used)| *used > had[*table]).all(|(table, used)| {
                    let quota = quota(self.goal, network, table).map(u64::from);
                    self.limits(table).admits(used.into(), total[table].into(), quota)
                })
            },
        )
    }

    /// Removes from `held` the users of any table that is now too small for them, so that they are admitted again.
    pub(super) fn release_overfull(&self, held: &mut ByResource) {
        let total: Entries = held.values().flat_map(ByNetwork::values).sum();
        let is_storable = |(table, count)| count == 0 || total[table] <= self.capacities[table];
        held.retain(|_, charges| charges.values().all(|entries| entries.iter().all(is_storable)));
    }

    /// The size of `entries`: the largest fraction of any table that they take, in millionths.
    fn weight(&self, entries: &Entries) -> u64 {
        let part = |(table, count)| u64::from(count) * 1_000_000 / u64::from(self.capacities[table]).max(1);
        entries.iter().map(part).max().unwrap_or(0)
    }

    /// The resources whose growth from `held` to `wanted` does not fit. What is held keeps its room.
    ///
    /// Those that are in force go first, then those of the smaller networks, and within a network the smaller ones.
    /// But a network goes before what is in it, and the NICs of other hosts go last.
    pub(super) fn select(&self, held: &ByResource, wanted: &ByResource) -> BTreeMap<ResourceRef, Shortage> {
        let (mut used, mut total, mut sizes) = (ByNetwork::new(), Entries::default(), ByNetwork::new());
        let mut queue = Vec::new();
        for (resource, charges) in wanted {
            let (had, mut growth) = (held.get(resource), Vec::new());
            for (network, entries) in charges {
                let had = had.and_then(|had| had.get(network)).copied().unwrap_or_default();
                used.entry(network.clone()).or_default().add(&entries.with(&had, u32::min));
                sizes.entry(network.clone()).or_default().add(entries);
                growth.push((network, entries.with(&had, u32::saturating_sub)));
            }
            // Entries that only pass from one network to another need no new room in the table.
            let (all, had_all): (Entries, Entries) =
                (charges.values().sum(), had.into_iter().flat_map(ByNetwork::values).sum());
            total.add(&all.with(&had_all, u32::min));
            growth.retain(|(_, more)| *more != Entries::default());
            if !growth.is_empty() {
                queue.push((resource, growth, all.with(&had_all, u32::saturating_sub)));
            }
        }
        queue.sort_by_cached_key(|(resource, growth, new)| {
            let is_network = matches!(resource.kind, Kind::VirtualNetworks | Kind::LogicalNetworks);
            let is_remote = resource.kind == Kind::NetworkInterfaces && new[Table::Ports] == 0;
            let network = growth[0].0;
            let size = self.weight(&sizes[network]);
            (!held.contains_key(*resource), size, network, !is_network, is_remote, self.weight(new))
        });
        let mut refused = BTreeMap::new();
        for (resource, growth, new) in queue {
            let mut needs =
                growth.iter().flat_map(|(network, more)| more.iter().map(move |it| (*network, it)));
            let shortage = needs.find_map(|(network, (table, more))| {
                let (used, limits) = (used[network][table], self.limits(table));
                let after = u64::from(used) + u64::from(more);
                let quota = quota(self.goal, network, table).filter(|quota| after > u64::from(*quota));
                let in_all = u64::from(total[table]) + u64::from(new[table]);
                let is_full = new[table] > 0 && !limits.admits(after, in_all, None);
                (is_full || quota.is_some()).then(|| Shortage {
                    table,
                    network: network.clone(),
                    more,
                    used,
                    limits,
                    quota,
                })
            });
            match shortage {
                Some(shortage) => drop(refused.insert(resource.clone(), shortage)),
                None => {
                    total.add(&new);
                    for (network, more) in growth {
                        used.entry(network.clone()).or_default().add(&more);
                    }
                }
            }
        }
        refused
    }
}
