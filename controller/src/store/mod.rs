//! The store: a few tables of rows, in one file or in etcd. Each batch of rows is written atomically.
//!
//! It does not know what the rows mean.

mod backup;
mod batch;
mod embedded;
mod etcd;
mod key;
mod log;

pub use self::backup::Backups;
pub use self::batch::{Batch, Row, Table, new_identity, raw};
pub use self::embedded::Embedded;
pub use self::etcd::{Etcd, EtcdFlags, wait_for};
pub use self::key::{KEY_FILE, Key, give_to_owner};
pub use self::log::{Log, compact_periodically};
use crate::Error;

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

    /// The store's name for messages: its file, or etcd's members.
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

    /// Whether it has failed, and only a trial write can tell if it works again.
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

    /// The log in etcd, which other controllers write too. It is `None` for the embedded store.
    pub fn log(&self) -> Option<&Log> {
        if let Self::Etcd(log) = self { Some(log) } else { None }
    }

    pub fn log_mut(&mut self) -> Option<&mut Log> {
        if let Self::Etcd(log) = self { Some(log) } else { None }
    }
}
