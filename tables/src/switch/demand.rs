//! Counts the entries that each part of the switch's tables needs, by the names of the maps.
//!
//! The count, called the demand, is an upper bound that holds whichever ports are present. So there is always room for
//! a VM that starts.

use std::collections::HashSet;

use super::classifier::{self, PAGE_RULES};
use super::{Address, Allowed, EVERYTHING, Filter, Member, Nat, Network, Place, Routes};

/// The entries of one route table.
pub fn route_demand(routes: &Routes) -> usize {
    routes.len() + EVERYTHING.iter().filter(|all| !routes.contains_key(all)).count()
}

impl Filter {
    /// The filter's entries. Counting them compiles the filter, so the result is worth caching.
    pub fn demand(&self) -> [(&'static str, usize); 3] {
        let classes = self.rules.chunks(PAGE_RULES).map(|page| classifier::classes(page).count());
        [("acls", 1), ("rules", self.rules.len()), ("classes", classes.sum())]
    }
}

impl<O> Nat<O> {
    pub fn demand(&self) -> [(&'static str, usize); 2] {
        let further: usize = self.further_blocks.values().map(Vec::len).sum();
        [("inbound", self.inbound.len() + self.reserved.len()), ("outbound", self.outbound.len() + further)]
    }
}

impl<O> Network<O> {
    /// Its own entries, without those of its route tables and its members.
    pub fn demand(&self) -> [(&'static str, usize); 3] {
        // A set that has ::/0 needs one more entry, to keep IPv4 out of it.
        let prefixes =
            [&self.address_space, &self.unbilled].map(|set| set.len() + usize::from(!set.is_empty()));
        let endpoints = if self.is_bridged { 0 } else { self.subnets.len() + self.vips.len() + 1 };
        let meters = self.subnets.iter().filter(|subnet| subnet.meter.is_some()).count();
        [("prefixes", prefixes.iter().sum()), ("endpoints", endpoints), ("meters", meters)]
    }

    /// The entries of its shared addresses, and of what its local members are allowed besides their own addresses.
    pub fn sharing_demand(&self) -> [(&'static str, usize); 5] {
        let of_locals =
            |count: fn(&Allowed) -> usize| self.locals().map(|it| count(&it.allowed)).sum::<usize>();
        let wide = self.sharing.addresses.keys().filter(|it| it.prefix_len() < it.max_prefix_len());
        [
            // Each has a row for its tags too, in a map of the same size.
            ("endpoints", 2 * self.sharing.most_addresses),
            ("routes", wide.count()),
            ("stations", self.sharing.macs.len() + of_locals(|it| it.macs.len())),
            ("addresses", of_locals(|it| it.addresses.len() + it.prefixes.len().min(2))),
            ("prefixes", of_locals(|it| it.prefixes.len() + it.prefixes.len().min(1))),
        ]
    }

    /// The VNIs of the subnets that have a local member. Only those have a flood list.
    pub fn flooded_vnis(&self) -> HashSet<u32> {
        let locals = self.members.iter().filter(|member| matches!(member.place, Place::Local(_)));
        locals.flat_map(|member| &member.addresses).map(|address| self.subnets[address.subnet].vni).collect()
    }

    /// Each member's entries. A local one needs no more of `budgets` and `tenants` than of `counters`, and no more of
    /// `aliases` than of `addresses`.
    pub fn member_demands(&self) -> impl Iterator<Item = (&Member<O>, [(&'static str, usize); 6])> {
        let vni = |address: &Address| self.subnets[address.subnet].vni;
        let flooded = self.flooded_vnis();
        let (mut receivers, mut vnis) = (HashSet::new(), Vec::new());
        self.members.iter().map(move |member| {
            vnis.clear();
            vnis.extend(member.addresses.iter().map(vni));
            vnis.sort_unstable();
            vnis.dedup();
            let own = member.addresses.len() + usize::from(member.addresses.iter().any(|it| it.ip.is_ipv6()));
            let (locals, addresses, floods) = match &member.place {
                Place::Local(local) => (1, own + local.floating.len() + local.forwards_by.len(), vnis.len()),
                // A host gets one copy of a broadcast, however many NICs it has.
                Place::Remote(host) => {
                    let is_first = |vni: &&u32| flooded.contains(vni) && receivers.insert((**vni, *host));
                    (0, 0, vnis.iter().filter(is_first).count())
                }
            };
            let demand = [
                ("stations", vnis.len() + usize::from(self.is_bridged)),
                ("endpoints", if self.is_bridged { 0 } else { own }),
                ("floods", floods),
                ("addresses", addresses),
                ("counters", locals),
                ("ports", locals),
            ];
            (member, demand)
        })
    }
}
