//! The store in etcd: a log of batches, because one `apply` may be far larger than one of etcd's transactions.
//!
//! A batch is added by a transaction that also moves `head`, and that fails if its writer has not read the one before.

mod entry;
mod fold;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use etcd_client::{Compare, CompareOp, PutOptions, Txn, TxnOp};
use serde::{Deserialize, Serialize};

use self::entry::{Entry, Mark};
pub use self::fold::fold_now_and_then;
use super::etcd::found;
use super::{Batch, Etcd, Key, new_identity, raw};
use crate::Error;

const FORMAT: u32 = 1;

/// Under the key `meta`.
#[derive(Serialize, Deserialize)]
struct Meta {
    format: u32,
    /// A fingerprint, so that no controller seals what the others cannot open.
    key: String,
}

pub struct Log {
    pub etcd: Arc<Etcd>,
    /// The last batch that was read or written.
    mark: Mark,
    /// While one of these keys exists, only its owner writes. So a busy controller cannot starve another.
    turn: String,
    may_have_turn: bool,
    has_turn: bool,
}

impl Log {
    /// Begins an empty log if there is none. `name` is this controller's.
    pub async fn open(etcd: Arc<Etcd>, key: &Key, name: &str) -> Result<Self, Error> {
        let empty = Batch { position: new_identity(0), is_whole: true, rows: Vec::new() };
        let first = Entry::stage(&etcd, &Mark::default().next(), &empty).await?;
        let meta = raw(&Meta { format: FORMAT, key: key.fingerprint() });
        let begin = Txn::new()
            .when([Compare::version(etcd.key("meta"), CompareOp::Equal, 0)])
            .and_then([first.append(&etcd), vec![TxnOp::put(etcd.key("meta"), meta.get(), None)]].concat())
            .or_else([TxnOp::get(etcd.key("meta"), None)]);
        // One that is there must open without a write.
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
        let turn = etcd.turn_of(name);
        Ok(Self { etcd, mark: Mark::default(), turn, may_have_turn: false, has_turn: false })
    }

    pub fn is_at(&self, head: &[u8]) -> bool {
        self.mark.head().as_bytes() == head
    }

    /// Makes the next read a fresh one, and every commit until then fail.
    pub fn rewind(&mut self) {
        self.mark = Mark::default();
    }

    /// The batches since the last that was read or written, or one whole batch if those are gone.
    pub async fn news(&mut self) -> Result<Vec<Batch>, Error> {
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
        let (etcd, turn) = (&*self.etcd, self.turn.as_str());
        etcd.check()?;
        let entry = Entry::stage(etcd, &self.mark.next(), batch).await?;
        let (first, end) = (etcd.key("turns/"), etcd.key("turns0"));
        let is_vacant =
            |from: &str, to: &str| Compare::version(from, CompareOp::Equal, 0).with_range(to.to_owned());
        let mut otherwise = vec![TxnOp::get(entry.key(etcd), None)];
        let lease = etcd.lease.load(Relaxed);
        if lease != 0 {
            let take = TxnOp::put(turn, "", Some(PutOptions::new().with_lease(lease)));
            otherwise.push(TxnOp::txn(Txn::new().when([is_vacant(&first, &end)]).and_then([take])));
        }
        otherwise.push(TxnOp::get(turn, None));
        let mut conditions = vec![
            Compare::value(etcd.key("head"), CompareOp::Equal, self.mark.head()),
            is_vacant(&first, turn),
            is_vacant(&format!("{turn}\0"), &end),
        ];
        conditions.extend(entry.is_staged(etcd));
        let transaction = Txn::new()
            .when(conditions)
            .and_then([entry.append(etcd), vec![TxnOp::delete(turn, None)]].concat())
            .or_else(otherwise);
        (self.may_have_turn, self.has_turn) = (true, false);
        let response = etcd.transact(transaction).await?;
        let found = found(&response);
        self.has_turn = found.last().is_some_and(|last| last.key() == turn.as_bytes());
        self.may_have_turn = self.has_turn;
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
    pub fn has_turn(&self) -> bool {
        self.has_turn
    }

    /// For a turn that was seen in etcd. An attempt that was given up may have arrived late, and taken it.
    pub fn suspect_turn(&mut self) {
        self.may_have_turn = true;
    }

    /// For when no commit follows one that was overtaken.
    pub fn yield_turn(&mut self) {
        if self.may_have_turn && self.etcd.check().is_ok() {
            let deleted = super::wait_for(self.etcd.delete(&self.turn, None));
            (self.may_have_turn, self.has_turn) = (deleted.is_err(), false);
        }
    }
}
