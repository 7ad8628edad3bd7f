//! Where the goal is kept: rows in a few tables, written in batches that are whole or absent. It knows no resource.

mod backup;
mod embedded;
mod etcd;
mod key;
mod log;

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use southd_protocol::channel::Position;

pub use self::backup::Backups;
pub use self::embedded::Embedded;
pub use self::etcd::{Etcd, EtcdFlags, wait_for};
pub use self::key::{KEY_FILE, Key, give_to_owner};
pub use self::log::{Log, fold_now_and_then};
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
    /// `None` deletes.
    pub value: Option<Box<RawValue>>,
}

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

pub struct Batch {
    /// Where the store stands after it. The revision moves only when a resource changes.
    pub position: Position,
    /// Whether its rows replace all others.
    pub is_whole: bool,
    pub rows: Vec<Row>,
}

impl Batch {
    /// The one batch that does what these do in turn.
    fn fold(batches: Vec<Self>) -> Option<Self> {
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

/// An identity that no store has had. Agents follow it whatever its revision.
pub fn new_identity(revision: u64) -> Position {
    Position { store: uuid::Uuid::new_v4().to_string(), revision }
}

pub enum Store {
    Embedded(Embedded),
    Etcd(Log),
}

impl Store {
    /// Writes durably. It is `Error::Overtaken` if another controller has written what this one has not read.
    pub fn commit(&mut self, batch: &Batch) -> Result<(), Error> {
        match self {
            Self::Embedded(file) => tokio::task::block_in_place(|| file.commit(batch)),
            Self::Etcd(log) => {
                let written = wait_for(log.commit(batch));
                log.etcd.note_write(written)
            }
        }
    }

    /// The file, or etcd's members.
    pub fn name(&self) -> String {
        match self {
            Self::Embedded(file) => file.name(),
            Self::Etcd(log) => log.etcd.name(),
        }
    }

    /// Why it takes no writes, if it does not.
    pub fn fault(&self) -> Option<String> {
        match self {
            Self::Embedded(file) => file.fault(),
            Self::Etcd(log) => log.etcd.fault(),
        }
    }

    /// Whether only a write can tell if its fault is over.
    pub fn needs_probe(&self) -> bool {
        match self {
            Self::Embedded(file) => file.needs_probe(),
            Self::Etcd(log) => log.etcd.is_refusing(),
        }
    }

    /// Whether it is in an older format, and takes only a whole batch.
    pub fn awaits_rewrite(&self) -> bool {
        matches!(self, Self::Embedded(file) if file.awaits_rewrite())
    }

    /// Present if other controllers write too.
    pub fn log(&mut self) -> Option<&mut Log> {
        if let Self::Etcd(log) = self { Some(log) } else { None }
    }
}
