//! What `southd doctor` needs to probe the underlay: this node's settings, and the other nodes' addresses.

use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};
use southd_protocol::ResourceRef;

use crate::config::{Config, Origin};

#[derive(Serialize, Deserialize)]
pub struct UnderlayInfo {
    pub node: ResourceRef,
    pub uplink: String,
    pub origin: Origin,
    /// Its provider addresses.
    pub own: Vec<IpAddr>,
    pub peers: Vec<Peer>,
}

#[derive(Serialize, Deserialize)]
pub struct Peer {
    pub node: ResourceRef,
    pub address: IpAddr,
    /// VMs there, by VNI and address, for which it would answer ARP in plain VXLAN.
    #[serde(rename = "witnesses")]
    pub arp_targets: Vec<(u32, Ipv4Addr)>,
}

impl UnderlayInfo {
    /// What is known with no agent.
    pub fn of(config: &Config) -> Self {
        let (node, uplink, origin) = (config.node.clone(), config.uplink.clone(), config.origin.clone());
        Self { node, uplink, origin, own: Vec::new(), peers: Vec::new() }
    }
}
