//! Compiles a filter into the prefixes and rule sets that `bpf/acl.h` searches.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;

use crate::layout::{self, class_key, rule_set};
use crate::{AddressSet, FilterId, Rule};

pub(crate) const PAGE_RULES: usize = layout::PAGE_WORDS as usize * 64;
/// The bits of a key before its value: the filter, the page and the dimension.
const FIXED_BITS: u32 = 96;

/// Leading bits of a 128-bit value. In sorted order, a prefix comes right before those inside it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Prefix {
    bits: u128,
    length: u32,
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
    named: BTreeMap<Prefix, rule_set>,
    /// The rules that match what they do not name.
    inverted: rule_set,
    /// Lists that many rules may share, by where they are in memory, with the rules that name each.
    lists: HashMap<*const [IpNet], (Vec<Prefix>, rule_set)>,
}

fn insert(set: &mut rule_set, rule: usize) {
    set.word[rule / 64] |= 1 << (rule % 64);
}

fn unite(set: &mut rule_set, other: &rule_set) {
    set.word = std::array::from_fn(|index| set.word[index] | other.word[index]);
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
            AddressSet::Inside(list) | AddressSet::Outside(list) => {
                let new = || (list.iter().filter_map(in_family).collect(), rule_set::default());
                insert(&mut self.lists.entry(Arc::as_ptr(list)).or_insert_with(new).1, rule);
            }
        }
        if matches!(addresses, AddressSet::Any | AddressSet::Outside(_)) {
            insert(&mut self.inverted, rule);
        }
    }

    /// For each prefix, the rules that match a value for which it is the longest.
    fn sets(mut self) -> impl Iterator<Item = (Prefix, rule_set)> {
        self.named.entry(Prefix::ALL).or_default();
        for (prefixes, rules) in std::mem::take(&mut self.lists).into_values() {
            prefixes.into_iter().for_each(|prefix| unite(self.named.entry(prefix).or_default(), &rules));
        }
        let mut around: Vec<(Prefix, rule_set)> = Vec::new();
        self.named.into_iter().map(move |(prefix, mut set)| {
            while around.pop_if(|(outer, _)| !outer.contains(prefix)).is_some() {}
            if let Some((_, outer)) = around.last() {
                unite(&mut set, outer);
            }
            around.push((prefix, set));
            (
                prefix,
                rule_set { word: std::array::from_fn(|index| set.word[index] ^ self.inverted.word[index]) },
            )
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

/// The fewest prefixes that cover a range. Their first byte says that the packet has ports.
fn port_prefixes(range: &RangeInclusive<u16>) -> impl Iterator<Item = Prefix> {
    let (mut next, end) = (u32::from(*range.start()), u32::from(*range.end()) + 1);
    std::iter::from_fn(move || {
        let free_bits = next.trailing_zeros().min(end.checked_sub(next)?.checked_ilog2()?);
        let prefix = Prefix { bits: u128::from(1 << 16 | next) << 104, length: 24 - free_bits };
        next += 1 << free_bits;
        Some(prefix)
    })
}

/// The trie entries for one page of a filter's rules.
pub(crate) fn classes(
    id: FilterId,
    page: usize,
    rules: &[Rule],
) -> impl Iterator<Item = (class_key, rule_set)> {
    let mut all: [Dimension; 7] = Default::default();
    for (index, rule) in rules.iter().enumerate() {
        for (dimension, addresses, ipv4) in [
            (layout::SOURCE4, &rule.source, true),
            (layout::SOURCE6, &rule.source, false),
            (layout::DESTINATION4, &rule.destination, true),
            (layout::DESTINATION6, &rule.destination, false),
        ] {
            all[dimension as usize].add_addresses(index, addresses, ipv4);
        }
        all[layout::SOURCE_PORT as usize].add(index, rule.source_ports.as_ref().map(port_prefixes));
        all[layout::DESTINATION_PORT as usize].add(index, rule.destination_ports.as_ref().map(port_prefixes));
        let protocol = rule.protocol.map(|number| [Prefix { bits: u128::from(number) << 120, length: 8 }]);
        all[layout::PROTOCOL as usize].add(index, protocol);
    }
    (0..).zip(all).flat_map(move |(number, dimension)| {
        dimension.sets().map(move |(prefix, set)| {
            let key = class_key {
                length: FIXED_BITS + prefix.length,
                acl: bytemuck::cast(id.get()),
                page: page as u16,
                dimension: number,
                value: bytemuck::cast(prefix.bits.to_be_bytes()),
            };
            (key, set)
        })
    })
}
