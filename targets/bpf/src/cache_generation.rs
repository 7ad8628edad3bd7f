//! The generation of the programs' lookup caches. Changing it invalidates them. See `include/lookup_cache.h`.

use crate::{Error, Map, Spec};

/// The map that holds the cache generation.
pub const EDITIONS: Spec<u32, u64> = Spec::new("editions", "ARRAY", 1);

pub(crate) struct CacheGeneration {
    map: Map<u32, u64>,
    /// Whether a row has changed in the current generation. It starts true, as a previous agent may have died
    /// after a write.
    pub is_due: bool,
}

impl CacheGeneration {
    pub(crate) fn new(map: Map<u32, u64>) -> Self {
        Self { map, is_due: true }
    }

    /// Starts a new generation if one is due. The number is random, because every table has its own instance
    /// of this type, and the programs increment the number too.
    pub(crate) fn publish(&mut self) -> Result<(), Error> {
        if self.is_due {
            self.map.put(&0, &fastrand::u64(..1 << 63))?;
            self.is_due = false;
        }
        Ok(())
    }
}
