//! An ACL as the switch's filters.

use std::sync::Arc;

use ipnet::IpNet;
use southd_protocol::ResourceRef;
use southd_protocol::resources::acl::{Action, Addresses, Direction, PortRange, Protocol};
use southd_protocol::resources::{Acl, VirtualNetwork};
use southd_vswitch::{AddressSet, Filter, Rule, Verdict};

/// What the tags mean in one network.
pub struct Tags {
    address_space: Arc<[IpNet]>,
    /// Probes come from the router's addresses.
    probe_sources: Arc<[IpNet]>,
}

impl Tags {
    pub fn of(network: &VirtualNetwork) -> Self {
        let probe_sources = network.subnets.iter().map(|subnet| subnet.router().into()).collect();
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

/// One for each rule in order, then the inbound and the outbound default.
pub fn hit_counter_names(acl: &Acl) -> impl Iterator<Item = String> {
    let rules = acl.rules.iter().map(|rule| format!("RuleHits/{}", rule.id.as_str()));
    rules.chain(["DefaultHitsIn".into(), "DefaultHitsOut".into()])
}

/// The keys follow from the names, so a rule keeps its count when the ACL changes around it.
pub fn hit_counters(reference: &ResourceRef, acl: &Acl) -> Vec<u64> {
    hit_counter_names(acl).map(|name| reference.fingerprint(&[&name.to_lowercase()])).collect()
}

/// `None` if the ACL has nothing to say in this direction.
pub fn filter(acl: &Acl, direction: Direction, tags: &Tags, counters: &[u64]) -> Option<Filter> {
    let verdict = |action, counter: &u64| Verdict { allows: action == Action::Allow, counter: *counter };
    let ports = |range| if let PortRange::Between(first, last) = range { Some(first..=last) } else { None };
    let rules = acl.rules.iter().zip(counters).filter(|(rule, _)| rule.direction == direction);
    let rules = rules.map(|(rule, counter)| Rule {
        protocol: match rule.protocol {
            Protocol::Any => None,
            Protocol::Tcp => Some(6),
            Protocol::Udp => Some(17),
            Protocol::IcmpV4 => Some(1),
            Protocol::IcmpV6 => Some(58),
        },
        source: tags.expand(rule.source),
        destination: tags.expand(rule.destination),
        source_ports: ports(rule.source_ports),
        destination_ports: ports(rule.destination_ports),
        verdict: verdict(rule.action, counter),
    });
    let default_counter = &counters[acl.rules.len() + usize::from(direction == Direction::Outbound)];
    let filter =
        Filter { rules: rules.collect(), otherwise: verdict(acl.default_action(direction), default_counter) };
    (!filter.rules.is_empty() || !filter.otherwise.allows).then_some(filter)
}
