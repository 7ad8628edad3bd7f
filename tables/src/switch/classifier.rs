//! Compiles a filter into the entries that the switch's `acl.h` looks up.
//!
//! For each field of a packet, a longest-prefix match gives the set of rules that match that field. A rule matches the
//! packet if it is in every field's set.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;

use super::numbers::PAGE_WORDS;
use super::{AddressSet, Rule};

/// The number of rules in a page. A longer filter is compiled as several pages.
pub const PAGE_RULES: usize = PAGE_WORDS as usize * 64;

/// A bit for each rule of a page.
pub type RuleSet = [u64; PAGE_WORDS as usize];

/// A field of a packet that rules match on.
#[derive(Clone, Copy)]
pub enum Field {
    Source4,
    Source6,
    Destination4,
    Destination6,
    SourcePort,
    DestinationPort,
    Protocol,
    /// A security tag that the source has. An address may have several, and a tag that no rule names has no entry.
    SourceTag,
    DestinationTag,
}

/// The first byte of a port field, which says what follows.
#[derive(Clone, Copy)]
pub enum PortKind {
    /// A port of TCP or UDP.
    Plain = 1,
    /// In the source's field an ICMP type, and in the destination's its code.
    Icmp,
    /// A port of SCTP. Only a rule for that protocol matches it.
    Sctp,
}

const SCTP: u8 = 132;

/// Leading bits of a 128-bit value. In sorted order, a prefix comes right before those inside it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix {
    pub bits: u128,
    pub length: u32,
}

impl Prefix {
    const ALL: Self = Self { bits: 0, length: 0 };

    fn contains(self, other: Self) -> bool {
        self.length <= other.length && (self.bits ^ other.bits).leading_zeros() >= self.length
    }
}

/// The rules of one page, as seen by one field of the packet.
#[derive(Default)]
struct Dimension {
    /// The rules that name each prefix.
    named: BTreeMap<Prefix, RuleSet>,
    /// The rules that match what they do not name.
    inverted: RuleSet,
    /// Lists that many rules may share, by where they are in memory, with the rules that name each.
    lists: HashMap<*const [IpNet], (Vec<Prefix>, RuleSet)>,
}

fn insert(set: &mut RuleSet, rule: usize) {
    set[rule / 64] |= 1 << (rule % 64);
}

fn unite(set: &mut RuleSet, other: &RuleSet) {
    *set = std::array::from_fn(|index| set[index] | other[index]);
}

impl Dimension {
    /// Adds a rule that matches `prefixes`, or everything if there is no list.
    fn add(&mut self, rule: usize, prefixes: Option<impl IntoIterator<Item = Prefix>>) {
        match prefixes {
            Some(prefixes) => {
                prefixes.into_iter().for_each(|prefix| insert(self.named.entry(prefix).or_default(), rule))
            }
            None => insert(&mut self.inverted, rule),
        }
    }

    fn add_addresses(&mut self, rule: usize, addresses: &AddressSet, ipv4: bool) {
        let in_family = |prefix: &IpNet| (prefix.addr().is_ipv4() == ipv4).then(|| address_prefix(*prefix));
        match addresses {
            AddressSet::Any => {}
            AddressSet::Prefix(prefix) => self.add(rule, Some(in_family(prefix))),
            _ => {
                for list in addresses.lists() {
                    let new = || (list.iter().filter_map(in_family).collect(), RuleSet::default());
                    insert(&mut self.lists.entry(Arc::as_ptr(list)).or_insert_with(new).1, rule);
                }
            }
        }
        if matches!(addresses, AddressSet::Any | AddressSet::Outside(_)) {
            insert(&mut self.inverted, rule);
        }
    }

    /// For each prefix, the rules that match a value for which it is the longest.
    fn sets(mut self) -> impl Iterator<Item = (Prefix, RuleSet)> {
        self.named.entry(Prefix::ALL).or_default();
        for (prefixes, rules) in std::mem::take(&mut self.lists).into_values() {
            prefixes.into_iter().for_each(|prefix| unite(self.named.entry(prefix).or_default(), &rules));
        }
        let mut around: Vec<(Prefix, RuleSet)> = Vec::new();
        self.named.into_iter().map(move |(prefix, mut set)| {
            while around.pop_if(|(outer, _)| !outer.contains(prefix)).is_some() {}
            if let Some((_, outer)) = around.last() {
                unite(&mut set, outer);
            }
            around.push((prefix, set));
            (prefix, std::array::from_fn(|index| set[index] ^ self.inverted[index]))
        })
    }
}

fn address_prefix(prefix: IpNet) -> Prefix {
    let length = u32::from(prefix.prefix_len());
    match prefix {
        IpNet::V4(prefix) => {
            Prefix { bits: prefix.network().to_ipv6_mapped().to_bits(), length: 96 + length }
        }
        IpNet::V6(prefix) => Prefix { bits: prefix.network().to_bits(), length },
    }
}

/// The fewest prefixes that cover a range.
fn port_prefixes(kind: PortKind, range: RangeInclusive<u16>) -> impl Iterator<Item = Prefix> {
    let (mut next, end) = (u32::from(*range.start()), u32::from(*range.end()) + 1);
    std::iter::from_fn(move || {
        let free_bits = next.trailing_zeros().min(end.checked_sub(next)?.checked_ilog2()?);
        let prefix = Prefix { bits: u128::from((kind as u32) << 16 | next) << 104, length: 24 - free_bits };
        next += 1 << free_bits;
        Some(prefix)
    })
}

/// The prefixes of a rule's source ports (`side` 0) or destination ports, or `None` if it matches any.
fn ports_of(rule: &Rule, side: usize) -> Option<impl Iterator<Item = Prefix>> {
    let (kind, first) = match (rule.icmp[side], [&rule.source_ports, &rule.destination_ports][side]) {
        (Some(number), _) => (PortKind::Icmp, number.into()..=number.into()),
        (None, range) if rule.protocol == Some(SCTP) => (PortKind::Sctp, range.clone()?),
        (None, range) => (PortKind::Plain, range.clone()?),
    };
    Some(
        rule.more_ports[side]
            .iter()
            .cloned()
            .chain([first])
            .flat_map(move |range| port_prefixes(kind, range)),
    )
}

/// The trie entries for one page of a filter's rules: the number of a `Field`, a prefix of its value, and the rules that match.
pub fn classes(rules: &[Rule]) -> impl Iterator<Item = (u16, Prefix, RuleSet)> {
    let (mut all, mut tags) = (<[Dimension; 7]>::default(), BTreeMap::<_, RuleSet>::new());
    for (index, rule) in rules.iter().enumerate() {
        for (field, addresses) in
            [(Field::SourceTag, &rule.source), (Field::DestinationTag, &rule.destination)]
        {
            addresses
                .tags()
                .iter()
                .for_each(|tag| insert(tags.entry((field as u16, *tag)).or_default(), index));
        }
        for (dimension, addresses, ipv4) in [
            (Field::Source4, &rule.source, true),
            (Field::Source6, &rule.source, false),
            (Field::Destination4, &rule.destination, true),
            (Field::Destination6, &rule.destination, false),
        ] {
            all[dimension as usize].add_addresses(index, addresses, ipv4);
        }
        all[Field::SourcePort as usize].add(index, ports_of(rule, 0));
        all[Field::DestinationPort as usize].add(index, ports_of(rule, 1));
        let protocol = rule.protocol.map(|number| [Prefix { bits: u128::from(number) << 120, length: 8 }]);
        all[Field::Protocol as usize].add(index, protocol);
    }
    (0..)
        .zip(all)
        .flat_map(|(field, dimension)| dimension.sets().map(move |(prefix, set)| (field, prefix, set)))
        .chain(
            tags.into_iter()
                .map(|((field, tag), set)| (field, Prefix { bits: u128::from(tag) << 64, length: 64 }, set)),
        )
}
