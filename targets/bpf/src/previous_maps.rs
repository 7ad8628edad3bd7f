//! Carries entries over in an upgrade: reads the map that a previous build pinned, and converts it to this
//! build's layout.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::marker::PhantomData;
use std::ops::Range;
use std::{fs, io};

use aya::maps::MapData;
use bytemuck::Pod;

use crate::btf::{Btf, Fields};
use crate::pin::is_pin_of;
use crate::sys::RawMap;
use crate::{Error, Map, Object, Spec};

/// A conversion between two layouts: the byte range of each shared field, and its new offset. Other fields
/// become zero.
#[derive(Debug, PartialEq)]
struct Conversion(Vec<(Range<usize>, usize)>);

impl Conversion {
    /// Matches fields by name and type. Returns `None` if each layout has a field that the other lacks, since
    /// that is how a field whose meaning has changed appears.
    fn between(old: &Fields, new: &Fields) -> Option<Self> {
        Self::of_shared(old, new).filter(|shared| shared.0.len() == old.len().min(new.len()))
    }

    /// Matches the fields that both layouts have, whatever else they have.
    fn of_shared(old: &Fields, new: &Fields) -> Option<Self> {
        let shared = old.iter().filter_map(|(name, from)| Some((from.clone(), new.get(name)?.start)));
        Some(Self(shared.collect()))
    }

    fn apply<T: Pod>(&self, old: &[u8]) -> T {
        let mut new = T::zeroed();
        for (from, to) in &self.0 {
            bytemuck::bytes_of_mut(&mut new)[*to..][..from.len()].copy_from_slice(&old[from.clone()]);
        }
        new
    }
}

fn layout_of(map: &RawMap) -> io::Result<[Fields; 2]> {
    let bytes = map.btf()?;
    let layout =
        Btf::parse(&bytes).and_then(|btf| btf.fields(map.info.key_type).zip(btf.fields(map.info.value_type)));
    layout.map(Into::into).ok_or_else(|| io::Error::other("the kernel does not describe its fields"))
}

/// The versions of one map that previous builds have pinned. There is usually none, and one after an upgrade.
/// An interrupted upgrade can leave more.
pub struct PreviousMaps<K, V> {
    name: &'static str,
    maps: Vec<(RawMap, [Conversion; 2])>,
    /// The hashes of the entries that the last call of `news` saw.
    seen: Option<(RandomState, HashSet<u64>)>,
    types: PhantomData<(K, V)>,
}

impl Object {
    /// Opens the maps that other builds have pinned under this map's name. One that cannot be read is
    /// skipped, and its error is added to `losses`.
    pub fn previous_maps<K: Pod, V: Pod>(&mut self, spec: &Spec<K, V>) -> PreviousMaps<K, V> {
        self.previous_maps_named(spec.name, spec)
    }

    /// The same for the maps of another `name`, some of whose fields this build has moved to the map of `spec`.
    pub fn previous_maps_named<K: Pod, V: Pod>(
        &mut self,
        name: &str,
        spec: &Spec<K, V>,
    ) -> PreviousMaps<K, V> {
        let mut found = PreviousMaps::none(spec.name);
        let entries = self.directory.iter().flat_map(fs::read_dir).flatten().flatten();
        for entry in entries.filter(|entry| is_pin_of(name, &entry.path())) {
            let mut add = || {
                let old = RawMap::open(&MapData::from_pin(entry.path()).map_err(io::Error::other)?)?;
                found.add(old, &RawMap::open(self.data(spec.name))?, name != spec.name)
            };
            if !self.own_pins().any(|(_, own)| own == entry.path())
                && let Err(source) = add()
            {
                self.losses.push(Error::Access { action: "carry over", table: spec.name, source });
            }
        }
        found
    }
}

impl<K: Pod, V: Pod> PreviousMaps<K, V> {
    fn none(name: &'static str) -> Self {
        Self { name, maps: Vec::new(), seen: None, types: PhantomData }
    }

    fn add(&mut self, old: RawMap, new: &RawMap, is_other_map: bool) -> io::Result<()> {
        let ([old_key, old_value], [key, value]) = (layout_of(&old)?, layout_of(new)?);
        let convert = if is_other_map { Conversion::of_shared } else { Conversion::between };
        let conversions = Conversion::between(&old_key, &key).zip(convert(&old_value, &value));
        self.maps.push((
            old,
            conversions.ok_or_else(|| io::Error::other("its fields have other meanings"))?.into(),
        ));
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.maps.is_empty()
    }

    /// Calls `each` for every entry, converted to this build's layout.
    pub fn dump(&self, mut each: impl FnMut(&K, &[V])) -> Result<(), Error> {
        self.maps.iter().try_for_each(|(map, [of_key, of_value])| {
            let dumped = map.dump(|key, values| {
                let values: Vec<V> =
                    values.chunks(map.value_size).map(|value| of_value.apply(value)).collect();
                each(&of_key.apply(key), &values);
            });
            dumped.map_err(|source| Error::Access { action: "carry over", table: self.name, source })
        })
    }

    /// Calls `take` for each entry that has changed since the last call. Its third argument says whether the
    /// entry should replace an existing one.
    ///
    /// That is false on the first call. An existing entry then comes from an interrupted upgrade, and the one
    /// that expires later should stay.
    pub fn news(&mut self, mut take: impl FnMut(&K, &V, bool) -> Result<(), Error>) -> Result<(), Error> {
        let replaces = self.seen.is_some();
        let ((hasher, before), mut now) = (self.seen.take().unwrap_or_default(), HashSet::new());
        let mut result = Ok(());
        self.dump(|key, values| {
            let hash = hasher.hash_one((bytemuck::bytes_of(key), bytemuck::bytes_of(&values[0])));
            if now.insert(hash) && !before.contains(&hash) && result.is_ok() {
                result = take(key, &values[0], replaces);
            }
        })?;
        self.seen = Some((hasher, now));
        result
    }

    /// Copies the changed entries to `map`. Those for which it has no room are skipped.
    pub fn copy_to(&mut self, map: &Map<K, V>, expires: fn(&V) -> u64) -> Result<(), Error> {
        self.news(|key, value, replaces| {
            let is_due = replaces || map.get(key)?.first().is_none_or(|held| expires(held) < expires(value));
            match is_due.then(|| map.put(key, value)) {
                Some(Err(Error::Full { .. })) | None => Ok(()),
                Some(written) => written,
            }
        })
    }

    pub fn are_larger_than(&self, capacity: u32) -> bool {
        self.maps.iter().any(|(map, _)| map.info.capacity > capacity)
    }

    /// Adds the old counters to this build's map, through its `ADD_COUNTS` program. `counts` must zero the
    /// fields that are not counters.
    pub fn add_to(
        &self,
        object: &mut Object,
        program: &'static str,
        counts: fn(V) -> V,
    ) -> Result<(), Error> {
        let mut result = if self.is_empty() { Ok(()) } else { object.load_program(program) };
        self.dump(|key, values| {
            let mut sums = vec![0u64; size_of::<V>() / 8];
            for value in values.iter().copied().map(counts) {
                let words = bytemuck::bytes_of(&value).as_chunks().0.iter().copied().map(u64::from_ne_bytes);
                sums.iter_mut().zip(words).for_each(|(sum, word)| *sum = sum.wrapping_add(word));
            }
            if result.is_ok() && sums.iter().any(|sum| *sum != 0) {
                let frame = [&[0; 14], bytemuck::bytes_of(key), bytemuck::cast_slice(&sums)].concat();
                result = object.run(program, &frame).map(drop);
            }
        })?;
        result
    }
}

/// The previous builds' versions of several maps of one type whose entries expire, such as an LRU map and its
/// `reserved_` map.
pub struct Recent<K, V>(Vec<(PreviousMaps<K, V>, Spec<K, V>)>);

impl<K: Pod, V: Pod> Recent<K, V> {
    pub fn of(object: &mut Object, specs: impl IntoIterator<Item = Spec<K, V>>) -> Self {
        Self(specs.into_iter().map(|spec| (object.previous_maps(&spec), spec)).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|(old, _)| old.is_empty())
    }

    /// Copies the changed entries of each old map to the map that replaces it.
    pub fn copy_to(&mut self, object: &Object, expires: fn(&V) -> u64) -> Result<(), Error> {
        self.0.iter_mut().try_for_each(|(old, spec)| old.copy_to(&object.map(spec)?, expires))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(names: &str) -> Fields {
        names.chars().enumerate().map(|(at, name)| (name.into(), at..at + 1)).collect()
    }

    #[test]
    fn fields_may_move_come_or_go_but_not_be_renamed() {
        let convert = |old, new| {
            Conversion::between(&bytes(old), &bytes(new)).map(|it| it.apply::<[u8; 3]>(&[1, 2, 3]))
        };
        assert_eq!(convert("abc", "cab"), Some([3, 1, 2]));
        assert_eq!(convert("ab", "xab"), Some([0, 1, 2]));
        assert_eq!(convert("abc", "ca"), Some([3, 1, 0]));
        assert_eq!(convert("abc", "abx"), None);
    }
}
