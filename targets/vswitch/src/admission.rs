//! Filters enter the maps whole or not at all, so that one that is too large takes no room from the others.

use std::collections::{BTreeMap, BTreeSet};

use southd_bpf::Error;

use crate::classifier::{self, PAGE_RULES};
use crate::{Filter, FilterId, Tables, layout};

const TABLES: [(&str, u32); 3] = [
    ("acls", layout::ACLS.capacity),
    ("rules", layout::RULES.capacity),
    ("classes", layout::CLASSES.capacity),
];

/// The entries that each filter needs in `TABLES`.
#[derive(Default)]
pub(crate) struct Admission(BTreeMap<FilterId, [usize; 3]>);

fn size(id: FilterId, filter: &Filter) -> [usize; 3] {
    let classes = filter.rules.chunks(PAGE_RULES).map(|rules| classifier::classes(id, 0, rules).count());
    [1, filter.rules.len(), classes.sum()]
}

fn sum(one: [usize; 3], other: [usize; 3]) -> [usize; 3] {
    std::array::from_fn(|table| one[table] + other[table])
}

fn overflow(size: [usize; 3]) -> Option<Error> {
    let ((table, capacity), _) =
        TABLES.into_iter().zip(size).find(|(table, needed)| *needed > table.1 as usize)?;
    Some(Error::Full { table, capacity })
}

impl Admission {
    /// Takes out of `tables` the filters that do not fit, and says why for their owners.
    ///
    /// Those `in_force` come first, then their owners' new ones, and among equals the smallest.
    pub(crate) fn trim<O: Clone + Ord>(
        &mut self,
        tables: &mut Tables<O>,
        in_force: Option<&Tables<O>>,
    ) -> BTreeMap<O, String> {
        self.0.retain(|id, _| tables.filters.contains_key(id));
        let sizes =
            tables.filters.iter().map(|(id, part)| *self.0.entry(*id).or_insert_with(|| size(*id, &part.1)));
        if overflow(sizes.fold([0; 3], sum)).is_none() {
            return BTreeMap::new();
        }
        let held = in_force.iter().flat_map(|tables| &tables.filters);
        let (ids, owners): (BTreeSet<_>, BTreeSet<_>) = held.map(|(id, part)| (*id, &part.0)).unzip();
        let mut queue = Vec::new();
        for (id, part) in &tables.filters {
            queue.push((!ids.contains(id), !owners.contains(&part.0), self.0[id], *id, part.0.clone()));
        }
        queue.sort();
        let (mut used, mut refused) = ([0; 3], BTreeMap::new());
        for (.., size, id, owner) in queue {
            match overflow(sum(used, size)) {
                None => used = sum(used, size),
                Some(full) => {
                    tables.filters.remove(&id);
                    refused.insert(owner, full.to_string());
                }
            }
        }
        tables.hit_counters.retain(|_, part| !refused.contains_key(&part.0));
        refused
    }
}
