//! A private copy of a loaded object, for trace runs, which must not change real state.
//!
//! The copy has the same programs, and reads the real configuration maps. For each map that the programs
//! write, it has a private one that starts empty.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bytemuck::Pod;

use crate::sys::RawMap;
use crate::{EDITIONS, Error, Map, Object, Spec};

/// The most entries in a private map.
const CAPACITY: u32 = 131_072;

/// Everything needed to load a copy. It can be sent to another thread, as the verifier is slow.
pub struct TraceSpec {
    bytes: &'static [u8],
    shared: BTreeMap<&'static str, PathBuf>,
    originals: BTreeMap<&'static str, RawMap>,
}

/// A loaded copy of an object, with handles on the real maps that its private ones replace.
pub struct TracePrograms {
    pub object: Object,
    originals: BTreeMap<&'static str, RawMap>,
}

impl Object {
    /// Prepares a copy of the programs for a trace run. The copy uses the real maps for which `shares` is
    /// true, and private ones for the rest. `bytes` must be the object file that this was loaded from.
    pub fn trace_spec(
        &self,
        bytes: &'static [u8],
        shares: impl Fn(&str) -> bool,
    ) -> Result<TraceSpec, Error> {
        // Restore any lost pins first, or the copy would pin an empty map in their place.
        self.repin()?;
        let (shared, own): (BTreeMap<_, _>, _) =
            self.pins.clone().into_iter().partition(|(name, _)| *name == EDITIONS.name || shares(name));
        let originals =
            own.into_keys().map(|name| Ok((name, self.raw(name)?))).collect::<Result<_, Error>>()?;
        Ok(TraceSpec { bytes, shared, originals })
    }
}

impl TraceSpec {
    pub fn load(self) -> Result<TracePrograms, Error> {
        let own = self.originals.iter().map(|(name, map)| (*name, map.info.capacity.min(CAPACITY)));
        Ok(TracePrograms { object: Object::create(self.bytes, own, self.shared)?, originals: self.originals })
    }
}

impl TracePrograms {
    /// Opens the real map that a private one replaces.
    pub fn original<K: Pod, V: Pod>(&self, spec: &Spec<K, V>) -> Result<Map<K, V>, Error> {
        let failed = |source| Error::Access { action: "open", table: spec.name, source };
        let raw = self.originals[spec.name].try_clone().map_err(failed)?;
        Ok(Map::new(spec.name, raw).expect("the original was opened with these sizes"))
    }

    /// Fills a private map from the real one, as far as it has room. `choose` returns the value to copy, or
    /// `None` to skip.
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
