//! The Adj-RIB-In: the routes that one peer announced, before and after import policy.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;

use super::Path;
use crate::Policy;
use crate::family::{Family, PerFamily};

/// One family's routes. It is copy-on-write, so a snapshot is cheap.
type Table = Arc<BTreeMap<IpNet, Entry>>;

#[derive(Clone)]
struct Entry {
    received: Arc<Path>,
    accepted: Option<Arc<Path>>,
}

/// One peer's routes, each either fresh or stale. Rejected routes are kept and counted too, as a new policy
/// may accept them.
#[derive(Clone, Default)]
pub struct AdjRibIn {
    fresh: PerFamily<Table>,
    stale: PerFamily<Table>,
    /// The policy's last modified attributes, kept so that the next prefix can share them.
    last_changed: Option<Arc<Path>>,
    has_news: bool,
}

/// Removes a prefix, and returns whether it was there.
fn remove(table: &mut Table, prefix: IpNet) -> bool {
    table.contains_key(&prefix) && Arc::make_mut(table).remove(&prefix).is_some()
}

fn judge(
    policy: &Policy,
    prefix: IpNet,
    path: &Arc<Path>,
    last: &mut Option<Arc<Path>>,
) -> Option<Arc<Path>> {
    let Cow::Owned(changed) = crate::policy::evaluate(policy, prefix, path)? else {
        return Some(path.clone());
    };
    if last.as_deref() != Some(&changed) {
        *last = Some(Arc::new(changed));
    }
    last.clone()
}

impl AdjRibIn {
    pub fn insert(&mut self, prefix: IpNet, path: &Arc<Path>, policy: &Policy) {
        let family = Family::of(prefix.addr());
        let entry =
            Entry { received: path.clone(), accepted: judge(policy, prefix, path, &mut self.last_changed) };
        remove(&mut self.stale[family], prefix);
        Arc::make_mut(&mut self.fresh[family]).insert(prefix, entry);
        self.has_news = true;
    }

    pub fn remove(&mut self, prefix: IpNet) {
        let family = Family::of(prefix.addr());
        self.has_news |= remove(&mut self.stale[family], prefix) | remove(&mut self.fresh[family], prefix);
    }

    /// Applies a new import policy to all routes.
    pub fn reapply(&mut self, policy: &Policy) {
        for table in self.fresh.0.iter_mut().chain(&mut self.stale.0) {
            for (prefix, entry) in Arc::make_mut(table) {
                entry.accepted = judge(policy, *prefix, &entry.received, &mut self.last_changed);
            }
        }
        self.has_news = true;
    }

    /// Keeps only the lowest `most` fresh prefixes of each family. Returns whether there were more.
    pub fn truncate(&mut self, most: usize) -> bool {
        let mut had_more = false;
        for table in &mut self.fresh.0 {
            while table.len() > most {
                had_more |= Arc::make_mut(table).pop_last().is_some();
            }
        }
        self.has_news |= had_more;
        had_more
    }

    /// Marks a family's routes as stale, for a graceful restart. Those still stale from an earlier restart
    /// are deleted.
    pub fn make_stale(&mut self, family: Family) {
        self.stale[family] = std::mem::take(&mut self.fresh[family]);
        self.has_news = true;
    }

    pub fn drop_stale(&mut self, family: Family) {
        self.has_news |= !std::mem::take(&mut self.stale[family]).is_empty();
    }

    pub fn mark_news(&mut self) {
        self.has_news = true;
    }

    /// Whether the routes may have changed since the last call.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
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

    /// Each accepted route, with whether it is stale.
    pub fn routes(&self) -> impl Iterator<Item = (IpNet, &Path, bool)> {
        [(&self.fresh, false), (&self.stale, true)].into_iter().flat_map(|(tables, is_stale)| {
            let entries = tables.0.iter().flat_map(|table| table.iter());
            entries.filter_map(move |(prefix, entry)| Some((*prefix, entry.accepted.as_deref()?, is_stale)))
        })
    }
}
