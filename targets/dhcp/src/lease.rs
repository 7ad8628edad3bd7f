//! A lease: the addresses and settings that one NIC's guest is given.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use dhcproto::Name;
use ipnet::{Ipv4Net, Ipv6Net};

/// The lease time, in seconds. It is long, so that guests keep their addresses while the agent is down.
pub(crate) const LIFETIME: u32 = 30 * 24 * 3600;
/// The renewal time (T1), in seconds, after which a guest asks again and learns of any change.
pub(crate) const RENEWAL: u32 = 3600;
pub(crate) const REBINDING: u32 = 2 * RENEWAL;
pub const ADVERTISEMENT_INTERVAL: Duration = Duration::from_secs(600);
pub(crate) const TTL: u8 = 64;

/// What a NIC's guest is told by DHCP and router advertisements.
#[derive(Clone, Debug, PartialEq)]
pub struct Lease {
    pub mac: [u8; 6],
    pub server_mac: [u8; 6],
    pub ipv4: Option<Lease4>,
    pub ipv6: Option<Lease6>,
    pub mtu: u16,
    pub dns_servers: Vec<IpAddr>,
    pub domain: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Lease4 {
    pub address: Ipv4Net,
    pub server: Ipv4Addr,
    pub router: Option<Ipv4Addr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Lease6 {
    pub addresses: Vec<Ipv6Net>,
    /// The server's link-local address.
    pub server: Ipv6Addr,
    /// `None` if the server is not the link's router. Otherwise, whether it is a default router.
    pub advertises: Option<bool>,
}

impl Lease {
    /// The size of the largest UDP payload that reaches the guest whole, in either family.
    pub(crate) fn room(&self) -> usize {
        usize::from(self.mtu).clamp(1280, 1500) - 48
    }

    pub(crate) fn dns_servers6(&self) -> Vec<Ipv6Addr> {
        self.dns_servers
            .iter()
            .filter_map(|it| if let IpAddr::V6(it) = it { Some(*it) } else { None })
            .collect()
    }

    pub(crate) fn search_list(&self) -> Option<Vec<Name>> {
        Some(vec![Name::from_labels(self.domain.as_ref()?.split('.').map(str::as_bytes)).ok()?])
    }
}
