//! Plans the NICs of a virtual network that are on other hosts: their FDB entries and the flood list. Each is planned
//! alone, when it changes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use southd_protocol::goal::Goal;
use southd_protocol::resources::quotas::Table;
use southd_protocol::resources::{Nic, VirtualNetwork};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Id, ResourceRef, Vni};
use southd_tables::switch::{Address, Member, Network, Place, RemoteMembers};

use crate::counted_set::CountedSet;
use crate::entries::Entries;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct RemoteNics {
    /// The network's subnets in order, each with its VNI. Members refer to a subnet by its index here.
    subnets: Vec<(Id, u32)>,
    pub table: RemoteMembers<ResourceRef>,
    /// The flood list, with how many addresses keep each entry in it.
    floods: CountedSet<(usize, IpAddr)>,
    /// The NICs whose server has no provider address that this host can tunnel to, each with that server.
    stranded: BTreeMap<ResourceRef, ResourceRef>,
    unreachable_servers: CountedSet<ResourceRef>,
    /// How many FDB entries and endpoints the members need.
    fdb_entries: usize,
    endpoints: usize,
}

fn subnets_of(network: &VirtualNetwork) -> impl Iterator<Item = (&Id, u32)> {
    network.subnets.iter().map(|subnet| (&subnet.id, subnet.vni.map_or(0, Vni::get)))
}

impl RemoteNics {
    /// Starts with no NICs.
    pub fn new(network: &VirtualNetwork) -> Self {
        Self { subnets: subnets_of(network).map(|(id, vni)| (id.clone(), vni)).collect(), ..Self::default() }
    }

    /// Whether its members are still right for this version of the network.
    pub fn fits(&self, network: &VirtualNetwork) -> bool {
        subnets_of(network).eq(self.subnets.iter().map(|(id, vni)| (id, *vni)))
    }

    /// Plans one NIC again. `nic` is `None` if it is local, or has left the network. `hosts` has each server's address.
    ///
    /// Returns whether the hosts that the network reaches, or the servers that it cannot reach, have changed.
    pub fn replan(
        &mut self,
        owner: &ResourceRef,
        nic: Option<&Nic>,
        hosts: &BTreeMap<ResourceRef, IpAddr>,
    ) -> bool {
        let server = nic.and_then(|nic| nic.server.as_ref());
        let host = server.and_then(|server| hosts.get(server));
        let member = nic.zip(host).and_then(|(nic, host)| self.member(owner, nic, *host));
        // The new member is counted before the old is removed, so that an entry which both have is not seen as a
        // change.
        let mut is_news = member.as_ref().is_some_and(|new| self.count(new, true));
        let old = match member {
            Some(new) => self.table.members.insert(owner.clone(), Arc::new(new)),
            None => self.table.members.remove(owner),
        };
        is_news |= old.is_some_and(|old| self.count(&old, false));
        let old = match server.filter(|_| host.is_none()) {
            Some(server) => {
                is_news |= self.unreachable_servers.add(server.clone());
                self.stranded.insert(owner.clone(), server.clone())
            }
            None => self.stranded.remove(owner),
        };
        is_news | old.is_some_and(|server| self.unreachable_servers.remove(&server))
    }

    fn member(&self, owner: &ResourceRef, nic: &Nic, host: IpAddr) -> Option<Member<ResourceRef>> {
        let mut addresses = Vec::with_capacity(nic.ip_configurations.len());
        addresses.extend(nic.ip_configurations.iter().filter_map(|ip| {
            let subnet = self.subnets.binary_search_by(|(id, _)| id.cmp(&ip.subnet.id)).ok()?;
            Some(Address { ip: ip.address?, subnet, outbound: [None; 2], inbound: [None; 2] })
        }));
        Some(Member { owner: owner.clone(), mac: nic.mac?.0, addresses, place: Place::Remote(host) })
    }

    /// Updates the counts for a member that is added or removed. Returns whether the flood list has changed.
    fn count(&mut self, member: &Member<ResourceRef>, comes: bool) -> bool {
        let Place::Remote(host) = member.place else { return false };
        let vnis: BTreeSet<_> =
            member.addresses.iter().map(|address| self.subnets[address.subnet].1).collect();
        let step = |sum: usize, count| if comes { sum + count } else { sum - count };
        self.fdb_entries = step(self.fdb_entries, vnis.len());
        self.endpoints = step(self.endpoints, member.own_addresses().count());
        let mut is_news = false;
        for entry in member.addresses.iter().map(|address| (address.subnet, host)) {
            if comes && self.floods.add(entry) {
                is_news |= Arc::make_mut(&mut self.table.flood_list).insert(entry);
            } else if !comes && self.floods.remove(&entry) {
                is_news |= Arc::make_mut(&mut self.table.flood_list).remove(&entry);
            }
        }
        is_news
    }

    /// The members' own entries, without those of the flood list.
    pub fn entries(&self) -> Entries {
        let mut entries = Entries::of(Table::Stations, self.fdb_entries);
        entries.add(&Entries::of(Table::Endpoints, self.endpoints));
        entries
    }

    /// The entries of the flood list. Only the subnets that have a local member of `network` need any.
    pub fn flood_entries(&self, network: &Network<ResourceRef>) -> Entries {
        let flooded = network.flooded_vnis();
        let by_vni = self.table.flood_list.iter().map(|(subnet, host)| (self.subnets[*subnet].1, host));
        Entries::of(Table::Floods, BTreeSet::from_iter(by_vni.filter(|(vni, _)| flooded.contains(vni))).len())
    }

    /// A warning for each server that has NICs of the network and cannot be reached.
    pub fn findings(&self, goal: &Goal) -> impl Iterator<Item = Finding> {
        self.unreachable_servers.iter().map(|server| {
            let why = match goal.document(server) {
                Some(_) => "has no provider address in this host's family",
                None => "is not in the goal",
            };
            let message = format!("its NICs on {server} cannot be reached: that server {why}");
            Finding::warning(StateCode::HostUnreachable, message)
        })
    }
}
