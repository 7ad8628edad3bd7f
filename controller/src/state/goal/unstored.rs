//! Changes that the controller has made itself and could not write to the store: moves of NICs and tenants, and learned
//! addresses and routes.
//!
//! They take effect at once, and are stored with the next write that succeeds. Until then the revision does not rise:
//! a controller that restarts has only the stored revision, and nodes refuse one that is lower than their last.
//!
//! The controllers of a fleet announce these changes to each other. Of two changes to one resource, the one with the
//! later Lamport time wins. A stored change wins over both.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::status::{Finding, StateCode};

use super::learned::Put;
use crate::store::Row;

/// A Lamport clock's value, and a random number that breaks ties. All resources of one change have the same.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct LamportTime(u64, u64);

struct Entry {
    time: LamportTime,
    /// The version that the store still has.
    stored: Put,
}

/// The resources that have an unstored change.
#[derive(Default)]
pub(super) struct Unstored {
    entries: BTreeMap<ResourceRef, Entry>,
    latest: LamportTime,
}

/// Unstored changes, as they are sent to another controller.
#[derive(Serialize, Deserialize)]
pub struct Announcement {
    /// The store's identity.
    pub(super) store: String,
    /// Each row carries the revision of the stored version that it replaces.
    pub(super) rows: Vec<(LamportTime, Row)>,
}

impl Unstored {
    pub fn references(&self) -> impl ExactSizeIterator<Item = &ResourceRef> {
        self.entries.keys()
    }

    pub fn time_of(&self, reference: &ResourceRef) -> Option<LamportTime> {
        self.entries.get(reference).map(|entry| entry.time)
    }

    /// A time that is later than that of every change seen so far.
    pub fn next_time(&self) -> LamportTime {
        LamportTime(self.latest.0.saturating_add(1), uuid::Uuid::new_v4().as_u64_pair().1)
    }

    /// Notes a change to a resource, given its version `before` it. The stored version is the one before the first.
    pub fn insert(&mut self, before: Put, time: LamportTime) {
        self.entries.entry(before.0.reference.clone()).or_insert(Entry { time, stored: before }).time = time;
        self.latest = self.latest.max(time);
    }

    pub fn remove(&mut self, reference: &ResourceRef) {
        self.entries.remove(reference);
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// Removes the changes that name a missing resource, and gives the stored versions to go back to.
    pub fn take_dangling(&mut self, goal: &Goal) -> Vec<Put> {
        let dangles = |reference: &ResourceRef, _: &mut Entry| {
            goal.document(reference).is_some_and(|document| !goal.dangling(document).is_empty())
        };
        self.entries.extract_if(.., dangles).map(|(_, entry)| entry.stored).collect()
    }

    /// The text that makes a changed resource's etags differ from those of its stored version.
    pub fn etag_suffix(&self, reference: &ResourceRef) -> String {
        self.time_of(reference).map(|time| format!("-{:x}", time.1)).unwrap_or_default()
    }

    /// The warning in a changed resource's status.
    pub fn warning(&self, reference: &ResourceRef) -> Option<Finding> {
        let message =
            "its last change is in force, and is not stored yet because the store cannot be written";
        self.entries.get(reference).map(|_| Finding::warning(StateCode::PolicyConfigurationFailure, message))
    }
}

#[cfg(test)]
mod tests;
