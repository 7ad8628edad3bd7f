//! The controller's own changes while its store takes no writes: moves of NICs and tenants, learned addresses and routes.
//!
//! They take effect at once, and are stored with the next write that succeeds. Until then the revision stands still, because
//! nodes refuse a lower one, and a controller that restarts has only the stored one.
//!
//! Controllers of a fleet announce these changes to each other. Of two for one resource the higher stamp wins, and a
//! stored change wins over both.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};
use southd_protocol::ResourceRef;
use southd_protocol::goal::Changed;
use southd_protocol::status::{Finding, StateCode, Status};
use southd_protocol::text::{OneLine, counted};

use super::record::{self, Stored};
use super::write::Put;
use super::{Fabric, Learned};
use crate::Error;
use crate::store::Row;

/// A Lamport clock, and a random number that breaks ties. All resources of one change have the same.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Stamp(u64, u64);

struct Entry {
    stamp: Stamp,
    /// What the store has in its place.
    stored: Put,
}

#[derive(Default)]
pub(super) struct Unstored {
    entries: BTreeMap<ResourceRef, Entry>,
    latest: Stamp,
    /// Whether the log has told of the store's fault.
    is_logged: bool,
}

/// For another controller. Each row has the revision of the stored version that it replaces.
#[derive(Serialize, Deserialize)]
pub(super) struct Announcement {
    store: String,
    rows: Vec<(Stamp, Row)>,
}

/// The store, as status shows it.
#[derive(Serialize, Deserialize)]
pub struct StoreStatus {
    pub name: String,
    pub status: Status,
    /// Why it takes no writes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// How many resources have a change that is in force and not stored.
    pub unstored: usize,
}

impl StoreStatus {
    pub fn error(&self) -> Option<Error> {
        Some(Error::Unwritable { store: self.name.clone(), cause: self.cause.clone()? })
    }
}

impl Unstored {
    pub(super) fn references(&self) -> impl Iterator<Item = &ResourceRef> {
        self.entries.keys()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn clear(&mut self) {
        self.entries.clear();
    }

    /// What sets a resource's etags apart from those of its stored version.
    pub(super) fn etag_suffix(&self, reference: &ResourceRef) -> String {
        self.entries.get(reference).map(|entry| format!("-{:x}", entry.stamp.1)).unwrap_or_default()
    }

    pub(super) fn finding(&self, reference: &ResourceRef) -> Option<Finding> {
        let message =
            "its last change is in force, and is not stored yet because the store cannot be written";
        self.entries.get(reference).map(|_| Finding::warning(StateCode::PolicyConfigurationFailure, message))
    }
}

impl Fabric {
    pub fn store_status(&self) -> StoreStatus {
        let cause = self.store.fault().map(|cause| OneLine(&cause).to_string());
        let status = if cause.is_some() { Status::Failure } else { Status::Success };
        let name = OneLine(&self.store.name()).to_string();
        StoreStatus { name, status, cause, unstored: self.unstored.entries.len() }
    }

    /// Stores what waits, finds out if a fault is over, and logs its beginning and its end.
    pub fn tend_store(&mut self) {
        let (waiting, needs_probe) = (self.unstored.entries.len(), self.store.needs_probe());
        let written = if needs_probe && self.store.awaits_rewrite() {
            self.rewrite(false)
        } else if waiting > 0 && (needs_probe || self.store.fault().is_none()) {
            let stored = self.store_change(&[], &HashMap::new(), None);
            stored.inspect(|()| tracing::info!("stored the changes to {}", counted(waiting, "resource")))
        } else if needs_probe {
            self.write_batch(self.revision(), Vec::new())
        } else {
            Ok(())
        };
        written.unwrap_or_else(|error| error.log("cannot write to the store"));
        let fault = self.store_status().error();
        match (std::mem::replace(&mut self.unstored.is_logged, fault.is_some()), fault) {
            (false, Some(fault)) => {
                tracing::error!("{fault}. Operators' writes are refused, and NICs and gateways still move")
            }
            (true, None) => tracing::info!("the store takes writes again"),
            _ => {}
        }
    }

    /// Keeps a change that the goal already has.
    pub(super) fn defer(&mut self, changed: &[Changed], mut learned: HashMap<ResourceRef, Option<Learned>>) {
        let stamp = Stamp(self.unstored.latest.0.saturating_add(1), uuid::Uuid::new_v4().as_u64_pair().1);
        for change in changed {
            self.mark_unstored(change, learned.remove(&change.reference).flatten(), stamp);
        }
        self.tell_fleet_of_unstored(&Vec::from_iter(changed.iter().map(|it| it.reference.clone())));
    }

    fn mark_unstored(&mut self, change: &Changed, learned: Option<Learned>, stamp: Stamp) {
        // The controller only edits resources. It neither makes nor deletes one.
        let Some((before, meta)) = change.before.clone().zip(self.meta.get_mut(&change.reference)) else {
            return;
        };
        let stored = (before, std::mem::replace(&mut meta.learned, learned));
        self.unstored.entries.entry(change.reference.clone()).or_insert(Entry { stamp, stored }).stamp =
            stamp;
        self.unstored.latest = self.unstored.latest.max(stamp);
    }

    pub(super) fn announcement<'a>(&self, of: impl IntoIterator<Item = &'a ResourceRef>) -> Announcement {
        let rows = of.into_iter().filter_map(|reference| {
            let version = (&**self.goal.document(reference)?, self.meta.get(reference)?);
            Some((
                self.unstored.entries.get(reference)?.stamp,
                record::write(&self.key, reference, Some(version)).ok()?,
            ))
        });
        Announcement { store: self.position.store.clone(), rows: rows.collect() }
    }

    /// Takes in another controller's changes, unless this one has later ones.
    pub(super) fn adopt(&mut self, Announcement { store, rows }: Announcement) {
        let (mut versions, mut marks) = (Vec::new(), Vec::new());
        for (stamp, row) in rows.into_iter().filter(|_| store == self.position.store) {
            let (reference, document, meta) = match record::read(&self.key, &row, &self.goal) {
                Ok((reference, Some((document, meta)))) => (reference, document, meta),
                Ok(_) => continue,
                Err(error) => {
                    tracing::warn!("another controller's change is left out: {error}");
                    continue;
                }
            };
            let is_later = self.unstored.entries.get(&reference).is_none_or(|own| own.stamp < stamp);
            let has_base = self.meta.get(&reference).is_some_and(|own| own.revision() == meta.revision());
            if is_later && has_base && self.goal.dangling(&document).is_empty() {
                versions.push((reference, Some(document)));
                marks.push((meta.learned, stamp));
            }
        }
        let changed = self.goal.impose(versions);
        for (change, (learned, stamp)) in changed.iter().zip(marks) {
            self.mark_unstored(change, learned, stamp);
        }
        self.pass_on(&changed);
        self.sightings.pending.extend(changed.into_iter().map(|change| change.reference));
    }

    /// Whether a record from the store is only the version that an unstored change replaces. If not, it ends that change.
    pub(super) fn outranks(&mut self, reference: &ResourceRef, record: Option<&Stored>, store: &str) -> bool {
        if !self.unstored.entries.contains_key(reference) {
            return false;
        }
        let revisions = self.meta.get(reference).zip(record).filter(|_| store == self.position.store);
        let is_base = revisions.is_some_and(|(own, (_, stored))| own.revision() == stored.revision());
        if !is_base {
            self.unstored.entries.remove(reference);
        }
        is_base
    }

    /// Takes back the changes that name a resource which another controller has deleted meanwhile.
    pub(super) fn revert_dangling(&mut self) -> Vec<Changed> {
        let goal = &self.goal;
        let dangles = |reference: &ResourceRef, _: &mut Entry| {
            goal.document(reference).is_some_and(|document| !goal.dangling(document).is_empty())
        };
        let mut versions = Vec::new();
        for (reference, Entry { stored: (document, learned), .. }) in
            self.unstored.entries.extract_if(.., dangles)
        {
            self.meta.entry(reference.clone()).and_modify(|meta| meta.learned = learned);
            versions.push((reference, Some(document)));
        }
        self.goal.impose(versions)
    }
}

#[cfg(test)]
mod tests;
