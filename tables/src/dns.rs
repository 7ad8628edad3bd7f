//! What the DNS server should know: each network's names, and which guest may ask for which.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use itertools::Itertools;

use crate::ShardedMap;

#[derive(Debug, Default, PartialEq)]
pub struct Directory {
    /// By the address that its queries come from: a number for its NIC, and its network's names.
    pub clients: HashMap<IpAddr, (u64, Arc<Zone>)>,
    /// The servers that are asked for all other names.
    pub upstreams: Vec<IpAddr>,
}

/// The names of one network's NICs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Zone {
    /// What its names end in, in lower case.
    pub domain: Option<String>,
    /// It alone answers for the names of these addresses.
    pub address_space: Vec<IpNet>,
    addresses: ShardedMap<Arc<str>, Arc<[IpAddr]>>,
    labels: ShardedMap<IpAddr, Arc<str>>,
}

impl Zone {
    pub fn new(domain: Option<String>, address_space: Vec<IpNet>) -> Self {
        Self { domain, address_space, ..Self::default() }
    }

    /// `label` is in lower case. Several NICs may share one, and its addresses are kept in order.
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
