//! Filters: ordered lists of packet rules, which ACLs and port mirrors are compiled to.

use std::collections::HashMap;
use std::mem::discriminant;
use std::num::NonZeroU64;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;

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
    pub verdict: Verdict,
}

/// The addresses that a rule matches.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum AddressSet {
    Any,
    Prefix(IpNet),
    Inside(Arc<[IpNet]>),
    Outside(Arc<[IpNet]>),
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
    fn list(&self) -> Option<&Arc<[IpNet]>> {
        match self {
            Self::Inside(prefixes) | Self::Outside(prefixes) => Some(prefixes),
            Self::Any | Self::Prefix(_) => None,
        }
    }
}

/// Lists of prefixes up to this length are hashed in each rule that has them.
const SHORT_LIST: usize = 16;

impl Filter {
    pub fn id(&self) -> FilterId {
        let sets = || self.rules.iter().flat_map(|rule| [&rule.source, &rule.destination]);
        if sets().filter_map(AddressSet::list).all(|list| list.len() <= SHORT_LIST) {
            return fingerprint(self);
        }
        // Thousands of rules may share a list of thousands of prefixes, so each list is hashed once.
        let mut known = HashMap::new();
        let addresses = sets().map(|set| match set.list() {
            Some(list) => {
                (discriminant(set), *known.entry(Arc::as_ptr(list)).or_insert_with(|| fingerprint(list)))
            }
            None => (discriminant(set), fingerprint(set)),
        });
        let rest =
            self.rules.iter().map(|it| (it.protocol, &it.source_ports, &it.destination_ports, it.verdict));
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
            let (source_ports, destination_ports) = (None, Some(port..=port));
            let rule = Rule { protocol: None, source, destination, source_ports, destination_ports, verdict };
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
