//! The subnets' totals of bytes sent. A total and the readings that it includes are stored in one transaction,
//! so a host may repeat itself at any time. What is shown is on disk.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::{Deserialize, Serialize};
use southd_protocol::egress::{Egress, Meter, Meters};
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::resources::{Typed, VirtualNetwork};
use southd_protocol::{Id, ResourceRef, SubnetRef};

use super::Fabric;
use crate::Error;
use crate::store::Store;

/// Meters that one host may have, with those that have ended, and the bytes of a meter's name.
const METERS: usize = 65_536;
const NAME_BYTES: usize = 64;
const LAST_RESET: &str = "reset";

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Entry {
    Total(Meter),
    /// How much of one of a host's meters has been counted.
    Reading {
        node: ResourceRef,
        name: String,
        counted: Egress,
    },
    Reset(Meter),
}

fn total_key(network: &ResourceRef, subnet: &Id) -> String {
    format!("total/{}/{}", network.id.folded(), subnet.folded())
}

/// It names no host, as a host keeps its meters when it is given another name.
fn reading_key(name: &str) -> String {
    format!("reading/{name}")
}

fn exists(goal: &Goal, network: &ResourceRef, subnet: &Id) -> bool {
    goal.get::<VirtualNetwork>(network).is_some_and(|network| network.subnet(subnet).is_some())
}

/// `None` removes an entry.
type Edits = BTreeMap<String, Option<Entry>>;

#[derive(Default)]
pub struct EgressBook {
    /// As they are on disk.
    entries: BTreeMap<String, Entry>,
    /// The meters that each host was the last to report.
    owned: HashMap<ResourceRef, BTreeSet<String>>,
    /// What each host has said since the last write, and whether that is all of its meters.
    heard: HashMap<ResourceRef, (Meters, bool)>,
    /// The totals of subnets that were deleted, until they are off the disk.
    closed: Edits,
}

impl EgressBook {
    pub(super) fn open(store: &mut Store, goal: &Goal) -> Result<Self, Error> {
        let mut book = Self::default();
        for entry in store.read_egress()? {
            match &entry {
                Entry::Total(it) if !exists(goal, &it.network, &it.subnet) => {
                    book.closed.insert(total_key(&it.network, &it.subnet), None);
                }
                Entry::Total(it) => book.enter(total_key(&it.network, &it.subnet), Some(entry)),
                Entry::Reading { name, .. } => book.enter(reading_key(name), Some(entry)),
                Entry::Reset(_) => book.enter(LAST_RESET.into(), Some(entry)),
            }
        }
        Ok(book)
    }

    fn enter(&mut self, key: String, entry: Option<Entry>) {
        if let Some(Entry::Reading { node, name, .. }) = self.entries.remove(&key) {
            self.owned.entry(node).or_default().remove(&name);
        }
        if let Some(Entry::Reading { node, name, .. }) = &entry {
            self.owned.entry(node.clone()).or_default().insert(name.clone());
        }
        self.entries.extend(entry.map(|entry| (key, entry)));
    }

    /// A host may begin a meter only for a network that it `carries`.
    pub(super) fn hear(
        &mut self,
        node: &ResourceRef,
        meters: Meters,
        is_whole: bool,
        carries: impl Fn(&ResourceRef) -> bool,
    ) {
        let owned = self.owned.entry(node.clone()).or_default();
        let mut room = METERS.saturating_sub(owned.len());
        let (heard, has_all) = self.heard.entry(node.clone()).or_default();
        room = room.saturating_sub(heard.len());
        *has_all |= is_whole;
        for (name, meter) in meters {
            let is_known = heard.contains_key(&name) || owned.contains(&name);
            if is_known || (room > 0 && name.len() <= NAME_BYTES && carries(&meter.network)) {
                room -= usize::from(!is_known);
                heard.insert(name, meter);
            }
        }
    }

    fn sent(entry: Option<&Entry>) -> Egress {
        match entry {
            Some(Entry::Total(Meter { sent, .. }) | Entry::Reading { counted: sent, .. }) => *sent,
            _ => Egress::default(),
        }
    }

    fn total(&self, edits: &Edits, key: &str) -> Egress {
        Self::sent(edits.get(key).map_or(self.entries.get(key), Option::as_ref))
    }

    /// What follows from all that has been heard.
    fn edits(&self, goal: &Goal) -> Edits {
        let mut edits = self.closed.clone();
        for (node, (meters, _)) in &self.heard {
            for (name, meter) in meters {
                let (key, total_key) = (reading_key(name), total_key(&meter.network, &meter.subnet));
                let (mut counted, mut sent) = (self.total(&edits, &key), self.total(&edits, &total_key));
                sent.add(counted.advance(meter.sent));
                edits.insert(key, Some(Entry::Reading { node: node.clone(), name: name.clone(), counted }));
                if exists(goal, &meter.network, &meter.subnet) {
                    edits.insert(total_key, Some(Entry::Total(Meter { sent, ..meter.clone() })));
                }
            }
        }
        for (node, (meters, _)) in self.heard.iter().filter(|(_, (_, is_whole))| *is_whole) {
            for gone in self.owned.get(node).into_iter().flatten().filter(|name| !meters.contains_key(*name))
            {
                edits.entry(reading_key(gone)).or_insert(None);
            }
        }
        edits
    }
}

impl Fabric {
    fn write_egress(&mut self, edits: Edits) -> Result<(), Error> {
        if !edits.is_empty() {
            self.store.write_egress(edits.iter().map(|(key, entry)| (key.clone(), entry.as_ref())))?;
        }
        let book = &mut self.egress;
        (book.heard, book.closed) = Default::default();
        edits.into_iter().for_each(|(key, entry)| book.enter(key, entry));
        Ok(())
    }

    /// Adds what the hosts have reported to the totals.
    pub(super) fn book_egress(&mut self) -> Result<(), Error> {
        self.write_egress(self.egress.edits(&self.goal))
    }

    /// A subnet that is made again under its old name begins at zero.
    pub(super) fn close_accounts(&mut self, changed: &[Changed]) {
        for before in changed.iter().filter_map(|change| change.before.as_ref()) {
            let subnets =
                VirtualNetwork::of(&before.resource).into_iter().flat_map(|network| &network.subnets);
            for gone in subnets.filter(|subnet| !exists(&self.goal, &before.reference, &subnet.id)) {
                let key = total_key(&before.reference, &gone.id);
                self.egress.entries.remove(&key);
                self.egress.closed.insert(key, None);
            }
        }
        if !self.egress.closed.is_empty() {
            // The next tick tries again, and says why it fails.
            let _ = self.book_egress();
        }
    }

    pub fn egress_of(&self, network: &ResourceRef, subnet: &Id) -> Egress {
        EgressBook::sent(self.egress.entries.get(&total_key(network, subnet)))
    }

    /// Gives the totals that it had, or `None` if there is no such subnet.
    pub fn reset_egress(&mut self, SubnetRef { network, id }: &SubnetRef) -> Result<Option<Egress>, Error> {
        if !exists(&self.goal, network, id) {
            return Ok(None);
        }
        let (mut edits, key) = (self.egress.edits(&self.goal), total_key(network, id));
        let sent = self.egress.total(&edits, &key);
        let reset = Entry::Reset(Meter { network: network.clone(), subnet: id.clone(), sent });
        edits.extend([(key, None), (LAST_RESET.into(), Some(reset))]);
        self.write_egress(edits).map(|()| Some(sent))
    }

    pub fn last_reset(&self) -> Option<(&ResourceRef, &Id, Egress)> {
        let Entry::Reset(Meter { network, subnet, sent }) = self.egress.entries.get(LAST_RESET)? else {
            return None;
        };
        Some((network, subnet, *sent))
    }
}
