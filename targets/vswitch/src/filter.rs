//! An ordered list of packet rules.

use std::num::NonZeroU64;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use southd_bpf::fingerprint;

/// A hash of a filter's content. A changed filter is written beside the old one, then takes its place at once.
pub type FilterId = NonZeroU64;

/// The first rule that matches decides.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Filter {
    pub rules: Vec<Rule>,
    pub otherwise: Verdict,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Rule {
    /// An IP protocol number, or any.
    pub protocol: Option<u8>,
    pub source: AddressSet,
    pub destination: AddressSet,
    /// `None` also matches packets that have no ports.
    pub source_ports: Option<RangeInclusive<u16>>,
    pub destination_ports: Option<RangeInclusive<u16>>,
    pub verdict: Verdict,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum AddressSet {
    Any,
    Prefix(IpNet),
    Inside(Arc<[IpNet]>),
    Outside(Arc<[IpNet]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Verdict {
    pub allows: bool,
    /// The hit counter to raise.
    pub counter: u64,
    /// Whether it leaves a record, on a host that audits.
    pub logs: bool,
}

impl Filter {
    pub fn id(&self) -> FilterId {
        fingerprint(self)
    }
}
