//! Typed access to one BPF map.

use std::io;
use std::marker::PhantomData;

use bytemuck::{Pod, bytes_of, cast_slice, cast_slice_mut};
use nix::libc;

use crate::Error;
use crate::sys::{DELETE, LOOKUP, RawMap, UPDATE};

/// An open BPF map with keys `K` and values `V`.
pub struct Map<K, V> {
    pub(crate) name: &'static str,
    pub(crate) raw: RawMap,
    types: PhantomData<(K, V)>,
}

impl<K: Pod, V: Pod> Map<K, V> {
    /// Gives a map its types. Returns `None` if its keys or values have another size.
    pub(crate) fn new(name: &'static str, raw: RawMap) -> Option<Self> {
        let fits = (raw.key_size, raw.value_size) == (size_of::<K>(), size_of::<V>());
        fits.then_some(Self { name, raw, types: PhantomData })
    }

    pub fn capacity(&self) -> u32 {
        self.raw.info.capacity
    }

    fn failed(&self, action: &'static str, source: io::Error) -> Error {
        match source.raw_os_error() {
            Some(libc::E2BIG | libc::ENOSPC) => Error::Full { table: self.name, capacity: self.capacity() },
            _ => Error::Access { action, table: self.name, source },
        }
    }

    /// Looks up a key. Returns one value, or one for each CPU in a per-CPU map, or none if the key is absent.
    pub fn get(&self, key: &K) -> Result<Vec<V>, Error> {
        let mut values = vec![V::zeroed(); self.raw.copies];
        match self.raw.element(LOOKUP, bytes_of(key), cast_slice_mut(&mut values), 0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            result => result.map(|()| values).map_err(|error| self.failed("read", error)),
        }
    }

    /// The key of an arbitrary entry, or `None` if the map is empty.
    pub(crate) fn any_key(&self) -> Result<Option<K>, Error> {
        let mut key = K::zeroed();
        match self.raw.any_key(bytemuck::bytes_of_mut(&mut key)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            result => result.map(|()| Some(key)).map_err(|error| self.failed("read", error)),
        }
    }

    fn update(&self, key: &K, value: &V, flags: u64) -> io::Result<()> {
        self.raw.element(UPDATE, bytes_of(key), cast_slice_mut(&mut vec![*value; self.raw.copies]), flags)
    }

    pub fn put(&self, key: &K, value: &V) -> Result<(), Error> {
        self.update(key, value, 0).map_err(|error| self.failed("write", error))
    }

    /// Writes entries in one system call. Returns how many were written before the first failure.
    pub(crate) fn put_all(&self, keys: &[K], values: &[V]) -> usize {
        self.raw.update_all(cast_slice(keys), cast_slice(values))
    }

    /// Adds an entry unless its key already exists.
    pub fn add(&self, key: &K, value: &V) -> Result<(), Error> {
        const ONLY_NEW: u64 = 1;
        match self.update(key, value, ONLY_NEW) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(self.failed("write", error)),
            _ => Ok(()),
        }
    }

    pub fn delete(&self, key: &K) -> Result<(), Error> {
        match self.raw.element(DELETE, bytes_of(key), &mut [], 0) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(self.failed("delete from", error)),
            _ => Ok(()),
        }
    }

    /// Calls `each` for every entry.
    pub fn dump(&self, mut each: impl FnMut(&K, &[V])) -> Result<(), Error> {
        let dumped = self.raw.dump(|key, values| each(bytemuck::from_bytes(key), cast_slice(values)));
        dumped.map_err(|source| Error::Access { action: "read", table: self.name, source })
    }
}
