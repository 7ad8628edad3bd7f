//! The map in which a node holds its resources' counters.

use std::collections::BTreeMap;
use std::sync::Arc;

use southd_protocol::ResourceRef;
use southd_protocol::counters::Counts;
use southd_tables::ShardedMap;

/// Each resource's counters. Two readings can be compared without visiting the resources that did not change.
pub type Counters = ShardedMap<ResourceRef, Arc<Counts>>;

pub fn sharded(counters: BTreeMap<ResourceRef, Counts>) -> Counters {
    counters.into_iter().map(|(resource, counts)| (resource, Arc::new(counts))).collect()
}

/// The counters in the order of their resources, as commands and metrics show them.
pub fn sorted(counters: &Counters) -> BTreeMap<ResourceRef, Counts> {
    counters.iter().map(|(resource, counts)| (resource.clone(), Counts::clone(counts))).collect()
}
