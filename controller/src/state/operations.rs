//! The latest write requests and their answers, which MS-NCNBI calls operations.
//!
//! Each is stored in the same batch as its change, so a request that is sent again is not carried out twice.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, SystemTime};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::Error;
use crate::store::{Row, Table, raw};

/// How many operations are kept, and how many bytes their answers may take together.
const MOST: usize = 10_000;
const MOST_BYTES: usize = 32 << 20;

/// The answer to one request.
#[derive(Clone, Serialize, Deserialize)]
pub struct Operation {
    /// When it was answered, in milliseconds since 1970. The oldest is forgotten first.
    time: u64,
    /// The HTTP status code.
    pub status: u16,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    body: Option<Box<RawValue>>,
}

impl Operation {
    pub fn new(status: u16, body: Option<&Value>) -> Self {
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        Self { time, status, body: body.map(raw) }
    }

    pub fn age(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(Duration::from_millis(self.time))
    }

    pub fn bytes(&self) -> usize {
        self.body.as_ref().map_or(0, |body| body.get().len())
    }

    pub fn body(&self) -> Option<Value> {
        southd_protocol::plain_json::from_str(self.body.as_ref()?.get()).ok()
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_str(self.body.as_ref()?.get()).ok()
    }
}

#[derive(Default)]
pub struct Operations {
    saved: HashMap<String, Operation>,
    by_age: BTreeSet<(u64, String)>,
    with_body: BTreeSet<(u64, String)>,
    /// The size of all saved bodies.
    bytes: usize,
    /// The operations that will be stored with the next write.
    unsaved: BTreeMap<String, Operation>,
}

impl Operations {
    pub fn get(&self, id: &str) -> Option<&Operation> {
        self.unsaved.get(id).or_else(|| self.saved.get(id))
    }

    /// The operations whose identifiers begin with `prefix`, each with the rest of its identifier.
    pub fn under<'a>(&'a self, prefix: &str) -> impl Iterator<Item = (&'a str, &'a Operation)> {
        let all = self.saved.iter().filter(|(id, _)| !self.unsaved.contains_key(*id)).chain(&self.unsaved);
        all.filter_map(move |(id, operation)| Some((id.strip_prefix(prefix)?, operation)))
    }

    /// Adds an operation, to be stored with the next write.
    pub fn note(&mut self, id: &str, operation: Operation) {
        self.unsaved.insert(id.into(), operation);
    }

    /// Takes back an operation that has been noted, and says whether it was still unsaved.
    pub fn retract(&mut self, id: &str) -> bool {
        self.unsaved.remove(id).is_some()
    }

    /// The rows for the unsaved operations, and for keeping within the limits. Past the limit on their number the oldest
    /// are deleted. Past the limit on bytes the oldest lose only their bodies.
    pub(super) fn unsaved_rows(&self) -> Vec<Row> {
        let is_settled = |(_, id): &&(u64, String)| !self.unsaved.contains_key(id);
        let (mut bytes, excess) = (self.bytes, (self.saved.len() + self.unsaved.len()).saturating_sub(MOST));
        let mut edits = BTreeMap::new();
        for (_, id) in self.with_body.iter().filter(is_settled) {
            if bytes <= MOST_BYTES {
                break;
            }
            let Some(old) = self.saved.get(id) else { continue };
            bytes -= old.bytes();
            edits.insert(id, Some(Operation { body: None, ..*old }));
        }
        edits.extend(self.by_age.iter().filter(is_settled).take(excess).map(|(_, id)| (id, None)));
        let all = edits.iter().map(|(id, old)| (*id, old.as_ref()));
        let all = all.chain(self.unsaved.iter().map(|(id, new)| (id, Some(new))));
        all.map(|(id, operation)| Row::new(Table::Operations, id.clone(), operation)).collect()
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = Row> {
        let all = self.saved.iter().chain(&self.unsaved);
        all.map(|(id, operation)| Row::new(Table::Operations, id.clone(), Some(operation)))
    }

    pub(super) fn mark_saved(&mut self) {
        self.unsaved.clear();
    }

    /// Forgets the saved operations, before the whole store is loaded again.
    pub(super) fn clear(&mut self) {
        *self = Self { unsaved: std::mem::take(&mut self.unsaved), ..Self::default() };
    }

    /// Takes in a row that has been stored.
    pub(super) fn load(&mut self, row: &Row) -> Result<(), Error> {
        if let Some(old) = self.saved.remove(&row.key) {
            self.by_age.remove(&(old.time, row.key.clone()));
            self.with_body.remove(&(old.time, row.key.clone()));
            self.bytes -= old.bytes();
        }
        if let Some(new) = row.parse::<Operation>()? {
            self.by_age.insert((new.time, row.key.clone()));
            self.with_body.extend(new.body.is_some().then(|| (new.time, row.key.clone())));
            self.bytes += new.bytes();
            self.saved.insert(row.key.clone(), new);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_are_forgotten_or_lose_their_bodies() {
        let large = Value::from("x".repeat(MOST_BYTES / 4));
        for (count, body, kept, whole) in [(MOST + 5, None, MOST, 0), (9, Some(&large), 9, 3)] {
            let mut operations = Operations::default();
            for time in 0..count as u64 {
                operations.note(&time.to_string(), Operation { time, ..Operation::new(200, body) });
                for _ in 0..2 {
                    let rows = operations.unsaved_rows();
                    operations.mark_saved();
                    rows.iter().for_each(|row| operations.load(row).unwrap());
                }
            }
            for time in 0..count {
                let has_body = operations.get(&time.to_string()).map(|it| it.bytes() > 0);
                assert_eq!(has_body, (time >= count - kept).then_some(time >= count - whole));
            }
        }
    }
}
