//! The store in etcd: a log of batches, because one `apply` may be far larger than one of etcd's transactions.
//!
//! A batch is added by a transaction that also moves `head`, and that fails if its writer has not read the one before.
//!
//! A controller that loses such a race takes the write lock, a key under `turns/`. While that key exists only its owner
//! can write, so a busy controller cannot starve another. The key expires with its owner's lease.

mod compaction;
mod entry;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use etcd_client::{Compare, CompareOp, PutOptions, Txn, TxnOp};
use serde::{Deserialize, Serialize};

pub use self::compaction::compact_periodically;
use self::entry::{Entry, LogPosition};
use super::batch::{Batch, new_identity, raw};
use super::etcd::{Etcd, found, wait_for};
use super::key::Key;
use crate::Error;

const FORMAT: u32 = 1;

/// The value of the key `meta`.
#[derive(Serialize, Deserialize)]
struct Meta {
    format: u32,
    /// A fingerprint of the secret key, so that no controller encrypts what the others cannot decrypt.
    key: String,
}

pub struct Log {
    pub etcd: Arc<Etcd>,
    /// The last batch that was read or written.
    mark: LogPosition,
    /// The key by which this controller holds the write lock.
    lock_key: String,
    may_have_write_lock: bool,
    has_write_lock: bool,
}

impl Log {
    /// Opens the log, or creates an empty one. `name` is this controller's address.
    pub async fn open(etcd: Arc<Etcd>, key: &Key, name: &str) -> Result<Self, Error> {
        let empty = Batch { position: new_identity(0), is_whole: true, rows: Vec::new() };
        let first = Entry::stage(&etcd, &LogPosition::default().next(), &empty).await?;
        let meta = raw(&Meta { format: FORMAT, key: key.fingerprint() });
        let begin = Txn::new()
            .when([Compare::version(etcd.key("meta"), CompareOp::Equal, 0)])
            .and_then([first.append(&etcd), vec![TxnOp::put(etcd.key("meta"), meta.get(), None)]].concat())
            .or_else([TxnOp::get(etcd.key("meta"), None)]);
        // An existing log must open without a write, as etcd may be over its quota.
        let mut stored = etcd.get(etcd.key("meta"), None).await?;
        if stored.is_empty() {
            stored = found(&etcd.transact(begin).await?);
        }
        if let Some(stored) = stored.first() {
            let Meta { format, key: fingerprint } = entry::parse(stored)?;
            if format > FORMAT {
                return Err(Error::Store(format!("it has format {format}, and this release reads {FORMAT}")));
            }
            if fingerprint != key.fingerprint() {
                let path = &key.path;
                return Err(Error::Store(format!(
                    "its key is not {path:?}; copy that file from another controller"
                )));
            }
        }
        let lock_key = etcd.write_lock_key(name);
        Ok(Self {
            etcd,
            mark: LogPosition::default(),
            lock_key,
            may_have_write_lock: false,
            has_write_lock: false,
        })
    }

    pub fn is_at(&self, head: &[u8]) -> bool {
        self.mark.head().as_bytes() == head
    }

    /// Makes the next read begin at the start of the log. Every commit fails until then.
    pub fn rewind(&mut self) {
        self.mark = LogPosition::default();
    }

    /// The batches since the last that was read or written, or one whole batch if those are gone.
    pub async fn read_new(&mut self) -> Result<Vec<Batch>, Error> {
        self.etcd.check()?;
        let (head, mut entries) = entry::list(&self.etcd, self.mark.number, u64::MAX).await?;
        if !entries.first().map_or(self.is_at(&head), |first| first.is_whole || first.follows(&self.mark)) {
            entries = entry::list(&self.etcd, 0, u64::MAX).await?.1;
            if !entries.first().is_some_and(|first| first.is_whole) {
                return Err(Error::Store("its keys are gone from etcd".into()));
            }
        }
        let Some(mark) = entries.last().map(|last| last.mark.clone()) else { return Ok(Vec::new()) };
        let batches = entry::load(&self.etcd, entries).await?;
        self.mark = mark;
        Ok(batches)
    }

    pub(super) async fn commit(&mut self, batch: &Batch) -> Result<(), Error> {
        let (etcd, lock_key) = (&*self.etcd, self.lock_key.as_str());
        etcd.check()?;
        let entry = Entry::stage(etcd, &self.mark.next(), batch).await?;
        let (first, end) = (etcd.key("turns/"), etcd.key("turns0"));
        let is_vacant =
            |from: &str, to: &str| Compare::version(from, CompareOp::Equal, 0).with_range(to.to_owned());
        let mut otherwise = vec![TxnOp::get(entry.key(etcd), None)];
        let lease = etcd.lease.load(Relaxed);
        if lease != 0 {
            let take = TxnOp::put(lock_key, "", Some(PutOptions::new().with_lease(lease)));
            otherwise.push(TxnOp::txn(Txn::new().when([is_vacant(&first, &end)]).and_then([take])));
        }
        otherwise.push(TxnOp::get(lock_key, None));
        let mut conditions = vec![
            Compare::value(etcd.key("head"), CompareOp::Equal, self.mark.head()),
            is_vacant(&first, lock_key),
            is_vacant(&format!("{lock_key}\0"), &end),
        ];
        conditions.extend(entry.is_staged(etcd));
        let transaction = Txn::new()
            .when(conditions)
            .and_then([entry.append(etcd), vec![TxnOp::delete(lock_key, None)]].concat())
            .or_else(otherwise);
        (self.may_have_write_lock, self.has_write_lock) = (true, false);
        let response = etcd.transact(transaction).await?;
        let found = found(&response);
        self.has_write_lock = found.last().is_some_and(|last| last.key() == lock_key.as_bytes());
        self.may_have_write_lock = self.has_write_lock;
        // An attempt whose answer was lost may have written it.
        let is_own = |stored| entry::parse(stored).is_ok_and(|stored: Entry| stored.mark == entry.mark);
        if response.succeeded() || found.first().is_some_and(is_own) {
            self.mark = entry.mark;
            return Ok(());
        }
        entry.unstage(etcd).await;
        Err(Error::Overtaken)
    }

    /// Whether the other controllers now wait for this one's next commit.
    pub fn has_write_lock(&self) -> bool {
        self.has_write_lock
    }

    /// Notes that etcd shows this controller as holding the write lock. A request that timed out may have taken it later.
    pub fn note_write_lock(&mut self) {
        self.may_have_write_lock = true;
    }

    /// Releases the write lock. A successful commit does so too, so this is for when none follows.
    pub fn release_write_lock(&mut self) {
        if self.may_have_write_lock && self.etcd.check().is_ok() {
            let deleted = wait_for(self.etcd.delete(&self.lock_key, None));
            (self.may_have_write_lock, self.has_write_lock) = (deleted.is_err(), false);
        }
    }
}
