//! Counts the table entries that a host's plan needs, for admission.

use std::collections::BTreeSet;

use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::health::Health;
use southd_protocol::resources::quotas::Table;

use super::plan::HostPlan;
use crate::demand::{Demand, Plan};
use crate::entries::Entries;
use crate::{Facts, News};

impl Plan for HostPlan {
    fn new(node: &ResourceRef, goal: &Goal, facts: &Facts, health: &Health) -> Self {
        Self::new(node, goal, facts, health)
    }

    fn update(&mut self, goal: &Goal, news: &News, facts: &Facts, health: &Health) {
        self.update(goal, news, facts, health);
    }

    fn charge(&self, goal: &Goal, demand: &mut Demand<'_>) {
        let (node, mut acls) = (&self.node, BTreeSet::new());
        // The node has one set of counters, for drops that belong to no NIC.
        demand.add(node, node, &Entries::of(Table::Counters, 1));
        demand.add_nodes(node, goal, Table::Nodes, self.underlay.host.nodes.len());
        for (network, part) in &self.networks {
            match demand.by_resource {
                Some(_) => part.itemize(|resource, entries| demand.add(network, resource, &entries)),
                None => demand.add(network, network, &part.entries()),
            }
            part.plan.filters.tables.iter().for_each(|(id, filter)| demand.add_filter(network, *id, filter));
            for (acl, counters) in part.plan.filters.acls.iter().filter(|(acl, _)| acls.insert(*acl)) {
                demand.add(network, acl, &Entries::of(Table::Hits, counters.1.len()));
            }
        }
        for (resource, lb_service) in &self.balancing.lb_services {
            demand.add(lb_service.network().unwrap_or(node), resource, &lb_service.demand());
        }
        for rule in &self.balancing.host_snat.rules {
            let entries = [(Table::Outbound.into(), 3), (Table::Endpoints.into(), 1)];
            demand.add(&rule.network, &rule.nic, &Entries::named(entries));
        }
        let exemptions = &self.balancing.nat.exemptions;
        if let Some(manager) = exemptions.values().next() {
            demand.add(node, manager, &Entries::of(Table::Prefixes, exemptions.len() + 1));
        }
        for mirror in self.mirrors.tables.values() {
            let user = self.nics.values().find(|nic| nic.mirrors.contains(&mirror.owner));
            let network = user.and_then(|nic| nic.network.as_ref()).unwrap_or(node);
            demand.add(network, &mirror.owner, &Entries::of(Table::Mirrors, 1));
            if let Some((id, filter)) = mirror.filter.and_then(|id| self.mirrors.filters.get_key_value(&id)) {
                demand.add_filter(network, *id, filter);
            }
        }
    }
}
