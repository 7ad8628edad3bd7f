//! Counts the entries that a plan needs in each table, and charges them to networks.

use std::collections::{BTreeMap, HashMap};

use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::health::Health;
use southd_protocol::resources::quotas::Table;
use southd_protocol::resources::{Gateway, Mux, NetworkManager, Server, VirtualNetwork};
use southd_tables::switch::{Filter, FilterId};

use crate::entries::Entries;
use crate::{Facts, News};

/// A role's plan, as admission sees it.
pub trait Plan {
    fn new(node: &ResourceRef, goal: &Goal, facts: &Facts, health: &Health) -> Self;

    fn update(&mut self, goal: &Goal, news: &News, facts: &Facts, health: &Health);

    /// Adds every entry that the plan may need. The count ignores health, so there is always room for a back end that
    /// recovers.
    fn charge(&self, goal: &Goal, demand: &mut Demand<'_>);

    /// The total of the entries that `charge` adds.
    fn demand(&self, goal: &Goal) -> Entries
    where
        Self: Sized,
    {
        Demand::of(self, goal, false, &mut FilterSizes::new()).by_network.values().sum()
    }
}

/// Entries by the network that they are charged to. Those of no network are charged to the node.
pub type ByNetwork = BTreeMap<ResourceRef, Entries>;
/// Entries by the resource that they come from, and then by network.
pub type ByResource = BTreeMap<ResourceRef, ByNetwork>;

/// A cache of each filter's entries, because counting them means compiling the filter.
pub type FilterSizes = HashMap<FilterId, Entries>;

/// A plan's entries, while they are added up.
pub struct Demand<'a> {
    pub by_network: ByNetwork,
    /// The entries of each resource. Counting them visits the whole goal, so it is done only when something does not
    /// fit.
    pub by_resource: Option<ByResource>,
    known: FilterSizes,
    filters: &'a mut FilterSizes,
}

impl<'a> Demand<'a> {
    pub fn of(plan: &impl Plan, goal: &Goal, is_itemized: bool, filters: &'a mut FilterSizes) -> Self {
        let (by_resource, known) = (is_itemized.then(ByResource::new), std::mem::take(filters));
        let mut demand = Self { by_network: ByNetwork::new(), by_resource, known, filters };
        plan.charge(goal, &mut demand);
        demand
    }

    pub(crate) fn add(&mut self, network: &ResourceRef, resource: &ResourceRef, entries: &Entries) {
        self.by_network.entry(network.clone()).or_default().add(entries);
        if let Some(all) = self.by_resource.as_mut().filter(|_| *entries != Entries::default()) {
            all.entry(resource.clone()).or_default().entry(network.clone()).or_default().add(entries);
        }
    }

    /// Charges a filter. One that several networks use is stored once, and charged to the first.
    pub(crate) fn add_filter(&mut self, network: &ResourceRef, id: FilterId, filter: &(ResourceRef, Filter)) {
        if !self.filters.contains_key(&id) {
            let entries = self.known.get(&id).copied().unwrap_or_else(|| Entries::named(filter.1.demand()));
            self.filters.insert(id, entries);
            self.add(network, &filter.0, &entries);
        }
    }

    /// Charges the `total` entries of a table of other nodes' addresses.
    pub(crate) fn add_nodes(&mut self, node: &ResourceRef, goal: &Goal, table: Table, total: usize) {
        if self.by_resource.is_none() {
            return self.add(node, node, &Entries::of(table, total));
        }
        let servers = goal.all::<Server>().map(|(name, it)| (name, goal.provider_addresses(&it.addresses)));
        let gateways = goal
            .all::<Gateway>()
            .filter(|(_, it)| it.server.is_none())
            .map(|(name, it)| (name, goal.provider_addresses(&it.addresses)));
        let muxes =
            goal.all::<Mux>().filter(|(_, it)| it.server.is_none()).map(|(name, it)| (name, it.addresses()));
        for (other, addresses) in servers.chain(gateways).chain(muxes).filter(|(other, _)| *other != node) {
            // A MUX has one next hop for each host.
            let most = if table == Table::NextHops { 1 } else { usize::MAX };
            self.add(node, other, &Entries::of(table, addresses.len().min(most)));
        }
    }
}

/// The operator's quota for a virtual network: its own, or else the default.
pub fn quota(goal: &Goal, network: &ResourceRef, table: Table) -> Option<u32> {
    let own = goal.get::<VirtualNetwork>(network)?.quotas.get(&table);
    own.or_else(|| goal.single::<NetworkManager>()?.default_quotas.get(&table)).copied()
}
