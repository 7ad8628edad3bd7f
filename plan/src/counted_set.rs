//! `CountedSet`, a set with a reference count for each item.

use std::collections::BTreeMap;

/// A set in which an item stays until it has been removed as often as it was added.
#[derive(Debug, PartialEq)]
pub struct CountedSet<T>(BTreeMap<T, usize>);

impl<T> Default for CountedSet<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Ord> CountedSet<T> {
    /// Returns whether the item is new to the set.
    pub fn add(&mut self, item: T) -> bool {
        *self.0.entry(item).and_modify(|count| *count += 1).or_insert(1) == 1
    }

    /// Returns whether the item has left the set.
    pub fn remove(&mut self, item: &T) -> bool {
        let Some(count) = self.0.get_mut(item) else { return false };
        *count -= 1;
        *count == 0 && self.0.remove(item).is_some()
    }

    pub fn contains(&self, item: &T) -> bool {
        self.0.contains_key(item)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.keys()
    }
}
