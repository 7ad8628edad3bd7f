//! Plans the membership of security tags in one network. Each NIC is planned alone, when it changes.

use std::sync::Arc;

use southd_protocol::resources::Nic;
use southd_protocol::resources::quotas::Table;
use southd_protocol::{Kind, ResourceRef, limits};
use southd_tables::fingerprint;
use southd_tables::switch::numbers::MAX_TAGS;
use southd_tables::switch::{TagId, TagMember, TagMembers, TagSet, link_local};

use crate::counted_set::CountedSet;
use crate::entries::Entries;

const _: () = assert!(limits::SECURITY_TAGS <= MAX_TAGS as usize);

pub(crate) fn tag_id(tag: &ResourceRef) -> TagId {
    tag.fingerprint(&[])
}

fn set_of(nic: &Nic) -> TagSet {
    nic.options().tags.iter().map(tag_id).collect()
}

/// The key of the set of a NIC's tags, or 0 if it has none.
pub(crate) fn set_key(network: &ResourceRef, nic: &Nic) -> u64 {
    if nic.options().tags.is_empty() { 0 } else { fingerprint(&(network, &set_of(nic))).get() }
}

#[derive(Debug, PartialEq)]
pub(crate) struct TagPlan {
    pub table: Arc<TagMembers<ResourceRef>>,
    /// The keys of the sets of tags, with how many members have each.
    sets: CountedSet<u64>,
    addresses: usize,
}

impl TagPlan {
    /// Starts with no members.
    pub fn new(network: &ResourceRef) -> Self {
        let table =
            TagMembers { owner: network.clone(), members: Default::default(), sets: Default::default() };
        Self { table: table.into(), sets: CountedSet::default(), addresses: 0 }
    }

    /// Plans one NIC again. `nic` is `None` if it has left the network.
    pub fn replan(&mut self, owner: &ResourceRef, nic: Option<&Nic>) {
        let nic = nic.filter(|nic| !nic.options().tags.is_empty());
        if nic.is_none() && self.table.members.get(owner).is_none() {
            return;
        }
        let table = Arc::make_mut(&mut self.table);
        let old = match nic {
            Some(nic) => {
                let set = set_key(&table.owner, nic);
                if self.sets.add(set) {
                    table.sets.insert(set, set_of(nic));
                }
                let on_vlan = nic.mac.filter(|_| table.owner.kind == Kind::LogicalNetworks);
                let own = nic.ip_configurations.iter().filter_map(|ip| ip.address);
                let addresses: Vec<_> = own.chain(on_vlan.map(|mac| link_local(mac.0).into())).collect();
                self.addresses += addresses.len().max(1);
                table.members.insert(owner.clone(), Arc::new(TagMember { addresses, set }))
            }
            None => table.members.remove(owner),
        };
        if let Some(old) = old {
            self.addresses -= old.addresses.len().max(1);
            if self.sets.remove(&old.set) {
                table.sets.remove(&old.set);
            }
        }
    }

    /// Its entries. They count as endpoints, as their maps have the size of that one.
    pub fn entries(&self) -> Entries {
        Entries::of(Table::Endpoints, self.addresses)
    }

    /// Calls `add` with each member's part of `entries`.
    pub fn itemize(&self, mut add: impl FnMut(&ResourceRef, Entries)) {
        for (owner, member) in self.table.members.iter() {
            add(owner, Entries::of(Table::Endpoints, member.addresses.len().max(1)));
        }
    }
}
