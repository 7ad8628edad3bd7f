//! A second copy of a loaded object, for runs that must change nothing.
//!
//! It has the same programs and reads the same tables. Each map that the programs write is its own, and begins empty.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bytemuck::Pod;

use crate::sys::RawMap;
use crate::{Error, Map, Object, Spec};

/// The most entries in a map of its own.
pub(crate) const CAPACITY: u32 = 131_072;

/// What a twin is made from. The verifier takes long, so it can go to another thread.
pub struct Blueprint {
    pub(crate) bytes: &'static [u8],
    pub(crate) shared: BTreeMap<&'static str, PathBuf>,
    pub(crate) originals: BTreeMap<&'static str, RawMap>,
}

pub struct Twin {
    pub object: Object,
    originals: BTreeMap<&'static str, RawMap>,
}

impl Blueprint {
    pub fn load(self) -> Result<Twin, Error> {
        let own = self.originals.iter().map(|(name, map)| (*name, map.info.capacity.min(CAPACITY)));
        Ok(Twin { object: Object::create(self.bytes, own, self.shared)?, originals: self.originals })
    }
}

impl Twin {
    /// The map that one of its own stands for.
    pub fn original<K: Pod, V: Pod>(&self, spec: &Spec<K, V>) -> Result<Map<K, V>, Error> {
        let failed = |source| Error::Access { action: "open", table: spec.name, source };
        let raw = self.originals[spec.name].try_clone().map_err(failed)?;
        Ok(Map::new(spec.name, raw).expect("the original was opened with these sizes"))
    }

    /// Gives one of its own maps what `choose` makes of the original's entries, while there is room.
    pub fn seed<K: Pod, V: Pod>(
        &self,
        spec: &Spec<K, V>,
        choose: impl Fn(&K, &V) -> Option<V>,
    ) -> Result<(), Error> {
        let (own, mut chosen) = (self.object.map(spec)?, Vec::new());
        self.original(spec)?
            .dump(|key, values| chosen.extend(choose(key, &values[0]).map(|it| (*key, it))))?;
        chosen.iter().take(own.capacity() as usize).try_for_each(|(key, value)| own.put(key, value))
    }
}
