//! Egress metering: the total of the bytes that each subnet has sent, for billing.
//!
//! Each host counts in meters that only rise, and reports their readings. A total and the readings that it includes are
//! stored in one transaction, so a host may repeat a report at any time. The API shows only totals that are stored.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::metering::{Egress, Meter, Meters};
use southd_protocol::resources::{Typed, VirtualNetwork};
use southd_protocol::{Id, ResourceRef, SubnetRef};

use crate::Error;
use crate::store::{Row, Table};

/// The most meters that one host may have, including those that have ended.
const METERS: usize = 65_536;
/// The longest name of a meter.
const NAME_BYTES: usize = 64;
/// How often a controller of a fleet stores the totals. It is seldom, because each write stays in etcd's history.
const SHARED_PERIOD: Duration = Duration::from_secs(60);
const LAST_RESET: &str = "reset";

/// A row of the store's egress table.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Entry {
    /// A subnet's totals.
    Total(Meter),
    /// How much of one of a host's meters has been counted.
    Reading {
        node: ResourceRef,
        name: String,
        counted: Egress,
        #[serde(default)]
        network: Option<ResourceRef>,
    },
    /// The subnet that was reset last, with the totals that it had.
    Reset(Meter),
}

fn total_key(network: &ResourceRef, subnet: &Id) -> String {
    format!("total/{}/{}", network.id.folded(), subnet.folded())
}

/// The key of a meter's reading. It does not name the host, which keeps its meters if it is renamed.
fn reading_key(name: &str) -> String {
    format!("reading/{name}")
}

fn exists(goal: &Goal, network: &ResourceRef, subnet: &Id) -> bool {
    goal.get::<VirtualNetwork>(network).is_some_and(|network| network.subnet(subnet).is_some())
}

/// New entries by key, where `None` removes one.
type Edits = BTreeMap<String, Option<Entry>>;

fn to_rows(edits: Edits) -> Vec<Row> {
    edits.into_iter().map(|(key, entry)| Row::new(Table::Egress, key, entry.as_ref())).collect()
}

#[derive(Default)]
pub struct Metering {
    /// A copy of the store's table.
    entries: BTreeMap<String, Entry>,
    /// The meters that each host was the last to report.
    owned: HashMap<ResourceRef, BTreeSet<String>>,
    /// By host: the readings that it has reported since the last write, and the meters that it no longer has.
    unsaved: HashMap<ResourceRef, (Meters, BTreeSet<String>)>,
    saved_at: Option<Instant>,
    /// Whether the readings must be stored at the next tick.
    is_urgent: bool,
}

/// The rows that delete the totals of the subnets that a change deletes. One that is made again begins at zero.
pub(super) fn totals_to_delete(goal: &Goal, changed: &[Changed]) -> impl Iterator<Item = Row> {
    changed.iter().filter_map(|change| change.before.as_ref()).flat_map(|before| {
        let subnets = VirtualNetwork::of(&before.resource).into_iter().flat_map(|network| &network.subnets);
        let gone = subnets.filter(|subnet| !exists(goal, &before.reference, &subnet.id));
        gone.map(|gone| Row::new(Table::Egress, total_key(&before.reference, &gone.id), None::<&Entry>))
    })
}

impl Metering {
    /// Makes the readings due. A host that has disconnected may report the same meters to another controller next.
    pub(super) fn save_soon(&mut self) {
        self.is_urgent = true;
    }

    /// Whether a controller of a fleet should store the readings now.
    pub(super) fn is_due(&self) -> bool {
        self.is_urgent || self.saved_at.is_none_or(|time| time.elapsed() >= SHARED_PERIOD)
    }

    /// Takes in a row that has been stored.
    pub(super) fn load(&mut self, row: &Row) -> Result<(), Error> {
        self.set(&row.key, row.parse()?);
        Ok(())
    }

    fn set(&mut self, key: &str, entry: Option<Entry>) {
        if let Some(Entry::Reading { node, name, .. }) = self.entries.remove(key) {
            self.owned.entry(node.clone()).or_default().remove(&name);
            // Without its stored reading, a meter's unsaved one would be counted again from zero.
            if let Some((meters, _)) = self.unsaved.get_mut(&node).filter(|_| entry.is_none()) {
                meters.remove(&name);
            }
        }
        if let Some(Entry::Reading { node, name, .. }) = &entry {
            self.owned.entry(node.clone()).or_default().insert(name.clone());
        }
        self.entries.extend(entry.map(|entry| (key.to_owned(), entry)));
    }

    /// Removes the entries that `rows` lack.
    pub(super) fn keep_only(&mut self, rows: &[Row]) {
        let kept: BTreeSet<_> = rows.iter().map(|row| &row.key).collect();
        let gone: Vec<_> = self.entries.keys().filter(|key| !kept.contains(key)).cloned().collect();
        gone.iter().for_each(|key| self.set(key, None));
    }

    /// All rows, for a backup. It leaves out the totals of deleted subnets, which a store of format 1 may hold.
    pub(super) fn rows(&self, goal: &Goal) -> impl Iterator<Item = Row> {
        let is_deleted =
            |entry: &Entry| matches!(entry, Entry::Total(it) if !exists(goal, &it.network, &it.subnet));
        let kept = self.entries.iter().filter(move |(_, entry)| !is_deleted(entry));
        kept.map(|(key, entry)| Row::new(Table::Egress, key.clone(), Some(entry)))
    }

    /// Takes a host's report. If that `is_whole`, the host's other meters are gone.
    ///
    /// A host may begin a meter only for a network that it `carries`. It may still report it after the network has left.
    pub(super) fn take_readings(
        &mut self,
        node: &ResourceRef,
        meters: Meters,
        is_whole: bool,
        carries: impl Fn(&ResourceRef) -> bool,
    ) {
        let owned = self.owned.entry(node.clone()).or_default();
        let mut room = METERS.saturating_sub(owned.len());
        let (unsaved, gone) = self.unsaved.entry(node.clone()).or_default();
        room = room.saturating_sub(unsaved.len());
        if is_whole {
            *gone = owned.iter().filter(|name| !meters.contains_key(*name)).cloned().collect();
        }
        for (name, meter) in meters {
            let is_known = unsaved.contains_key(&name) || owned.contains(&name);
            let began_for = unsaved.get(&name).map(|it| &it.network).or_else(|| {
                match self.entries.get(&reading_key(&name)) {
                    Some(Entry::Reading { network, .. }) if is_known => network.as_ref(),
                    _ => None,
                }
            });
            let fits = is_known || (room > 0 && name.len() <= NAME_BYTES);
            if fits && (began_for == Some(&meter.network) || carries(&meter.network)) {
                room -= usize::from(!is_known);
                unsaved.insert(name, meter);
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

    /// The changes to the table that follow from the unsaved readings.
    fn edits(&self, goal: &Goal) -> Edits {
        let mut edits = Edits::new();
        for (node, (meters, _)) in &self.unsaved {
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
        for gone in self.unsaved.values().flat_map(|(_, gone)| gone) {
            edits.entry(reading_key(gone)).or_insert(None);
        }
        edits
    }

    /// The rows that add the new readings to the totals. The caller stores them, and then calls `mark_saved`.
    pub(super) fn unsaved_rows(&self, goal: &Goal) -> Vec<Row> {
        to_rows(self.edits(goal))
    }

    /// The same, with one subnet's totals then set to zero. It also gives what they were. It is `None` if there is no
    /// such subnet.
    pub(super) fn reset_rows(
        &self,
        goal: &Goal,
        SubnetRef { network, id }: &SubnetRef,
    ) -> Option<(Vec<Row>, Egress)> {
        let (mut edits, key) = (exists(goal, network, id).then(|| self.edits(goal))?, total_key(network, id));
        let sent = self.total(&edits, &key);
        let reset = Entry::Reset(Meter { network: network.clone(), subnet: id.clone(), sent });
        edits.extend([(key, None), (LAST_RESET.into(), Some(reset))]);
        Some((to_rows(edits), sent))
    }

    pub(super) fn mark_saved(&mut self) {
        (self.unsaved, self.is_urgent, self.saved_at) = (HashMap::new(), false, Some(Instant::now()));
    }

    pub fn total_of(&self, network: &ResourceRef, subnet: &Id) -> Egress {
        Self::sent(self.entries.get(&total_key(network, subnet)))
    }

    /// The network and the subnet that were reset last, and the totals that the subnet had.
    pub fn last_reset(&self) -> Option<(&ResourceRef, &Id, Egress)> {
        let Entry::Reset(Meter { network, subnet, sent }) = self.entries.get(LAST_RESET)? else {
            return None;
        };
        Some((network, subnet, *sent))
    }
}
