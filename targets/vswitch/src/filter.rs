//! An ordered list of packet rules.

use std::hash::{Hash, Hasher};
use std::num::NonZeroU64;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use sha2::{Digest, Sha256};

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
}

impl Filter {
    pub fn id(&self) -> FilterId {
        fingerprint(self)
    }
}

/// Tenants choose what is hashed, so the hash is one that they cannot steer onto another's.
pub(crate) fn fingerprint(content: &impl Hash) -> NonZeroU64 {
    struct Sha(Sha256);

    impl Hasher for Sha {
        fn write(&mut self, bytes: &[u8]) {
            self.0.update(bytes);
        }

        fn finish(&self) -> u64 {
            bytemuck::pod_read_unaligned(&self.0.clone().finalize()[..8])
        }
    }

    let mut hasher = Sha(Sha256::new());
    content.hash(&mut hasher);
    NonZeroU64::new(hasher.finish()).unwrap_or(NonZeroU64::MIN)
}
