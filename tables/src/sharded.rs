//! A map that is cheap to copy, and cheap to compare with an earlier copy of itself.
//!
//! A target is always handed its whole desired state. This map keeps that from costing as much as the state is large:
//! a copy shares its storage with the original, and a comparison skips whatever is still shared.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::sync::Arc;

use itertools::{EitherOrBoth, Itertools};

/// The entries whose keys have one hash, sorted by key. A shard is never empty.
type Shard<K, V> = Arc<Vec<(K, V)>>;

/// A copy-on-write map. Its entries are spread over 256 shards by a hash of their keys, so they come in no useful
/// order.
///
/// A change copies only the shard that it touches. Values should therefore be cheap to clone.
#[derive(Debug)]
pub struct ShardedMap<K, V> {
    shards: Arc<BTreeMap<u8, Shard<K, V>>>,
    len: usize,
}

fn shard_of(key: &(impl Hash + ?Sized)) -> u8 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(key) as u8
}

fn position<K: Borrow<Q>, V, Q: Ord + ?Sized>(shard: &[(K, V)], key: &Q) -> Result<usize, usize> {
    shard.binary_search_by(|(own, _)| own.borrow().cmp(key))
}

impl<K, V> ShardedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.shards.values().flat_map(|shard| shard.iter().map(|(key, value)| (key, value)))
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.iter().map(|(_, value)| value)
    }

    pub fn get<Q: Hash + Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let shard = self.shards.get(&shard_of(key))?;
        Some(&shard[position(shard, key).ok()?].1)
    }
}

impl<K: Hash + Ord + Clone, V: Clone> ShardedMap<K, V> {
    /// Returns the value that the key had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let shard = Arc::make_mut(Arc::make_mut(&mut self.shards).entry(shard_of(&key)).or_default());
        match position(shard, &key) {
            Ok(index) => Some(std::mem::replace(&mut shard[index].1, value)),
            Err(index) => {
                shard.reserve_exact(1);
                shard.insert(index, (key, value));
                self.len += 1;
                None
            }
        }
    }

    pub fn remove<Q: Hash + Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let number = shard_of(key);
        let index = position(self.shards.get(&number)?, key).ok()?;
        let shards = Arc::make_mut(&mut self.shards);
        let shard = Arc::make_mut(shards.get_mut(&number)?);
        let (_, value) = shard.remove(index);
        if shard.is_empty() {
            shards.remove(&number);
        }
        self.len -= 1;
        Some(value)
    }
}

impl<K: Ord, V: PartialEq> ShardedMap<K, V> {
    /// The entries that `other` lacks, or has with another value. With no `other`, that is all of them.
    pub fn difference<'a>(&'a self, other: Option<&'a Self>) -> impl Iterator<Item = (&'a K, &'a V)> {
        let is_same = other.is_some_and(|other| Arc::ptr_eq(&self.shards, &other.shards));
        let (own, others) = (self.shards.iter(), other.into_iter().flat_map(|other| other.shards.iter()));
        let pairs = own.merge_join_by(others, |own, other| own.0.cmp(other.0)).take_while(move |_| !is_same);
        let unshared = pairs.filter_map(|pair| match pair {
            EitherOrBoth::Both((_, own), (_, other)) => (!Arc::ptr_eq(own, other)).then(|| (own, &other[..])),
            EitherOrBoth::Left((_, own)) => Some((own, &[][..])),
            EitherOrBoth::Right(_) => None,
        });
        unshared.flat_map(|(own, other)| {
            own.iter().merge_join_by(other, |own, other| own.0.cmp(&other.0)).filter_map(|pair| match pair {
                EitherOrBoth::Both(own, other) if own.1 == other.1 => None,
                pair => pair.left().map(|(key, value)| (key, value)),
            })
        })
    }
}

impl<K, V> Clone for ShardedMap<K, V> {
    fn clone(&self) -> Self {
        Self { shards: self.shards.clone(), len: self.len }
    }
}

impl<K, V> Default for ShardedMap<K, V> {
    fn default() -> Self {
        Self { shards: Arc::default(), len: 0 }
    }
}

impl<K: Ord, V: PartialEq> PartialEq for ShardedMap<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.len == other.len && self.difference(Some(other)).next().is_none()
    }
}

impl<K: Hash + Ord + Clone, V: Clone> FromIterator<(K, V)> for ShardedMap<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut map = Self::default();
        entries.into_iter().for_each(|(key, value)| _ = map.insert(key, value));
        map
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_map_and_leaves_its_copies_alone() {
        let (mut map, mut plain, mut random) =
            (ShardedMap::default(), BTreeMap::new(), fastrand::Rng::with_seed(1));
        for _ in 0..200 {
            let (copy, plain_copy) = (map.clone(), plain.clone());
            for _ in 0..random.usize(..20) {
                match (random.u32(..900), random.u8(..3)) {
                    (key, 0) => assert_eq!(map.remove(&key), plain.remove(&key)),
                    (key, value) => assert_eq!(map.insert(key, value), plain.insert(key, value)),
                }
            }
            for (one, other, plain_one, plain_other) in
                [(&map, &copy, &plain, &plain_copy), (&copy, &map, &plain_copy, &plain)]
            {
                let expected = plain_one.iter().filter(|(key, value)| plain_other.get(key) != Some(value));
                assert_eq!(BTreeMap::from_iter(one.difference(Some(other))), expected.collect());
                assert_eq!(BTreeMap::from_iter(one.difference(None)), plain_one.iter().collect());
                assert_eq!((one.len(), one == other), (plain_one.len(), plain_one == plain_other));
            }
        }
    }

    #[test]
    fn a_comparison_reads_only_the_shard_that_changed() {
        #[derive(Clone)]
        struct Counted<'a>(&'a Cell<usize>);
        impl PartialEq for Counted<'_> {
            fn eq(&self, _: &Self) -> bool {
                self.0.update(|count| count + 1);
                true
            }
        }
        let comparisons = Cell::new(0);
        let before: ShardedMap<_, _> = (0..10_000).map(|key| (key, Counted(&comparisons))).collect();
        let mut after = before.clone();
        after.insert(10_000, Counted(&comparisons));
        assert_eq!(Vec::from_iter(after.difference(Some(&before)).map(|(key, _)| *key)), [10_000]);
        assert!((1..80).contains(&comparisons.get()), "{comparisons:?}");
    }
}
