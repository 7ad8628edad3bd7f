//! `Tables`, the whole desired state of the switch.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use super::{Filter, FilterId, Host, Mirror, Nat, Network, TagId, TagMembers};
use crate::balancer::Groups;

/// All that the switch should hold. Parts are compared by pointer first, so a part that the caller reuses costs nothing
/// to apply again.
#[derive(Debug)]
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
    /// The members of security tags, by the numbers of the networks that have any.
    pub tags: BTreeMap<u64, Arc<TagMembers<O>>>,
}

impl<O: Ord> PartialEq for Tables<O> {
    fn eq(&self, other: &Self) -> bool {
        let Self { host, networks, filters, hit_counters, nat, groups, vlans, mirrors, tags } = self;
        (host, networks, filters, hit_counters)
            == (&other.host, &other.networks, &other.filters, &other.hit_counters)
            && (nat, groups, vlans, mirrors, tags)
                == (&other.nat, &other.groups, &other.vlans, &other.mirrors, &other.tags)
    }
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
            tags: BTreeMap::new(),
        }
    }
}

impl<O> Tables<O> {
    /// The security tags that an address has for the filters of a network. It takes time in proportion to the members.
    pub fn tags_of(&self, network: u64, address: IpAddr) -> &[TagId] {
        let routes = self.networks.get(&network).and_then(|it| it.routes.get(&network));
        let peer = routes
            .into_iter()
            .flatten()
            .filter(|(prefix, _)| prefix.contains(&address))
            .find_map(|(_, it)| it.peer());
        let tags = self.tags.get(&peer.unwrap_or(network));
        let shared = self
            .networks
            .get(&peer.unwrap_or(network))
            .and_then(|it| it.sharing.addresses.get(&address.into()));
        let set = tags.and_then(|tags| {
            let of_owner = || Some(tags.members.values().find(|it| it.addresses.contains(&address))?.set);
            tags.sets.get(&shared.map(|it| it.tags).or_else(of_owner)?)
        });
        set.map_or(&[], |set| set)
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
            tags: self.tags.clone(),
        }
    }
}
