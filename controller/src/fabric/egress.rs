//! The subnets' totals of bytes sent. A total and the readings that it includes are stored in one transaction,
//! so a host may repeat itself at any time. What is shown is stored.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use southd_protocol::egress::{Egress, Meter, Meters};
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::resources::{Typed, VirtualNetwork};
use southd_protocol::{Id, ResourceRef, SubnetRef};

use super::Fabric;
use crate::Error;
use crate::store::{Row, Table};

/// Meters that one host may have, with those that have ended, and the bytes of a meter's name.
const METERS: usize = 65_536;
const NAME_BYTES: usize = 64;
/// How often a controller of a fleet adds to the totals. Each write stays in etcd's history.
const SHARED_PERIOD: Duration = Duration::from_secs(60);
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
        #[serde(default)]
        network: Option<ResourceRef>,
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
    /// As they are stored.
    entries: BTreeMap<String, Entry>,
    /// The meters that each host was the last to report.
    owned: HashMap<ResourceRef, BTreeSet<String>>,
    /// What each host has said since the last write, and the meters that it has said are gone.
    heard: HashMap<ResourceRef, (Meters, BTreeSet<String>)>,
    booked_at: Option<Instant>,
    /// A host has left, and may report to another controller next.
    pub(super) is_urgent: bool,
}

/// Deletes the totals of the subnets that are gone, so that one that is made again begins at zero.
pub(super) fn closed_accounts(goal: &Goal, changed: &[Changed]) -> impl Iterator<Item = Row> {
    changed.iter().filter_map(|change| change.before.as_ref()).flat_map(|before| {
        let subnets = VirtualNetwork::of(&before.resource).into_iter().flat_map(|network| &network.subnets);
        let gone = subnets.filter(|subnet| !exists(goal, &before.reference, &subnet.id));
        gone.map(|gone| Row::new(Table::Egress, total_key(&before.reference, &gone.id), None::<&Entry>))
    })
}

impl EgressBook {
    pub(super) fn is_due(&self) -> bool {
        self.is_urgent || self.booked_at.is_none_or(|time| time.elapsed() >= SHARED_PERIOD)
    }

    pub(super) fn enter(&mut self, row: &Row) -> Result<(), Error> {
        self.set(&row.key, row.parse()?);
        Ok(())
    }

    fn set(&mut self, key: &str, entry: Option<Entry>) {
        if let Some(Entry::Reading { node, name, .. }) = self.entries.remove(key) {
            self.owned.entry(node.clone()).or_default().remove(&name);
            // With its reading gone, what was heard of a meter would count from zero again.
            if let Some((meters, _)) = self.heard.get_mut(&node).filter(|_| entry.is_none()) {
                meters.remove(&name);
            }
        }
        if let Some(Entry::Reading { node, name, .. }) = &entry {
            self.owned.entry(node.clone()).or_default().insert(name.clone());
        }
        self.entries.extend(entry.map(|entry| (key.to_owned(), entry)));
    }

    /// Removes the entries that `rows` lack.
    pub(super) fn clear(&mut self, rows: &[Row]) {
        let kept: BTreeSet<_> = rows.iter().map(|row| &row.key).collect();
        let gone: Vec<_> = self.entries.keys().filter(|key| !kept.contains(key)).cloned().collect();
        gone.iter().for_each(|key| self.set(key, None));
    }

    /// A store of format 1 may hold the total of a subnet that is gone.
    pub(super) fn rows(&self, goal: &Goal) -> impl Iterator<Item = Row> {
        let is_closed =
            |entry: &Entry| matches!(entry, Entry::Total(it) if !exists(goal, &it.network, &it.subnet));
        let open = self.entries.iter().filter(move |(_, entry)| !is_closed(entry));
        open.map(|(key, entry)| Row::new(Table::Egress, key.clone(), Some(entry)))
    }

    /// A host may begin a meter only for a network that it `carries`, and may finish it after that has left.
    pub(super) fn hear(
        &mut self,
        node: &ResourceRef,
        meters: Meters,
        is_whole: bool,
        carries: impl Fn(&ResourceRef) -> bool,
    ) {
        let owned = self.owned.entry(node.clone()).or_default();
        let mut room = METERS.saturating_sub(owned.len());
        let (heard, gone) = self.heard.entry(node.clone()).or_default();
        room = room.saturating_sub(heard.len());
        if is_whole {
            *gone = owned.iter().filter(|name| !meters.contains_key(*name)).cloned().collect();
        }
        for (name, meter) in meters {
            let is_known = heard.contains_key(&name) || owned.contains(&name);
            let began_for = heard.get(&name).map(|it| &it.network).or_else(|| {
                match self.entries.get(&reading_key(&name)) {
                    Some(Entry::Reading { network, .. }) if is_known => network.as_ref(),
                    _ => None,
                }
            });
            let fits = is_known || (room > 0 && name.len() <= NAME_BYTES);
            if fits && (began_for == Some(&meter.network) || carries(&meter.network)) {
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
        let mut edits = Edits::new();
        for (node, (meters, _)) in &self.heard {
            for (name, meter) in meters {
                let (key, total_key) = (reading_key(name), total_key(&meter.network, &meter.subnet));
                let (mut counted, mut sent) = (self.total(&edits, &key), self.total(&edits, &total_key));
                sent.add(counted.advance(meter.sent));
                let network = Some(meter.network.clone());
                edits.insert(
                    key,
                    Some(Entry::Reading { node: node.clone(), name: name.clone(), counted, network }),
                );
                if exists(goal, &meter.network, &meter.subnet) {
                    edits.insert(total_key, Some(Entry::Total(Meter { sent, ..meter.clone() })));
                }
            }
        }
        for gone in self.heard.values().flat_map(|(_, gone)| gone) {
            edits.entry(reading_key(gone)).or_insert(None);
        }
        edits
    }
}

impl Fabric {
    fn write_egress(&mut self, edits: Edits) -> Result<(), Error> {
        let rows = edits.into_iter().map(|(key, entry)| Row::new(Table::Egress, key, entry.as_ref()));
        self.write(self.revision(), rows.collect())?;
        let book = &mut self.egress;
        (book.heard, book.is_urgent, book.booked_at) = (HashMap::new(), false, Some(Instant::now()));
        Ok(())
    }

    /// Adds what the hosts have reported to the totals.
    pub(super) fn book_egress(&mut self) -> Result<(), Error> {
        self.write_egress(self.egress.edits(&self.goal))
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
