//! `Entries`, a count of entries for each of the tables that networks share.

use std::ops::{Index, IndexMut};

use southd_protocol::resources::quotas::Table;
use strum::{EnumCount, IntoEnumIterator};

/// A count for each table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entries([u32; Table::COUNT]);

impl Index<Table> for Entries {
    type Output = u32;

    fn index(&self, table: Table) -> &u32 {
        &self.0[table as usize]
    }
}

impl IndexMut<Table> for Entries {
    fn index_mut(&mut self, table: Table) -> &mut u32 {
        &mut self.0[table as usize]
    }
}

impl Entries {
    /// Builds it from counts under the targets' table names. A name that is no `Table` is ignored, because such a map
    /// never fills before one that is.
    pub fn named<N: TryInto<u32>>(counts: impl IntoIterator<Item = (&'static str, N)>) -> Self {
        let mut entries = Self::default();
        for (name, count) in counts {
            let count = count.try_into().unwrap_or(u32::MAX);
            if let Some(table) = (count > 0).then(|| name.parse().ok()).flatten() {
                entries[table] = entries[table].saturating_add(count);
            }
        }
        entries
    }

    pub fn of(table: Table, count: usize) -> Self {
        Self::named([(table.into(), count)])
    }

    /// The tables whose count is not zero, each with its count.
    pub fn iter(&self) -> impl Iterator<Item = (Table, u32)> + use<> {
        Table::iter().zip(self.0).filter(|(_, count)| *count > 0)
    }

    pub fn add(&mut self, other: &Self) {
        *self = self.with(other, u32::saturating_add);
    }

    /// Combines the two numbers of each table.
    pub fn with(&self, other: &Self, combine: fn(u32, u32) -> u32) -> Self {
        Self(std::array::from_fn(|table| combine(self.0[table], other.0[table])))
    }
}

impl<'a> std::iter::Sum<&'a Self> for Entries {
    fn sum<I: Iterator<Item = &'a Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, entries| sum.with(entries, u32::saturating_add))
    }
}
