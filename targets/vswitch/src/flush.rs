//! The order in which the maps are written, and what is held back when a write fails.
//!
//! The caller has checked that its tables fit, but the kernel may still refuse a row, for example when it is short of
//! memory. Most missing rows make the switch drop packets, which is safe. This file handles those that would make it
//! let packets pass.

use std::collections::HashSet;

use southd_balancer::Balancer;
use southd_bpf::{Error, Reconcile};

use crate::maps::{Maps, Rows};
use crate::network_rows::unbilled_set;
use crate::sharing::shared_space;
use crate::{Route, Tables};

type Failed<'a, O> = &'a mut dyn FnMut(&O, Error);

impl<O: Clone + Ord> Maps<O> {
    /// Writes what is pointed to before what points to it, and deletes in the other order. Counts the deletions.
    pub(crate) fn flush(
        &mut self,
        balancer: &mut Balancer<O>,
        tables: &Tables<O>,
        failed: Failed<'_, O>,
    ) -> Result<usize, Error> {
        self.meters.write(failed);
        self.write_filters(tables, failed);
        let first: [&mut dyn Reconcile<O>; _] = [
            &mut self.config,
            &mut self.counters,
            &mut self.budgets,
            &mut self.tenants,
            &mut self.nodes,
            &mut self.prefixes,
            &mut self.next_hop_groups,
            &mut self.routes,
            &mut self.mirrors,
            &mut self.tag_sets,
            &mut self.tag_members,
        ];
        first.into_iter().for_each(|table| table.write(failed));
        let closed = self.write_addresses(tables, failed);
        self.stations.write(failed);
        self.aliases.write(failed);
        self.inbound.write(failed);
        self.write_outbound(tables, failed);
        balancer.write(failed);
        self.endpoints.write(failed);
        self.floods.write(failed);
        self.ports.write_where(|_, port| !closed.contains(&port.nic), failed);

        let all: [&mut dyn Reconcile<O>; _] = [
            &mut self.ports,
            &mut self.floods,
            &mut self.endpoints,
            balancer,
            &mut self.outbound,
            &mut self.inbound,
            &mut self.aliases,
            &mut self.stations,
            &mut self.addresses,
            &mut self.tag_members,
            &mut self.tag_sets,
            &mut self.mirrors,
            &mut self.routes,
            &mut self.next_hop_groups,
            &mut self.prefixes,
            &mut self.nodes,
            &mut self.tenants,
            &mut self.budgets,
            &mut self.counters,
            &mut self.config,
            &mut self.acls,
            &mut self.rules,
            &mut self.classes,
            &mut self.hits,
        ];
        all.into_iter().map(|table| table.sweep()).sum()
    }

    /// Half a filter would give wrong verdicts. Without its entry in `acls` it denies, and it then needs no room.
    fn write_filters(&mut self, tables: &Tables<O>, failed: Failed<'_, O>) {
        self.hits.write(failed);
        self.classes.write(failed);
        self.rules.write(failed);
        let partial = self.classes.unwritten().map(|key| bytemuck::cast(key.acl));
        let partial: HashSet<u64> = partial.chain(self.rules.unwritten().map(|key| key.acl)).collect();
        if !partial.is_empty() {
            let mut rows = Rows::default();
            let filters = tables.filters.iter().filter(|(id, _)| partial.contains(&id.get()));
            filters.for_each(|(id, filter)| rows.add_filter(*id, filter));
            self.acls.withdraw(rows.acls);
            self.rules.withdraw(rows.rules);
            self.classes.withdraw(rows.classes);
        }
        self.acls.write_if(|id| !partial.contains(id), failed);
    }

    /// Gives the local NICs that must pass nothing: those that lack an address, and with it its filters, and all
    /// of a network that lacks a route, a prefix or a tag. They lose their addresses and ports until that is mended.
    fn write_addresses(&mut self, tables: &Tables<O>, failed: Failed<'_, O>) -> HashSet<u64> {
        let sets = self.routes.unwritten().chain(self.prefixes.unwritten());
        let sets: HashSet<u64> = sets.map(|key| bytemuck::cast(key.set)).collect();
        let broken = tables.networks.iter().filter(|_| !sets.is_empty()).filter(|(id, network)| {
            network.routes.keys().chain([*id, &unbilled_set(**id)]).any(|set| sets.contains(set))
        });
        let mut closed: HashSet<_> =
            broken.flat_map(|(_, network)| network.locals()).map(|local| local.id).collect();
        // An address that lacks its tags would escape the rules that deny them, in its network and in the peers.
        let untagged: HashSet<u64> =
            self.tag_members.unwritten().map(|key| bytemuck::cast(key.set)).collect();
        for (id, network) in
            tables.networks.iter().filter(|(_, it)| !untagged.is_empty() && it.tagged_ends != [false; 2])
        {
            let peers =
                network.routes.get(id).into_iter().flat_map(|routes| routes.values()).filter_map(Route::peer);
            if peers.chain([*id]).any(|it| untagged.contains(&it) || untagged.contains(&shared_space(it))) {
                closed.extend(network.locals().map(|local| local.id));
            }
        }
        // Without its network, a NIC would be held to no share.
        closed.extend(self.tenants.unwritten());
        self.addresses.write_if(|key| !closed.contains(&key.nic), failed);
        closed.extend(self.addresses.unwritten().map(|key| key.nic));
        let mut rows = Rows::default();
        for (id, network) in tables.networks.iter().filter(|_| !closed.is_empty()) {
            if network.locals().any(|local| closed.contains(&local.id)) {
                rows.add_network(*id, network, &Default::default());
            }
        }
        rows.ports.retain(|row| closed.contains(&row.value.nic));
        rows.addresses.retain(|row| closed.contains(&row.key.nic));
        self.ports.withdraw(rows.ports);
        self.addresses.withdraw(rows.addresses);
        closed
    }

    /// While an exemption from outbound NAT is missing, nothing leaves that way.
    fn write_outbound(&mut self, tables: &Tables<O>, failed: Failed<'_, O>) {
        let lacks_exemption = self.prefixes.unwritten().any(|key| key.set == [0; 2]);
        if lacks_exemption {
            let mut rows = Rows::default();
            rows.add_nat(&tables.nat);
            self.outbound.withdraw(rows.outbound);
        }
        self.outbound.write_if(|_| !lacks_exemption, failed);
    }
}
