//! The routes that one peer announced.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;

use super::Path;
use crate::family::{Family, PerFamily};

/// Shared until it is written to, so that a reader takes a copy for nothing.
type Table = Arc<BTreeMap<IpNet, Arc<Path>>>;

/// A prefix is either fresh or stale.
#[derive(Clone, Default)]
pub struct AdjRibIn {
    fresh: PerFamily<Table>,
    stale: PerFamily<Table>,
}

fn remove(table: &mut Table, prefix: IpNet) {
    if table.contains_key(&prefix) {
        Arc::make_mut(table).remove(&prefix);
    }
}

impl AdjRibIn {
    pub fn insert(&mut self, prefix: IpNet, path: &Arc<Path>) {
        let family = Family::of(prefix.addr());
        remove(&mut self.stale[family], prefix);
        Arc::make_mut(&mut self.fresh[family]).insert(prefix, path.clone());
    }

    pub fn remove(&mut self, prefix: IpNet) {
        let family = Family::of(prefix.addr());
        remove(&mut self.stale[family], prefix);
        remove(&mut self.fresh[family], prefix);
    }

    /// Routes that are still stale from the restart before this one go.
    pub fn make_stale(&mut self, family: Family) {
        self.stale[family] = std::mem::take(&mut self.fresh[family]);
    }

    pub fn drop_stale(&mut self, family: Family) {
        self.stale[family] = Table::default();
    }

    pub fn fresh_in(&self, family: Family) -> usize {
        self.fresh[family].len()
    }

    pub fn fresh(&self) -> usize {
        self.fresh.0.iter().map(|table| table.len()).sum()
    }

    pub fn stale(&self) -> usize {
        self.stale.0.iter().map(|table| table.len()).sum()
    }

    /// Each route, and whether it is stale.
    pub fn routes(&self) -> impl Iterator<Item = (IpNet, &Path, bool)> {
        [(&self.fresh, false), (&self.stale, true)].into_iter().flat_map(|(tables, is_stale)| {
            tables
                .0
                .iter()
                .flat_map(|table| table.iter())
                .map(move |(prefix, path)| (*prefix, &**path, is_stale))
        })
    }
}
