//! `Tables`, the whole desired state of the switch.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Filter, FilterId, Host, Mirror, Nat, Network};
use crate::balancer::Groups;

/// All that the switch should hold. Parts are compared by pointer first, so a part that the caller reuses costs nothing
/// to apply again.
#[derive(Debug, PartialEq)]
pub struct Tables<O> {
    pub host: Arc<Host<O>>,
    /// The networks, by nonzero numbers.
    pub networks: BTreeMap<u64, Arc<Network<O>>>,
    /// The filters, by `Filter::id`.
    pub filters: BTreeMap<FilterId, Arc<(O, Filter)>>,
    /// The hit counters that the filters' verdicts name, in groups by a number of the caller's.
    pub hit_counters: BTreeMap<u64, Arc<(O, Vec<u64>)>>,
    pub nat: Arc<Nat<O>>,
    /// The load balancers of the networks' internal VIPs.
    pub groups: Groups<O>,
    /// The open ports on each VLAN, which several networks may share.
    pub vlans: BTreeMap<u16, Arc<BTreeSet<u32>>>,
    /// The port mirrors, by nonzero keys.
    pub mirrors: BTreeMap<u64, Arc<Mirror<O>>>,
}

impl<O> Tables<O> {
    pub fn new(host: Arc<Host<O>>) -> Self {
        Self {
            host,
            networks: BTreeMap::new(),
            filters: BTreeMap::new(),
            hit_counters: BTreeMap::new(),
            nat: Arc::default(),
            groups: Groups::new(),
            vlans: BTreeMap::new(),
            mirrors: BTreeMap::new(),
        }
    }
}

impl<O> Clone for Tables<O> {
    fn clone(&self) -> Self {
        Self {
            host: self.host.clone(),
            networks: self.networks.clone(),
            filters: self.filters.clone(),
            hit_counters: self.hit_counters.clone(),
            nat: self.nat.clone(),
            groups: self.groups.clone(),
            vlans: self.vlans.clone(),
            mirrors: self.mirrors.clone(),
        }
    }
}
