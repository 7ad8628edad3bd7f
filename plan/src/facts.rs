//! `Facts`: what the plan needs to know of this machine, such as its uplink, addresses and ports. The agent reads them
//! from the kernel.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use southd_protocol::channel;
use southd_protocol::goal::MODEL_VERSION;
pub use southd_tables::kernel::PORT_ALIAS;
use southd_tables::kernel::{PortTags, Wiring};
use southd_tables::switch::Port;

use crate::BlackHoles;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Facts {
    /// Whether a controller places NICs and records addresses.
    pub has_controller: bool,
    /// The name of the first uplink.
    pub uplink_name: String,
    /// All uplinks taken as one. It is running if any of them is.
    pub uplink: Option<Uplink>,
    /// The uplinks' devices. If it has none, `uplink` is the only one.
    pub wiring: Wiring,
    /// The addresses of all interfaces. A routed fabric keeps the provider address on the loopback.
    pub addresses: Vec<IpAddr>,
    pub tunnel_ifindex: Option<u32>,
    pub service_ifindex: Option<u32>,
    pub shaper_ifindex: Option<u32>,
    /// The index of the xfrm interface that leads into IPsec, while that is safe to use.
    pub seal_ifindex: Option<u32>,
    /// The interfaces whose alias names a NIC. They are shared, so that comparing unchanged ones is cheap.
    pub ports: Arc<Vec<PortFacts>>,
    /// The tags of those of them that have any, by interface index.
    pub port_tags: BTreeMap<u32, PortTags>,
    /// The ports of virtual gateways, by their interfaces' names.
    pub tenant_ports: BTreeMap<String, Port>,
    /// The black holes of withheld resources. Admission sets them.
    pub black_holes: BlackHoles,
}

/// The interface that leads to the other nodes.
#[derive(Clone, Debug, PartialEq)]
pub struct Uplink {
    pub ifindex: u32,
    pub mac: [u8; 6],
    pub mtu: u32,
    /// Its speed, if that is known.
    pub mbps: Option<u32>,
    pub is_running: bool,
    pub addresses: Vec<IpNet>,
}

/// An interface whose alias names a NIC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortFacts {
    pub interface: String,
    /// The name of the NIC, from the alias.
    pub nic: String,
    /// Whether the latest version of that NIC was refused.
    pub is_refused: bool,
    pub port: Port,
    /// The largest packet that it lets through, if it limits them. A tap does not.
    pub mtu: Option<u32>,
    /// Up, with a carrier.
    pub is_running: bool,
}

impl Facts {
    pub(crate) fn has_underlay_of(&self, other: &Self) -> bool {
        (&self.uplink, &self.wiring, &self.addresses, self.devices())
            == (&other.uplink, &other.wiring, &other.addresses, other.devices())
    }

    /// The indexes of southd's own devices.
    pub fn devices(&self) -> [Option<u32>; 4] {
        [self.tunnel_ifindex, self.service_ifindex, self.shaper_ifindex, self.seal_ifindex]
    }

    /// The facts that are reported to a controller.
    pub fn for_controller(&self) -> channel::Facts {
        let mut facts = channel::Facts { model_version: MODEL_VERSION, ..Default::default() };
        facts.addresses.extend(self.uplink.iter().flat_map(|uplink| &uplink.addresses));
        for port in self.ports.iter() {
            *facts.ports.entry(port.nic.clone()).or_default() |= port.is_running;
        }
        facts
    }
}
