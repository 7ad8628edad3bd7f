//! Reconciles one map with its desired rows: computes the difference, and writes it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::Hash;

use bytemuck::Pod;

use crate::cache_generation::CacheGeneration;
use crate::sentinel::Sentinel;
use crate::{EDITIONS, Error, Map, Object, Spec};

/// A desired map entry, and the owner to blame if it cannot be written.
pub struct Row<K, V, O> {
    pub key: K,
    pub value: V,
    pub owner: O,
}

pub fn row<K, V, O: Clone>(key: K, value: V, owner: &O) -> Row<K, V, O> {
    Row { key, value, owner: owner.clone() }
}

/// The error for each owner that has entries which could not be written. All other owners' entries are in the
/// kernel.
pub type Outcomes<O> = BTreeMap<O, String>;

/// Runs a `pass` that writes rows and returns how many it deleted. If rows failed and deletions may have made
/// room, it runs the pass once more.
pub fn flush<O: Clone + Ord>(
    outcomes: &mut Outcomes<O>,
    mut pass: impl FnMut(&mut dyn FnMut(&O, Error)) -> Result<usize, Error>,
) -> Result<(), Error> {
    for _ in 0..2 {
        outcomes.clear();
        let deleted = pass(&mut |owner, error| {
            outcomes.entry(owner.clone()).or_insert_with(|| error.to_string());
        })?;
        if outcomes.is_empty() || deleted == 0 {
            break;
        }
    }
    Ok(())
}

/// Who writes a map's values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writes {
    Agent,
    /// The programs, as for counters. A row only makes its key exist, and gives the initial value.
    Programs,
}

/// A map with its pending writes and deletions. It does not keep the rows that are written, to save memory on
/// a large goal.
pub struct Table<K, V, O> {
    map: Map<K, V>,
    writes: Writes,
    generation: CacheGeneration,
    to_write: HashMap<K, (V, O)>,
    to_delete: HashSet<K>,
    /// The number of desired rows, written or not.
    wanted: usize,
    sentinel: Sentinel<K>,
}

impl<K: Pod + Eq + Hash, V: Pod + Eq, O: Ord> Table<K, V, O> {
    pub fn open(object: &Object, spec: &Spec<K, V>, writes: Writes) -> Result<Self, Error> {
        let (map, generation) = (object.map(spec)?, CacheGeneration::new(object.map(&EDITIONS)?));
        let (to_write, to_delete) = Default::default();
        Ok(Self { map, writes, generation, to_write, to_delete, wanted: 0, sentinel: Sentinel::new() })
    }

    pub fn map(&self) -> &Map<K, V> {
        &self.map
    }

    pub fn wanted(&self) -> usize {
        self.wanted
    }

    /// The keys that are desired and not yet in the kernel.
    pub fn unwritten(&self) -> impl Iterator<Item = &K> {
        self.to_write.keys()
    }

    /// The values that are queued to be written.
    pub fn queued_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.to_write.values_mut().map(|(value, _)| value)
    }

    /// Whether something else seems to have emptied the map since it was last read back.
    pub fn is_flushed(&mut self) -> bool {
        self.sentinel.check(&self.map)
    }

    /// Queues the writes and deletions that replace the rows `old` with `new`.
    pub fn change(&mut self, old: Vec<Row<K, V, O>>, new: Vec<Row<K, V, O>>) {
        self.wanted = (self.wanted + new.len()).saturating_sub(old.len());
        let mut held = HashMap::with_capacity(old.len());
        for row in old {
            // If the old row was never written, the map may hold an even older value, so its value counts as
            // unknown.
            let value = self.to_write.remove(&row.key).is_none().then_some(row.value);
            held.insert(row.key, value);
        }
        self.queue_differences(held, new);
    }

    /// Reads the whole map, and queues whatever makes it equal to `all`. Returns the number of differences
    /// beyond those that were already queued.
    pub fn resync(&mut self, all: Vec<Row<K, V, O>>) -> Result<usize, Error> {
        let mut held = HashMap::with_capacity(all.len());
        self.map.dump(|key, values| held.extend([(*key, values.first().copied())]))?;
        (self.wanted, self.sentinel) = (all.len(), Sentinel::new());
        let known = self.to_write.drain().count() + self.to_delete.drain().count();
        self.queue_differences(held, all);
        Ok((self.to_write.len() + self.to_delete.len()).saturating_sub(known))
    }

    fn queue_differences(&mut self, mut held: HashMap<K, Option<V>>, wanted: Vec<Row<K, V, O>>) {
        for Row { key, value, owner } in wanted {
            self.to_delete.remove(&key);
            let right = |held: V| held == value || self.writes == Writes::Programs;
            if !held.remove(&key).flatten().is_some_and(right) {
                self.to_write.insert(key, (value, owner));
            }
        }
        self.to_delete.extend(held.into_keys());
    }

    /// Deletes rows from the kernel, and queues them to be written again.
    pub fn withdraw(&mut self, rows: Vec<Row<K, V, O>>) {
        for Row { key, value, owner } in rows {
            self.sentinel.release_if(&self.map, |watched| *watched == key);
            // An error is ignored: the write that follows will then fail too, and that is reported.
            let _ = self.map.delete(&key);
            self.to_write.insert(key, (value, owner));
            self.generation.is_due = true;
        }
    }

    /// Writes the queued rows whose key is `ready`. A row that fails is reported and stays queued.
    pub fn write_if(&mut self, ready: impl Fn(&K) -> bool, failed: &mut dyn FnMut(&O, Error)) {
        self.write_where(|key, _| ready(key), failed);
    }

    /// Like `write_if`, but selects by key and value. If a row fails, the stale entry that it should have
    /// replaced is deleted.
    pub fn write_where(&mut self, ready: impl Fn(&K, &V) -> bool, failed: &mut dyn FnMut(&O, Error)) {
        self.generation.is_due |= !self.to_write.is_empty();
        self.sentinel.release_if(&self.map, |key| self.to_write.contains_key(key));
        // Entries that are queued for deletion still take room until the sweep.
        let fits = self.wanted + self.to_delete.len() <= self.map.capacity() as usize;
        if self.writes == Writes::Agent && fits {
            self.write_together(&ready);
        }
        let mut fails = |key: &K, (value, owner): &(V, O)| {
            let result = match self.writes {
                _ if !ready(key, value) => return true,
                Writes::Agent => self.map.put(key, value).inspect_err(|_| drop(self.map.delete(key))),
                Writes::Programs => self.map.add(key, value),
            };
            result.map_err(|error| failed(owner, error)).is_err()
        };
        if fits {
            self.to_write.retain(|key, row| fails(key, row));
        } else {
            // The rows do not all fit. Owners with the fewest go first, so that only the largest fail, and
            // not all of them.
            let mut by_owner = BTreeMap::<_, Vec<K>>::new();
            self.to_write.iter().for_each(|(key, (_, owner))| by_owner.entry(owner).or_default().push(*key));
            let mut queue: Vec<_> = by_owner.into_values().collect();
            queue.sort_by_key(Vec::len);
            for key in queue.into_iter().flatten() {
                if !fails(&key, &self.to_write[&key]) {
                    self.to_write.remove(&key);
                }
            }
        }
        self.to_write.shrink_to_fit();
        // An error is ignored here. The sweep tries again and reports it.
        let _ = self.generation.publish();
    }

    /// Writes rows in one batch, up to the first that fails.
    fn write_together(&mut self, ready: impl Fn(&K, &V) -> bool) {
        let rows = self.to_write.iter().filter(|(key, (value, _))| ready(key, value));
        let (keys, values): (Vec<K>, Vec<V>) = rows.map(|(key, (value, _))| (*key, *value)).unzip();
        match self.map.put_all(&keys, &values) {
            all if all == self.to_write.len() => self.to_write.clear(),
            some => keys[..some].iter().for_each(|key| drop(self.to_write.remove(key))),
        }
    }
}

/// The two steps of reconciling a table, independent of its key and value types.
pub trait Reconcile<O> {
    /// Writes the queued rows. A row that fails is reported and stays queued.
    fn write(&mut self, failed: &mut dyn FnMut(&O, Error));

    /// Deletes the entries that are no longer desired, and returns their number.
    fn sweep(&mut self) -> Result<usize, Error>;
}

impl<K: Pod + Eq + Hash, V: Pod + Eq, O: Ord> Reconcile<O> for Table<K, V, O> {
    fn write(&mut self, failed: &mut dyn FnMut(&O, Error)) {
        self.write_if(|_| true, failed);
    }

    fn sweep(&mut self) -> Result<usize, Error> {
        let (before, mut failure) = (self.to_delete.len(), None);
        self.sentinel.release_if(&self.map, |key| self.to_delete.contains(key));
        self.to_delete.retain(|key| self.map.delete(key).map_err(|error| failure = Some(error)).is_err());
        self.to_delete.shrink_to_fit();
        if self.wanted > 0 && self.to_write.is_empty() {
            self.sentinel.pick_entry(&self.map);
        }
        self.generation.is_due |= before > 0;
        self.generation.publish().and(failure.map_or(Ok(before), Err))
    }
}
