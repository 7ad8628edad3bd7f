//! Filters: ordered lists of packet rules, which ACLs and port mirrors are compiled to.

use std::collections::HashMap;
use std::mem::discriminant;
use std::num::NonZeroU64;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;

use super::TagId;
use crate::fingerprint;

/// A hash of a filter's content. A changed filter is written beside the old one, then takes its place at once.
pub type FilterId = NonZeroU64;

/// A list of rules. The first that matches decides, and `otherwise` applies if none does.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Filter {
    pub rules: Vec<Rule>,
    pub otherwise: Verdict,
}

/// A match on the 5-tuple, with a verdict.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Rule {
    /// An IP protocol number, or any.
    pub protocol: Option<u8>,
    pub source: AddressSet,
    pub destination: AddressSet,
    /// The source ports. Here and below, `None` matches any port, and packets that have none.
    pub source_ports: Option<RangeInclusive<u16>>,
    pub destination_ports: Option<RangeInclusive<u16>>,
    /// Further ranges of source and of destination ports. Each list counts only beside a range above.
    pub more_ports: [Vec<RangeInclusive<u16>>; 2],
    /// The ICMP type and code, or any. A rule that has them has no ports.
    pub icmp: [Option<u8>; 2],
    pub verdict: Verdict,
}

impl Rule {
    /// A rule that matches every packet.
    pub fn for_all(verdict: Verdict) -> Self {
        let (source, destination) = (AddressSet::Any, AddressSet::Any);
        let (protocol, source_ports, destination_ports, more_ports, icmp) = Default::default();
        Self { protocol, source, destination, source_ports, destination_ports, more_ports, icmp, verdict }
    }
}

/// The addresses that a rule matches.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum AddressSet {
    Any,
    Prefix(IpNet),
    Inside(Arc<[IpNet]>),
    Outside(Arc<[IpNet]>),
    /// The addresses in any of the lists, and those that have any of the tags in `TagMembers`.
    Union {
        lists: Box<[Arc<[IpNet]>]>,
        tags: Box<[TagId]>,
    },
}

/// What a rule decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Verdict {
    pub allows: bool,
    /// The hit counter to raise.
    pub counter: u64,
    /// Whether it is written to the flow log, on a host that keeps one.
    pub logs: bool,
}

impl AddressSet {
    pub(super) fn lists(&self) -> &[Arc<[IpNet]>] {
        match self {
            Self::Inside(prefixes) | Self::Outside(prefixes) => std::slice::from_ref(prefixes),
            Self::Union { lists, .. } => lists,
            Self::Any | Self::Prefix(_) => &[],
        }
    }

    pub fn tags(&self) -> &[TagId] {
        if let Self::Union { tags, .. } = self { tags } else { &[] }
    }
}

/// Lists of prefixes up to this length are hashed in each rule that has them.
const SHORT_LIST: usize = 16;

impl Filter {
    /// Whether any rule names a tag in its source, and whether any does in its destination.
    pub fn tagged_sides(&self) -> [bool; 2] {
        let has_tags =
            |side: fn(&Rule) -> &AddressSet| self.rules.iter().any(|it| !side(it).tags().is_empty());
        [has_tags(|rule| &rule.source), has_tags(|rule| &rule.destination)]
    }

    pub fn id(&self) -> FilterId {
        let sets = || self.rules.iter().flat_map(|rule| [&rule.source, &rule.destination]);
        if sets().flat_map(AddressSet::lists).all(|list| list.len() <= SHORT_LIST) {
            return fingerprint(self);
        }
        // Thousands of rules may share a list of thousands of prefixes, so each list is hashed once.
        let mut known = HashMap::new();
        let addresses = sets().map(|set| {
            let hash = |list: &Arc<_>| *known.entry(Arc::as_ptr(list)).or_insert_with(|| fingerprint(list));
            match set.lists() {
                [] => fingerprint(set),
                lists => {
                    fingerprint(&(discriminant(set), Vec::from_iter(lists.iter().map(hash)), set.tags()))
                }
            }
        });
        let rest = self.rules.iter().map(|it| {
            (it.protocol, &it.source_ports, &it.destination_ports, &it.more_ports, it.icmp, it.verdict)
        });
        fingerprint(&(Vec::from_iter(addresses), Vec::from_iter(rest), self.otherwise))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_with_long_lists_is_named_by_its_content() {
        let list = |first: u32| {
            (first..first + 20).map(|n| IpNet::from(std::net::IpAddr::from(n.to_be_bytes()))).collect()
        };
        let id = |source, destination, port| {
            let verdict = Verdict { allows: true, counter: 0, logs: false };
            let rule =
                Rule { source, destination, destination_ports: Some(port..=port), ..Rule::for_all(verdict) };
            Filter { rules: vec![rule], otherwise: verdict }.id()
        };
        let ids = [
            id(AddressSet::Inside(list(0)), AddressSet::Any, 1),
            id(AddressSet::Inside(list(1)), AddressSet::Any, 1),
            id(AddressSet::Outside(list(0)), AddressSet::Any, 1),
            id(AddressSet::Any, AddressSet::Inside(list(0)), 1),
            id(AddressSet::Inside(list(0)), AddressSet::Any, 2),
        ];
        assert_eq!(std::collections::BTreeSet::from(ids).len(), ids.len());
        assert_eq!(id(AddressSet::Inside(list(0)), AddressSet::Any, 1), ids[0]);
    }
}
