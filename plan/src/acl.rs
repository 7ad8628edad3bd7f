//! Compiles ACLs into the switch's filters, one for each direction.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::resources::Acl;
use southd_protocol::resources::acl::{Action, Addresses, Direction, PortRange, Protocol};
use southd_tables::switch::{Address, AddressSet, Filter, FilterId, Network, Rule, Verdict};

/// The filter of an ACL that is missing from the goal. No filter has this ID, and the switch denies all packets of a
/// missing filter.
const ABSENT_FILTER: FilterId = FilterId::MAX;

/// The prefixes that the ACL tags, such as `VIRTUALNETWORK`, stand for in one network.
pub struct Tags {
    address_space: Arc<[IpNet]>,
    /// The sources of health checks, which are the subnets' router addresses.
    probe_sources: Arc<[IpNet]>,
}

impl Tags {
    pub fn of(network: &Network<ResourceRef>) -> Self {
        let probe_sources = network.subnets.iter().map(|subnet| subnet.router.into()).collect();
        Self { address_space: network.address_space.as_slice().into(), probe_sources }
    }

    fn expand(&self, addresses: Addresses) -> AddressSet {
        match addresses {
            Addresses::Any => AddressSet::Any,
            Addresses::Prefix(prefix) => AddressSet::Prefix(prefix),
            Addresses::VirtualNetwork => AddressSet::Inside(self.address_space.clone()),
            Addresses::Internet => AddressSet::Outside(self.address_space.clone()),
            Addresses::LoadBalancer => AddressSet::Inside(self.probe_sources.clone()),
        }
    }
}

/// The names of an ACL's hit counters: one for each rule in order, then the inbound and the outbound default.
pub fn hit_counter_names(acl: &Acl) -> impl Iterator<Item = String> {
    let rules = acl.rules.iter().map(|rule| format!("RuleHits/{}", rule.id.as_str()));
    rules.chain(["DefaultHitsIn".into(), "DefaultHitsOut".into()])
}

/// The keys of an ACL's hit counters. They are hashes of the names, so a rule keeps its count when other rules change.
fn hit_counters(reference: &ResourceRef, acl: &Acl) -> Vec<u64> {
    hit_counter_names(acl).map(|name| reference.fingerprint(&[&name.to_lowercase()])).collect()
}

pub(crate) fn protocol(protocol: Protocol) -> Option<u8> {
    match protocol {
        Protocol::Any => None,
        Protocol::Tcp => Some(6),
        Protocol::Udp => Some(17),
        Protocol::IcmpV4 => Some(1),
        Protocol::IcmpV6 => Some(58),
    }
}

pub(crate) fn ports(range: PortRange) -> Option<RangeInclusive<u16>> {
    if let PortRange::Between(first, last) = range { Some(first..=last) } else { None }
}

/// Compiles one direction of an ACL. It is `None` if that direction has no rules and allows everything.
fn filter(acl: &Acl, direction: Direction, tags: &Tags, counters: &[u64]) -> Option<Filter> {
    let verdict =
        |action, counter: &u64, logs| Verdict { allows: action == Action::Allow, counter: *counter, logs };
    let rules = acl.rules.iter().zip(counters).filter(|(rule, _)| rule.direction == direction);
    let rules = rules.map(|(rule, counter)| Rule {
        protocol: protocol(rule.protocol),
        source: tags.expand(rule.source),
        destination: tags.expand(rule.destination),
        source_ports: ports(rule.source_ports),
        destination_ports: ports(rule.destination_ports),
        verdict: verdict(rule.action, counter, rule.logs),
    });
    let default_counter = &counters[acl.rules.len() + usize::from(direction == Direction::Outbound)];
    let filter = Filter {
        rules: rules.collect(),
        otherwise: verdict(acl.default_action(direction), default_counter, false),
    };
    (!filter.rules.is_empty() || !filter.otherwise.allows).then_some(filter)
}

/// The compiled ACLs of one network. Each is compiled once, however many addresses use it.
#[derive(Debug, Default, PartialEq)]
pub struct Filters {
    compiled: BTreeMap<(ResourceRef, Direction), Option<FilterId>>,
    pub tables: BTreeMap<FilterId, Arc<(ResourceRef, Filter)>>,
    /// The ACLs, with their hit counters.
    pub acls: BTreeMap<ResourceRef, Arc<(ResourceRef, Vec<u64>)>>,
}

impl Filters {
    /// Makes a local address with the filters of its own ACL and of its subnet's. A packet meets the ACL that is nearer
    /// to its sender first.
    pub fn guard(
        &mut self,
        goal: &Goal,
        tags: &Tags,
        ip: IpAddr,
        subnet: usize,
        [own, shared]: [&Option<ResourceRef>; 2],
    ) -> Address {
        let outbound = [own, shared].map(|acl| self.compile(goal, tags, acl.as_ref()?, Direction::Outbound));
        let inbound = [shared, own].map(|acl| self.compile(goal, tags, acl.as_ref()?, Direction::Inbound));
        Address { ip, subnet, outbound, inbound }
    }

    fn compile(
        &mut self,
        goal: &Goal,
        tags: &Tags,
        reference: &ResourceRef,
        direction: Direction,
    ) -> Option<FilterId> {
        // The NIC is blocked too, but by other entries, which may be written later.
        let Some(acl) = goal.get::<Acl>(reference) else { return Some(ABSENT_FILTER) };
        *self.compiled.entry((reference.clone(), direction)).or_insert_with(|| {
            let counters = self.acls.entry(reference.clone());
            let counters =
                counters.or_insert_with(|| Arc::new((reference.clone(), hit_counters(reference, acl))));
            let filter = filter(acl, direction, tags, &counters.1)?;
            let id = filter.id();
            self.tables.insert(id, Arc::new((reference.clone(), filter)));
            Some(id)
        })
    }
}
