//! The latest write requests and their answers. Each is stored with its change, so a retry is never carried out twice.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::Error;
use crate::store::{Row, Table, raw};

const MOST: usize = 10_000;
const MOST_BYTES: usize = 32 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub struct Operation {
    /// In milliseconds since 1970. The oldest is forgotten first.
    time: u64,
    /// HTTP's.
    pub status: u16,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    body: Option<Box<RawValue>>,
}

impl Operation {
    pub fn new(status: u16, body: Option<&Value>) -> Self {
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        Self { time, status, body: body.map(raw) }
    }

    pub fn bytes(&self) -> usize {
        self.body.as_ref().map_or(0, |body| body.get().len())
    }

    pub fn body(&self) -> Option<Value> {
        serde_json::from_str(self.body.as_ref()?.get()).ok()
    }
}

#[derive(Default)]
pub struct Operations {
    saved: HashMap<String, Operation>,
    by_age: BTreeSet<(u64, String)>,
    bytes: usize,
    /// They go with the next write.
    unsaved: BTreeMap<String, Operation>,
}

impl Operations {
    pub fn get(&self, id: &str) -> Option<&Operation> {
        self.unsaved.get(id).or_else(|| self.saved.get(id))
    }

    pub fn note(&mut self, id: &str, operation: Operation) {
        self.unsaved.insert(id.into(), operation);
    }

    /// Takes back a note, and says whether it was still unsaved.
    pub fn retract(&mut self, id: &str) -> bool {
        self.unsaved.remove(id).is_some()
    }

    /// With the deletion of those that they crowd out.
    pub(super) fn unsaved_rows(&self) -> Vec<Row> {
        let (mut count, mut bytes) = (self.saved.len() + self.unsaved.len(), self.bytes);
        let old = self.by_age.iter().map(|(_, id)| id).filter(|id| !self.unsaved.contains_key(*id));
        let crowded = old.take_while(|id| {
            let is_over = count > MOST || bytes > MOST_BYTES;
            (count, bytes) = (count - 1, bytes - self.saved[*id].bytes());
            is_over
        });
        let all = crowded.map(|id| (id, None)).chain(self.unsaved.iter().map(|(id, new)| (id, Some(new))));
        all.map(|(id, operation)| Row::new(Table::Operations, id.clone(), operation)).collect()
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = Row> {
        let all = self.saved.iter().chain(&self.unsaved);
        all.map(|(id, operation)| Row::new(Table::Operations, id.clone(), Some(operation)))
    }

    pub(super) fn mark_saved(&mut self) {
        self.unsaved.clear();
    }

    pub(super) fn clear(&mut self) {
        *self = Self { unsaved: std::mem::take(&mut self.unsaved), ..Self::default() };
    }

    pub(super) fn enter(&mut self, row: &Row) -> Result<(), Error> {
        if let Some(old) = self.saved.remove(&row.key) {
            self.by_age.remove(&(old.time, row.key.clone()));
            self.bytes -= old.bytes();
        }
        if let Some(new) = row.parse::<Operation>()? {
            self.by_age.insert((new.time, row.key.clone()));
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
    fn the_oldest_are_forgotten_past_either_limit() {
        let large = Value::from("x".repeat(MOST_BYTES / 4));
        for (count, body, kept) in [(MOST + 5, None, MOST), (9, Some(&large), 3)] {
            let mut operations = Operations::default();
            for time in 0..count as u64 {
                operations.note(&time.to_string(), Operation { time, ..Operation::new(200, body) });
                for _ in 0..2 {
                    let rows = operations.unsaved_rows();
                    operations.mark_saved();
                    rows.iter().for_each(|row| operations.enter(row).unwrap());
                }
            }
            let is_kept = |time: usize| operations.get(&time.to_string()).is_some();
            assert!((0..count).all(|time| is_kept(time) == (time >= count - kept)));
        }
    }
}
