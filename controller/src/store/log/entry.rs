//! One batch in etcd. It is stored under `log/NUMBER`, and if it is large its rows are under `parts/`.

use etcd_client::{Compare, CompareOp, DeleteOptions, GetOptions, KeyValue, TxnOp};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use southd_protocol::channel::Position;

use crate::Error;
use crate::store::batch::{Batch, raw};
use crate::store::etcd::Etcd;

const INLINE_BYTES: usize = 64 << 10;
/// etcd takes 1.5 MiB in one request unless it is told otherwise.
const PART_BYTES: usize = 512 << 10;
const PAGE: usize = 256;

/// A place in the log.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct LogPosition {
    pub number: u64,
    /// A random token. It tells apart two batches with the same number, as from two writers or after a restore of etcd.
    token: String,
    /// The token of the batch before.
    after: String,
    /// The bytes of all batches up to here.
    pub written: u64,
}

impl LogPosition {
    pub(super) fn head(&self) -> String {
        format!("{} {}", self.number, self.token)
    }

    pub(super) fn next(&self) -> Self {
        let (token, after) = (uuid::Uuid::new_v4().to_string(), self.token.clone());
        Self { number: self.number.saturating_add(1), token, after, written: self.written }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Entry {
    pub mark: LogPosition,
    position: Position,
    pub is_whole: bool,
    pub bytes: usize,
    rows: Rows,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Rows {
    Here(Box<RawValue>),
    /// The keys are this name and a count from 0.
    Parts(String),
}

/// A key with a padded number, so that keys sort as their numbers do.
fn numbered(list: &str, number: u64) -> String {
    format!("{list}/{number:020}")
}

pub(super) fn parse<T: DeserializeOwned>(stored: &KeyValue) -> Result<T, Error> {
    serde_json::from_slice(stored.value())
        .map_err(|error| unreadable(&String::from_utf8_lossy(stored.key()), error))
}

fn unreadable(key: &str, error: serde_json::Error) -> Error {
    Error::Store(format!("the key {key:?} in etcd cannot be read: {error}"))
}

impl Entry {
    /// Makes the entry for a batch, and writes its parts. They mean nothing until the entry itself is written.
    pub(super) async fn stage(etcd: &Etcd, mark: &LogPosition, batch: &Batch) -> Result<Self, Error> {
        let json = raw(&batch.rows);
        let bytes = json.get().len();
        let rows = if bytes <= INLINE_BYTES {
            Rows::Here(json)
        } else {
            let name = format!("{}/{}/", numbered("parts", mark.number), uuid::Uuid::new_v4());
            for (index, part) in json.get().as_bytes().chunks(PART_BYTES).enumerate() {
                etcd.run([TxnOp::put(etcd.key(&format!("{name}{index}")), part, None)]).await?;
            }
            Rows::Parts(name)
        };
        let mark = LogPosition { written: mark.written.saturating_add(bytes as u64), ..mark.clone() };
        Ok(Self { mark, position: batch.position.clone(), is_whole: batch.is_whole, bytes, rows })
    }

    /// Deletes its parts. If that fails, the next whole batch deletes them.
    pub(super) async fn unstage(&self, etcd: &Etcd) {
        if let Rows::Parts(name) = &self.rows {
            let _ = etcd.delete(&etcd.key(name), Some(DeleteOptions::new().with_prefix())).await;
        }
    }

    /// The condition that its parts still exist. A request that timed out may reach etcd after `unstage`.
    pub(super) fn is_staged(&self, etcd: &Etcd) -> Option<Compare> {
        let Rows::Parts(name) = &self.rows else { return None };
        Some(Compare::version(etcd.key(&format!("{name}0")), CompareOp::Greater, 0))
    }

    pub(super) fn follows(&self, mark: &LogPosition) -> bool {
        self.mark.after == mark.token
    }

    pub(super) fn key(&self, etcd: &Etcd) -> String {
        etcd.key(&numbered("log", self.mark.number))
    }

    /// The operations that write the entry. For a whole batch they also delete all earlier entries.
    pub(super) fn put(&self, etcd: &Etcd) -> Vec<TxnOp> {
        let sweep = |list| {
            let before = DeleteOptions::new().with_range(etcd.key(&numbered(list, self.mark.number)));
            TxnOp::delete(etcd.key(&numbered(list, 0)), Some(before))
        };
        let sweeps = ["log", "parts"].into_iter().filter(|_| self.is_whole).map(sweep);
        sweeps.chain([TxnOp::put(self.key(etcd), raw(self).get(), None)]).collect()
    }

    pub(super) fn append(&self, etcd: &Etcd) -> Vec<TxnOp> {
        [self.put(etcd), vec![TxnOp::put(etcd.key("head"), self.mark.head(), None)]].concat()
    }

    async fn load(self, etcd: &Etcd) -> Result<Batch, Error> {
        let key = self.key(etcd);
        let rows = match self.rows {
            Rows::Here(json) => serde_json::from_str(json.get()),
            Rows::Parts(name) => {
                let mut json = Vec::new();
                for index in 0..self.bytes.div_ceil(PART_BYTES) {
                    let part = etcd.get(etcd.key(&format!("{name}{index}")), None).await?;
                    let gone = || Error::Unreachable(format!("{key:?} was replaced while it was read"));
                    json.extend_from_slice(part.first().ok_or_else(gone)?.value());
                }
                serde_json::from_slice(&json)
            }
        };
        let rows = rows.map_err(|error| unreadable(&key, error))?;
        Ok(Batch { position: self.position, is_whole: self.is_whole, rows })
    }
}

/// Reads at most `limit` entries after the number `after`, up to the number `last`.
pub(super) fn range(etcd: &Etcd, after: u64, last: u64, limit: usize) -> (String, GetOptions) {
    let options =
        GetOptions::new().with_range(etcd.key(&numbered("log", last)) + "\0").with_limit(limit as i64);
    (etcd.key(&numbered("log", after.saturating_add(1))), options)
}

/// The head, and the entries after the number `after`, up to the number `last`.
pub(super) async fn list(etcd: &Etcd, mut after: u64, last: u64) -> Result<(Vec<u8>, Vec<Entry>), Error> {
    let (head_key, mut entries) = (etcd.key("head"), Vec::<Entry>::new());
    loop {
        let mut page =
            etcd.read(&[range(etcd, after, last, PAGE), (head_key.clone(), GetOptions::new())]).await?;
        let head = page.pop_if(|last| last.key() == head_key.as_bytes());
        entries.extend(page.iter().map(parse).collect::<Result<Vec<_>, _>>()?);
        after = entries.last().map_or(after, |last| last.mark.number);
        if page.len() < PAGE || after == last {
            return Ok((head.map(|head| head.value().to_vec()).unwrap_or_default(), entries));
        }
    }
}

/// Loads the entries' batches. If one is whole they are merged into one, so that the reader skips the old states.
pub(super) async fn load(etcd: &Etcd, entries: Vec<Entry>) -> Result<Vec<Batch>, Error> {
    let (whole, mut batches) = (entries.iter().rposition(|entry| entry.is_whole), Vec::new());
    for entry in entries.into_iter().skip(whole.unwrap_or(0)) {
        batches.push(entry.load(etcd).await?);
    }
    Ok(if whole.is_some() { Batch::merge(batches).into_iter().collect() } else { batches })
}
