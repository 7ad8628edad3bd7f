//! The number that tells the programs whether their copies of rows still hold. `include/lookup_cache.h` is their side.

use crate::{Error, Map, Spec};

pub const EDITIONS: Spec<u32, u64> = Spec::new("editions", "ARRAY", 1);

pub(crate) struct Edition {
    map: Map<u32, u64>,
    /// Whether a row has changed since the last edition. An agent that was killed may have left it so.
    pub is_due: bool,
}

impl Edition {
    pub(crate) fn new(map: Map<u32, u64>) -> Self {
        Self { map, is_due: true }
    }

    /// Each table has one of these and the programs count on from it, so it is chosen at random.
    pub(crate) fn publish(&mut self) -> Result<(), Error> {
        if self.is_due {
            self.map.put(&0, &fastrand::u64(..1 << 63))?;
            self.is_due = false;
        }
        Ok(())
    }
}
