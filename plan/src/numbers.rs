//! Small numbers for things that come and go.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;
use std::ops::RangeInclusive;

/// Each begins at a hash of its key, so that one that comes or goes seldom moves another.
pub(crate) fn assign<K: Hash + Ord>(keys: BTreeSet<K>, range: RangeInclusive<u16>) -> BTreeMap<K, u16> {
    let mut taken = BTreeSet::new();
    let number = |key: K| {
        let first = range.start() + (southd_tables::fingerprint(&key).get() % range.len() as u64) as u16;
        Some((key, (first..=*range.end()).chain(*range.start()..first).find(|number| taken.insert(*number))?))
    };
    keys.into_iter().filter_map(number).collect()
}
