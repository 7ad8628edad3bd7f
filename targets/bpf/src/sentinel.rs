//! Detects, with a single lookup, that something else has emptied a map.

use bytemuck::Pod;

use crate::Map;

/// Watches one entry that is known to have been in a map.
pub(crate) struct Sentinel<K> {
    key: Option<K>,
    is_gone: bool,
}

impl<K: Pod> Sentinel<K> {
    pub(crate) fn new() -> Self {
        Self { key: None, is_gone: false }
    }

    /// Looks the entry up. Returns whether it has ever been found missing.
    pub(crate) fn check<V: Pod>(&mut self, map: &Map<K, V>) -> bool {
        self.is_gone |= self.key.is_some_and(|key| map.get(&key).is_ok_and(|values| values.is_empty()));
        self.is_gone
    }

    /// Stops watching the entry if it is about to be written or deleted. It checks once more first, as the
    /// write would hide a loss.
    pub(crate) fn release_if<V: Pod>(&mut self, map: &Map<K, V>, is_changing: impl Fn(&K) -> bool) {
        if self.key.as_ref().is_some_and(is_changing) {
            self.check(map);
            self.key = None;
        }
    }

    /// Picks an entry to watch, if there is none yet. Call it only for a map that should not be empty.
    pub(crate) fn pick_entry<V: Pod>(&mut self, map: &Map<K, V>) {
        if self.key.is_none()
            && let Ok(key) = map.any_key()
        {
            (self.key, self.is_gone) = (key, self.is_gone || key.is_none());
        }
    }
}
