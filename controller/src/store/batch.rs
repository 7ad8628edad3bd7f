//! Rows and batches, the units in which any store is read and written.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use southd_protocol::channel::Position;

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Table {
    Resources,
    Egress,
    Operations,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Row {
    pub table: Table,
    pub key: String,
    /// The row's JSON. `None` deletes the row.
    pub value: Option<Box<RawValue>>,
}

/// A value as JSON text.
pub fn raw(value: &impl Serialize) -> Box<RawValue> {
    southd_protocol::plain_json::to_raw(value)
}

impl Row {
    pub fn new(table: Table, key: String, value: Option<&impl Serialize>) -> Self {
        Self { table, key, value: value.map(raw) }
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<Option<T>, Error> {
        let parsed = self.value.as_ref().map(|value| serde_json::from_str(value.get()));
        parsed.transpose().map_err(|error| self.unreadable(error))
    }

    pub fn unreadable(&self, cause: impl std::fmt::Display) -> Error {
        Error::Store(format!("its entry {:?} cannot be read: {cause}", self.key))
    }
}

/// Rows that are written in one transaction.
pub struct Batch {
    /// The store's position after this batch. The revision rises only when a resource changes.
    pub position: Position,
    /// Whether its rows replace all others.
    pub is_whole: bool,
    pub rows: Vec<Row>,
}

impl Batch {
    /// One whole batch with the effect of these, applied in order.
    pub(super) fn merge(batches: Vec<Self>) -> Option<Self> {
        let (mut rows, mut position) = (BTreeMap::new(), None);
        for batch in batches {
            if batch.is_whole {
                rows.clear();
            }
            rows.extend(batch.rows.into_iter().map(|row| ((row.table, row.key), row.value)));
            position = Some(batch.position);
        }
        let rows = rows.into_iter().filter(|(_, value)| value.is_some());
        let rows = rows.map(|((table, key), value)| Row { table, key, value }).collect();
        Some(Self { position: position?, is_whole: true, rows })
    }
}

/// A position with a new store identity. Agents accept it even if its revision is lower than their last.
pub fn new_identity(revision: u64) -> Position {
    Position { store: uuid::Uuid::new_v4().to_string(), revision }
}
