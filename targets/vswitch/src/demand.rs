//! How large the tables are, and how many entries each part needs in them, by the tables' names.
//!
//! A demand is an upper bound that holds whichever ports are present, so a VM that starts finds its room.

use std::collections::{BTreeMap, HashSet};

use southd_shares::{Shared, reserved};

use crate::classifier::{self, PAGE_RULES};
use crate::layout::{self, *};
use crate::routes::EVERYTHING;
use crate::{Filter, FilterId, Member, Nat, Network, Place, Routes, rows};

/// The packets for DNS that all guests together may send in a tenth of a second.
const QUERIES_PER_TENTH: u32 = 2000;
/// The kernel puts this before each item of a ring.
const RING_HEADER_BYTES: usize = 8;

/// The name and the size of each table that the agent fills.
pub fn capacities() -> impl Iterator<Item = (&'static str, u32)> {
    rows::CAPACITIES.iter().chain(southd_balancer::capacities()).copied()
}

/// The sizes of the tables and queues that packets fill.
pub(crate) fn shared(max_flows: u32) -> BTreeMap<Shared, u32> {
    let items = |bytes: u32, item: usize| bytes / (item + RING_HEADER_BYTES) as u32;
    let own = [
        (Shared::Flows, max_flows),
        (Shared::Fragments, reserved(RESERVED_FRAGMENTS).capacity),
        (Shared::Sightings, reserved(RESERVED_SIGHTINGS).capacity),
        (Shared::Probed, reserved(RESERVED_PROBED).capacity),
        (Shared::Requests, items(REQUESTS.capacity, size_of::<request>())),
        (Shared::Queries, QUERIES_PER_TENTH),
        (Shared::Records, items(RECORDS.capacity, size_of::<layout::flow_log_record>())),
    ];
    southd_balancer::shared(max_flows / 8).into_iter().chain(own).collect()
}

/// The entries of one route table.
pub fn route_demand(routes: &Routes) -> usize {
    routes.len() + EVERYTHING.iter().filter(|all| !routes.contains_key(all)).count()
}

impl Filter {
    /// This compiles it, which takes long enough for the answer to be worth keeping.
    pub fn demand(&self) -> [(&'static str, usize); 3] {
        let classes =
            self.rules.chunks(PAGE_RULES).map(|page| classifier::classes(FilterId::MIN, 0, page).count());
        [(ACLS.name(), 1), (RULES.name(), self.rules.len()), (CLASSES.name(), classes.sum())]
    }
}

impl<O> Nat<O> {
    pub fn demand(&self) -> [(&'static str, usize); 2] {
        [(INBOUND.name(), self.inbound.len() + self.reserved.len()), (OUTBOUND.name(), self.outbound.len())]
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
        [(PREFIXES.name(), prefixes.iter().sum()), (ENDPOINTS.name(), endpoints), (METERS.name(), meters)]
    }

    /// Each member's entries. A local one needs no more of `budgets` and `tenants` than of `counters`, and no more of
    /// `aliases` than of `addresses`.
    pub fn member_demands(&self) -> impl Iterator<Item = (&Member<O>, [(&'static str, usize); 6])> {
        let vni = |address: &crate::Address| self.subnets[address.subnet].vni;
        let with_locals = self.members.iter().filter(|member| matches!(member.place, Place::Local(_)));
        let flooded: HashSet<_> = with_locals.flat_map(|member| &member.addresses).map(vni).collect();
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
                (STATIONS.name(), vnis.len() + usize::from(self.is_bridged)),
                (ENDPOINTS.name(), if self.is_bridged { 0 } else { own }),
                (FLOODS.name(), floods),
                (ADDRESSES.name(), addresses),
                (COUNTERS.name(), locals),
                (PORTS.name(), locals),
            ];
            (member, demand)
        })
    }
}
