//! The NICs of a network that are on other hosts.
//!
//! They make up most of a large network. They are kept apart from the rest of it, so that adding or removing one costs
//! only its own entries.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use super::{Member, Network, Tables};
use crate::ShardedMap;

/// Members of one network in addition to `Network::members`. All have `Place::Remote`.
#[derive(Clone, Debug)]
pub struct RemoteMembers<O> {
    /// The members, by their owners.
    pub members: ShardedMap<O, Arc<Member<O>>>,
    /// The flood list: each subnet's index, with every host on which one of them has an address in that subnet.
    pub flood_list: Arc<BTreeSet<(usize, IpAddr)>>,
}

impl<O: Ord> PartialEq for RemoteMembers<O> {
    fn eq(&self, other: &Self) -> bool {
        self.members == other.members && self.flood_list == other.flood_list
    }
}

impl<O> Default for RemoteMembers<O> {
    fn default() -> Self {
        Self { members: ShardedMap::default(), flood_list: Arc::default() }
    }
}

impl<O: Ord + Clone> RemoteMembers<O> {
    /// A copy of `network` that has these among its own members, all in the order of their owners.
    pub fn merged_into(&self, network: &Network<O>) -> Network<O> {
        let mut merged = network.clone();
        merged.members.extend(self.members.values().map(|member| Member::clone(member)));
        merged.members.sort_by(|one, other| one.owner.cmp(&other.owner));
        merged
    }
}

/// Everything that the switch should hold, with each network's remote members apart.
#[derive(Clone, Debug)]
pub struct SplitTables<O> {
    pub tables: Tables<O>,
    /// By the same numbers as `Tables::networks`.
    pub remote: BTreeMap<u64, RemoteMembers<O>>,
}

impl<O: Ord + Clone> SplitTables<O> {
    /// The same state in one piece. It takes time in proportion to the networks' sizes.
    pub fn merged(mut self) -> Tables<O> {
        for (id, network) in &mut self.tables.networks {
            if let Some(remote) = self.remote.get(id) {
                *network = Arc::new(remote.merged_into(network));
            }
        }
        self.tables
    }
}
