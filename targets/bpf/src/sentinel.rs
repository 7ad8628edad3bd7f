//! Notices a map that someone else has emptied, for the price of one lookup.

use bytemuck::Pod;

use crate::Map;

/// Watches one entry that is known to have been in the map.
pub(crate) struct Sentinel<K> {
    key: Option<K>,
    is_gone: bool,
}

impl<K: Pod> Sentinel<K> {
    pub(crate) fn new() -> Self {
        Self { key: None, is_gone: false }
    }

    /// Whether the entry has been found missing since the sentinel was made.
    pub(crate) fn check<V: Pod>(&mut self, map: &Map<K, V>) -> bool {
        self.is_gone |= self.key.is_some_and(|key| map.get(&key).is_ok_and(|values| values.is_empty()));
        self.is_gone
    }

    /// Takes a last look at an entry that is about to be written or deleted, which would hide its loss.
    pub(crate) fn release_if<V: Pod>(&mut self, map: &Map<K, V>, is_changing: impl Fn(&K) -> bool) {
        if self.key.as_ref().is_some_and(is_changing) {
            self.check(map);
            self.key = None;
        }
    }

    /// Chooses an entry if it has none. The map must be one that should not be empty.
    pub(crate) fn post<V: Pod>(&mut self, map: &Map<K, V>) {
        if self.key.is_none()
            && let Ok(key) = map.any_key()
        {
            (self.key, self.is_gone) = (key, self.is_gone || key.is_none());
        }
    }
}
