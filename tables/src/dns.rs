//! What the DNS server should know: each network's names, and which guest may ask for which.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

#[derive(Debug, Default, PartialEq)]
pub struct Directory {
    /// By the address that its queries come from: a number for its NIC, and its network's names.
    pub clients: HashMap<IpAddr, (u64, Arc<Zone>)>,
    /// The servers that are asked for all other names.
    pub upstreams: Vec<IpAddr>,
}

/// The names of one network's NICs.
#[derive(Debug, Default, PartialEq)]
pub struct Zone {
    /// What its names end in, in lower case.
    pub domain: Option<String>,
    /// It alone answers for the names of these addresses.
    pub address_space: Vec<IpNet>,
    addresses: BTreeMap<String, Vec<IpAddr>>,
    labels: BTreeMap<IpAddr, String>,
}

impl Zone {
    pub fn new(domain: Option<String>, address_space: Vec<IpNet>) -> Self {
        Self { domain, address_space, ..Self::default() }
    }

    /// `label` is in lower case.
    pub fn add(&mut self, label: &str, address: IpAddr) {
        self.addresses.entry(label.into()).or_default().push(address);
        self.labels.insert(address, label.into());
    }

    pub fn addresses_of(&self, label: &str) -> Option<&[IpAddr]> {
        self.addresses.get(label).map(Vec::as_slice)
    }

    pub fn label_of(&self, address: IpAddr) -> Option<&str> {
        self.labels.get(&address).map(String::as_str)
    }
}
