//! The counters that a node reports.

use std::collections::BTreeMap;
use std::sync::Arc;

use southd_protocol::ResourceRef;
use southd_protocol::counters::Counts;
use southd_tables::ShardedMap;

/// By resource. Finding those that changed since an earlier reading costs no walk over the others.
pub type Counters = ShardedMap<ResourceRef, Arc<Counts>>;

pub fn sharded(counters: BTreeMap<ResourceRef, Counts>) -> Counters {
    counters.into_iter().map(|(resource, counts)| (resource, Arc::new(counts))).collect()
}

/// In the order of the resources, as commands and metrics show them.
pub fn sorted(counters: &Counters) -> BTreeMap<ResourceRef, Counts> {
    counters.iter().map(|(resource, counts)| (resource.clone(), Counts::clone(counts))).collect()
}
