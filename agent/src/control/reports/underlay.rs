//! What `southd doctor` needs to probe the underlay: this node's settings, and the other nodes' addresses.

use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};
use southd_protocol::ResourceRef;

use crate::config::{Config, Origin};

/// This node's place in the underlay.
#[derive(Serialize, Deserialize)]
pub struct UnderlayInfo {
    pub node: ResourceRef,
    /// The first uplink.
    pub uplink: String,
    #[serde(default)]
    pub other_uplinks: Vec<String>,
    pub origin: Origin,
    /// This node's provider addresses, which are its VTEPs.
    pub own: Vec<IpAddr>,
    pub peers: Vec<Peer>,
    /// Whether a MUX runs in its process.
    #[serde(default)]
    pub hosts_mux: bool,
    /// The VIPs and public addresses that it announces by ARP and neighbour discovery.
    #[serde(default)]
    pub announced: Vec<IpAddr>,
}

/// Another node that this one tunnels to.
#[derive(Serialize, Deserialize)]
pub struct Peer {
    pub node: ResourceRef,
    pub address: IpAddr,
    /// VMs on that node, by VNI and address. The node answers ARP for them over unencrypted VXLAN, which tests the
    /// tunnel.
    #[serde(rename = "witnesses")]
    pub arp_targets: Vec<(u32, Ipv4Addr)>,
}

impl UnderlayInfo {
    /// What the settings alone say, for when no agent runs.
    pub fn of(config: &Config) -> Self {
        let (node, uplink, origin) = (config.node.clone(), config.uplink.clone(), config.origin.clone());
        let other_uplinks = config.uplinks.iter().skip(1).cloned().collect();
        Self {
            node,
            uplink,
            other_uplinks,
            origin,
            own: Vec::new(),
            peers: Vec::new(),
            hosts_mux: false,
            announced: Vec::new(),
        }
    }
}
