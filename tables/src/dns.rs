//! The desired state of the DNS server: each network's zone, and which guest may query which.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use itertools::Itertools;

use crate::ShardedMap;

/// All that a host's DNS server knows.
#[derive(Debug, Default, PartialEq)]
pub struct Directory {
    /// The guests that may query, by their queries' source address: each one's NIC ID, and its network's zone.
    pub clients: HashMap<IpAddr, (u64, Arc<Zone>)>,
    /// The servers that are asked for all other names.
    pub upstreams: Vec<IpAddr>,
}

/// The names of one network's NICs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Zone {
    /// The zone's domain, in lower case.
    pub domain: Option<String>,
    /// The addresses whose reverse lookups are answered from this zone, and never forwarded.
    pub address_space: Vec<IpNet>,
    addresses: ShardedMap<Arc<str>, Arc<[IpAddr]>>,
    labels: ShardedMap<IpAddr, Arc<str>>,
}

impl Zone {
    pub fn new(domain: Option<String>, address_space: Vec<IpNet>) -> Self {
        Self { domain, address_space, ..Self::default() }
    }

    /// Adds an address for a `label`, which is in lower case. Several NICs may share a label, and its addresses are
    /// kept sorted.
    pub fn add(&mut self, label: &str, address: IpAddr) {
        let (label, others) = (Arc::<str>::from(label), self.addresses_of(label).unwrap_or_default());
        self.addresses.insert(label.clone(), others.iter().copied().merge([address]).collect());
        self.labels.insert(address, label);
    }

    /// Takes back an `add`, if there was one.
    pub fn remove(&mut self, label: &str, address: IpAddr) {
        if self.label_of(address) == Some(label) {
            self.labels.remove(&address);
        }
        let held = self.addresses.remove(label).unwrap_or_default();
        let others: Arc<[_]> = held.iter().copied().filter(|other| *other != address).collect();
        if !others.is_empty() {
            self.addresses.insert(label.into(), others);
        }
    }

    pub fn addresses_of(&self, label: &str) -> Option<&[IpAddr]> {
        self.addresses.get(label).map(AsRef::as_ref)
    }

    pub fn label_of(&self, address: IpAddr) -> Option<&str> {
        self.labels.get(&address).map(AsRef::as_ref)
    }
}
