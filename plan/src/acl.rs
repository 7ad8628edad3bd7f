//! Compiles ACLs into the switch's filters, one for each direction.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::resources::acl::{self, Action, Addresses, Direction, PortRange, Side};
use southd_protocol::resources::{Acl, Nic, SecurityTag};
use southd_tables::switch::{Address, AddressSet, EVERYTHING, Filter, FilterId, Network, Rule, Verdict};

use crate::tags::tag_id;

const DIRECTIONS: [Direction; 2] = [Direction::Outbound, Direction::Inbound];

/// The addresses that never cross a network's edge besides its own: link-local, multicast and broadcast ones.
const ON_LINK: [IpNet; 4] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(224, 0, 0, 0)), 4),
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::BROADCAST), 32),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0)), 10),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0)), 8),
];

/// The filter of an ACL that is missing from the goal. No filter has this ID, and the switch denies all packets of a
/// missing filter.
const ABSENT_FILTER: FilterId = FilterId::MAX;

/// The prefixes that the service tags, such as `VIRTUALNETWORK`, stand for in one network.
pub struct ServiceTags {
    address_space: Arc<[IpNet]>,
    /// All other addresses. Only a rule that has `INTERNET` in a list needs them.
    outside: OnceCell<Arc<[IpNet]>>,
    /// The sources of health checks, which are the subnets' router addresses.
    probe_sources: Arc<[IpNet]>,
}

/// Adds to `rest` the prefixes that cover `whole` without `holes`.
fn subtract(whole: IpNet, holes: &[IpNet], rest: &mut Vec<IpNet>) {
    let inside: Vec<_> = holes.iter().copied().filter(|hole| whole.contains(hole)).collect();
    if inside.is_empty() {
        rest.push(whole);
    } else if !inside.contains(&whole) {
        whole
            .subnets(whole.prefix_len() + 1)
            .into_iter()
            .flatten()
            .for_each(|half| subtract(half, &inside, rest));
    }
}

impl ServiceTags {
    pub fn of(network: &Network<ResourceRef>) -> Self {
        let probe_sources = network.subnets.iter().map(|subnet| subnet.router.into()).collect();
        Self {
            address_space: network.address_space.as_slice().into(),
            outside: OnceCell::new(),
            probe_sources,
        }
    }

    fn outside(&self) -> Arc<[IpNet]> {
        let complement = || {
            let mut rest = Vec::new();
            EVERYTHING.into_iter().for_each(|all| subtract(all, &self.address_space, &mut rest));
            rest.into()
        };
        self.outside.get_or_init(complement).clone()
    }

    /// The addresses of one side of a rule. A missing security tag matches nothing in a rule that allows, and
    /// everything in one that denies.
    fn expand(&self, goal: &Goal, side: &Side, action: Action) -> AddressSet {
        let tags: Vec<_> =
            side.tags.iter().filter_map(|name| Some((name, goal.get::<SecurityTag>(name)?))).collect();
        match (&side.addresses[..], &side.tags[..]) {
            _ if action == Action::Deny && tags.len() < side.tags.len() => return AddressSet::Any,
            ([Addresses::Prefix(prefix)], []) => return AddressSet::Prefix(*prefix),
            ([Addresses::Internet], []) => return AddressSet::Outside(self.address_space.clone()),
            _ => {}
        }
        let (mut lists, mut prefixes) =
            (Vec::from_iter(tags.iter().map(|(_, tag)| tag.prefixes.clone())), Vec::new());
        for addresses in &side.addresses {
            match addresses {
                Addresses::Any => return AddressSet::Any,
                Addresses::Prefix(prefix) => prefixes.push(*prefix),
                Addresses::VirtualNetwork => lists.push(self.address_space.clone()),
                Addresses::Internet => lists.push(self.outside()),
                Addresses::LoadBalancer => lists.push(self.probe_sources.clone()),
            }
        }
        let lists = lists.into_iter().chain([prefixes.into()]).filter(|list| !list.is_empty()).collect();
        AddressSet::Union { lists, tags: tags.into_iter().map(|(name, _)| tag_id(name)).collect() }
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

pub(crate) fn ports(range: PortRange) -> Option<RangeInclusive<u16>> {
    if let PortRange::Between(first, last) = range { Some(first..=last) } else { None }
}

/// The rules of several ACLs for one direction, as one list: by priority, and Deny first at the same priority. Each
/// comes after the index of its ACL, and its own index in that.
pub(crate) fn merged<'a>(acls: &[&'a Acl], direction: Direction) -> Vec<(usize, usize, &'a acl::Rule)> {
    let of_acl = |(outer, acl): (usize, &&'a Acl)| {
        acl.rules.iter().enumerate().map(move |(inner, it)| (outer, inner, it))
    };
    let mut rules: Vec<_> =
        acls.iter().enumerate().flat_map(of_acl).filter(|it| it.2.direction == direction).collect();
    rules.sort_by_key(|(.., rule)| (rule.priority, rule.action == Action::Allow));
    rules
}

/// The index of the ACL whose default action counts in such a list: one that denies, if any does.
pub(crate) fn deciding_default(acls: &[&Acl], direction: Direction) -> usize {
    let rank = |acl: &Acl| (acl.default_action(direction) == Action::Allow, !acl.logs_default_denials);
    (0..acls.len()).min_by_key(|index| rank(acls[*index])).unwrap_or_default()
}

fn to_rule(goal: &Goal, tags: &ServiceTags, rule: &acl::Rule, counter: u64) -> Rule {
    let sides = rule.sides();
    let [mut from, mut to] = sides
        .each_ref()
        .map(|side| side.ports.iter().copied().map(ports).collect::<Option<Vec<_>>>().unwrap_or_default());
    Rule {
        protocol: rule.protocol.number(),
        source: tags.expand(goal, &sides[0], rule.action),
        destination: tags.expand(goal, &sides[1], rule.action),
        source_ports: from.pop(),
        destination_ports: to.pop(),
        more_ports: [from, to].map(|ranges| ranges.to_vec()),
        icmp: [rule.icmp_type, rule.icmp_code],
        verdict: Verdict { allows: rule.action == Action::Allow, counter, logs: rule.logs },
    }
}

/// The rule that lets a connection pass a network's edge filter if its other end is inside. It has no hit counter.
fn inside_rule(inside: &[IpNet], direction: Direction) -> Rule {
    let all = Rule::for_all(Verdict { allows: true, counter: 0, logs: false });
    let inside = AddressSet::Inside(inside.iter().copied().chain(ON_LINK).collect());
    match direction {
        Direction::Inbound => Rule { source: inside, ..all },
        Direction::Outbound => Rule { destination: inside, ..all },
    }
}

/// The compiled ACLs of one network. Each list of ACLs is compiled once, however many addresses use it.
#[derive(Debug, Default, PartialEq)]
pub struct Filters {
    compiled: BTreeMap<Vec<ResourceRef>, [Option<FilterId>; 2]>,
    pub tables: BTreeMap<FilterId, Arc<(ResourceRef, Filter)>>,
    /// The ACLs, with their hit counters.
    pub acls: BTreeMap<ResourceRef, Arc<(ResourceRef, Vec<u64>)>>,
    /// Whether any filter names security tags for the local end of a connection, and for the remote end.
    pub tagged_ends: [bool; 2],
}

impl Filters {
    /// Makes a local address with the filters of its own ACL and of its subnet's. A packet meets the ACL that is nearer
    /// to its sender first.
    pub fn guard(
        &mut self,
        goal: &Goal,
        tags: &ServiceTags,
        ip: IpAddr,
        subnet: usize,
        acls: [&Option<ResourceRef>; 2],
    ) -> Address {
        let [own, shared] = acls.map(|acl| self.of_acls(goal, tags, acl.as_slice()));
        Address { ip, subnet, outbound: [own[0], shared[0]], inbound: [shared[1], own[1]] }
    }

    /// The outbound and the inbound filter of a NIC's security tags.
    pub fn of_tags(&mut self, goal: &Goal, tags: &ServiceTags, nic: &Nic) -> [Option<FilterId>; 2] {
        match goal.tags_fault(nic) {
            Some(_) => [Some(ABSENT_FILTER); 2],
            None => self.of_acls(goal, tags, &Vec::from_iter(goal.acls_of_tags(nic).cloned())),
        }
    }

    /// The same for the edge of a network whose own addresses are `inside`.
    pub fn of_edge(
        &mut self,
        goal: &Goal,
        tags: &ServiceTags,
        acl: &ResourceRef,
        inside: &[IpNet],
    ) -> [Option<FilterId>; 2] {
        let first = |direction| Some(inside_rule(inside, direction));
        DIRECTIONS
            .map(|direction| self.compile(goal, tags, std::slice::from_ref(acl), direction, first(direction)))
    }

    fn of_acls(&mut self, goal: &Goal, tags: &ServiceTags, names: &[ResourceRef]) -> [Option<FilterId>; 2] {
        if let Some(known) = self.compiled.get(names).copied().or(names.is_empty().then_some([None; 2])) {
            return known;
        }
        let filters = DIRECTIONS.map(|direction| self.compile(goal, tags, names, direction, None));
        self.compiled.insert(names.into(), filters);
        filters
    }

    /// Compiles one direction of some ACLs, after a `first` rule. It is `None` if they allow everything with no rule.
    fn compile(
        &mut self,
        goal: &Goal,
        tags: &ServiceTags,
        names: &[ResourceRef],
        direction: Direction,
        first: Option<Rule>,
    ) -> Option<FilterId> {
        // The NIC is blocked too, but by other entries, which may be written later.
        let Some(acls) = names.iter().map(|name| goal.get::<Acl>(name)).collect::<Option<Vec<_>>>() else {
            return Some(ABSENT_FILTER);
        };
        let counters = names.iter().zip(&acls).map(|(name, acl)| {
            self.acls
                .entry(name.clone())
                .or_insert_with(|| Arc::new((name.clone(), hit_counters(name, acl))))
                .clone()
        });
        let (counters, rules): (Vec<_>, _) = (counters.collect(), merged(&acls, direction));
        let decider = deciding_default(&acls, direction);
        let allows = acls[decider].default_action(direction) == Action::Allow;
        if rules.is_empty() && allows {
            return None;
        }
        let counter =
            counters[decider].1[acls[decider].rules.len() + usize::from(direction == Direction::Outbound)];
        let rules =
            rules.into_iter().map(|(acl, index, rule)| to_rule(goal, tags, rule, counters[acl].1[index]));
        let filter = Filter {
            rules: first.into_iter().chain(rules).collect(),
            otherwise: Verdict { allows, counter, logs: !allows && acls[decider].logs_default_denials },
        };
        for (side, is_tagged) in filter.tagged_sides().into_iter().enumerate() {
            self.tagged_ends[side ^ usize::from(direction == Direction::Inbound)] |= is_tagged;
        }
        let id = filter.id();
        self.tables.insert(id, Arc::new((names[0].clone(), filter)));
        Some(id)
    }
}
