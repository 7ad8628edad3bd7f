//! Log compaction. It replaces old batches by one whole batch, which keeps the log at about twice the size of the goal.

use std::time::Duration;

use etcd_client::{Compare, CompareOp, Txn};

use super::entry::{self, Entry};
use crate::Error;
use crate::store::etcd::Etcd;

/// Only batches of this age are compacted, so that every working controller has read them.
const AGE: Duration = Duration::from_secs(3);
const LEAST_BYTES: usize = 1 << 20;

/// Compacts the log whenever it has doubled. One controller is enough, and `is_due` says if it is this one. It is
/// safe for several to do so at once.
pub async fn compact_periodically(etcd: &Etcd, is_due: impl Fn() -> bool) {
    loop {
        let head = etcd.head().await.unwrap_or_default();
        tokio::time::sleep(AGE).await;
        let number = String::from_utf8_lossy(&head).split(' ').next().and_then(|number| number.parse().ok());
        if let Some(number @ 1..) = number.filter(|_| is_due() && !etcd.is_refusing())
            && let Err(error) = compact(etcd, number).await
        {
            tracing::warn!("cannot fold the log: {error}");
        }
    }
}

async fn compact(etcd: &Etcd, number: u64) -> Result<(), Error> {
    let ends =
        etcd.read(&[entry::range(etcd, 0, number, 1), entry::range(etcd, number - 1, number, 1)]).await?;
    let [first, stored] = &ends[..] else { return Ok(()) };
    let (first, last): (Entry, Entry) = (entry::parse(first)?, entry::parse(stored)?);
    if last.mark.written.saturating_sub(first.mark.written) < first.bytes.max(LEAST_BYTES) as u64 {
        return Ok(());
    }
    let batches = entry::load(etcd, entry::list(etcd, 0, number).await?.1).await?;
    let Some(whole) = batches.first().filter(|batch| batch.is_whole) else { return Ok(()) };
    let mut compacted = Entry::stage(etcd, &last.mark, whole).await?;
    compacted.mark = last.mark;
    let is_unchanged = Compare::mod_revision(stored.key(), CompareOp::Equal, stored.mod_revision());
    // Its parts stay even if this fails: an attempt whose answer was lost may have put them to use.
    etcd.transact(Txn::new().when([is_unchanged]).and_then(compacted.put(etcd))).await.map(drop)
}
