//! Assigns small, stable numbers to things that come and go, such as aliases and QoS classes.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;
use std::ops::RangeInclusive;

/// Gives each key a distinct number in `range`. The search starts at a hash of the key, so adding or removing a key
/// seldom moves another.
pub(crate) fn assign<K: Hash + Ord>(keys: BTreeSet<K>, range: RangeInclusive<u16>) -> BTreeMap<K, u16> {
    let mut taken = BTreeSet::new();
    let number = |key: K| {
        let first = range.start() + (southd_tables::fingerprint(&key).get() % range.len() as u64) as u16;
        Some((key, (first..=*range.end()).chain(*range.start()..first).find(|number| taken.insert(*number))?))
    };
    keys.into_iter().filter_map(number).collect()
}
