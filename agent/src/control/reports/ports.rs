//! The answer to `southd ports`: each port's state, and the settings that its guest should have.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use southd_protocol::{Mac, ResourceRef};

/// Whether a port passes traffic, and if not, why.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, strum::Display)]
pub enum PortState {
    Ready,
    /// It is programmed, and its link is down.
    Down,
    InProgress,
    /// The NIC has no port.
    Absent,
    #[default]
    Blocked,
    Failed,
    /// It names no NIC, and `portDefaultState` leaves it alone.
    Unfiltered,
}

/// One port and its NIC. `ports --json` prints a list of these.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PortReport {
    pub interface: Option<String>,
    pub nic: Option<ResourceRef>,
    pub network: Option<ResourceRef>,
    pub state: PortState,
    pub reasons: Vec<String>,
    pub mac: Option<String>,
    pub addresses: Vec<IpNet>,
    /// The next hops of the guest's default routes.
    pub routers: Vec<IpAddr>,
    pub mtu: Option<u32>,
    pub dns_servers: Vec<IpAddr>,
    pub domain: Option<String>,
}

pub fn with_colons(Mac(bytes): Mac) -> String {
    bytes.map(|byte| format!("{byte:02x}")).join(":")
}
