//! How a machine is wired to the underlay: the devices that its uplinks stand for.
//!
//! An operator names an uplink by any device of its stack: a NIC, a bond, a bridge or a VLAN device. Different work
//! belongs at different layers of that stack, and `Wiring` says which device is which.

use std::net::IpAddr;

use ipnet::IpNet;

/// The devices of a machine's uplinks.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Wiring {
    /// The devices that the host routes by. Those of the first uplink come first.
    pub routed: Vec<RoutedLink>,
    /// The device of the first uplink that carries the frames of untagged logical networks.
    pub untagged: Option<u32>,
    /// The device of the first uplink that carries the frames of tagged logical networks.
    pub trunk: Option<u32>,
    /// The name of the trunk, if it is a bridge that passes only the VLANs that it has been told of.
    pub filtering_bridge: Option<String>,
    /// The names of the uplinks that are missing, down or without a carrier.
    pub broken: Vec<String>,
    /// The addresses of the loopback and of dummy devices, where a routed fabric keeps the provider address.
    pub loopback: Vec<IpNet>,
    /// The default routes of IPv4 and of IPv6.
    pub default_routes: [Option<DefaultRoute>; 2],
}

/// A device that has the host's addresses or routes in the underlay.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RoutedLink {
    pub ifindex: u32,
    pub name: String,
    pub mac: [u8; 6],
    pub mtu: u32,
    pub is_running: bool,
    pub addresses: Vec<IpNet>,
    /// The NIC or the bond under it, where XDP can run in the driver. It is the device itself if there is none.
    pub lower: u32,
    /// The VLAN tag that its frames have on `lower`, or 0.
    pub vlan: u16,
}

/// Where the host's own packets for the outside leave, and from which address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DefaultRoute {
    pub ifindex: u32,
    pub source: Option<IpAddr>,
}

impl RoutedLink {
    pub fn has_address(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|own| own.addr() == address)
    }
}

impl Wiring {
    /// The device that carries the provider network: the one with one of the `provider` addresses, or else the first
    /// that has any address. One that is running is preferred.
    pub fn provider_link(&self, provider: &[IpAddr]) -> Option<&RoutedLink> {
        self.routed.iter().min_by_key(|link| {
            let has_provider_address = provider.iter().any(|address| link.has_address(*address));
            (!link.is_running, !has_provider_address, link.addresses.is_empty())
        })
    }

    /// The MTU of the provider network. If its address is on no uplink, packets may leave by any, so the lowest counts.
    pub fn mtu(&self, provider: &[IpAddr]) -> Option<u32> {
        let rank = |link: &RoutedLink| {
            (!provider.iter().any(|address| link.has_address(*address)), link.addresses.is_empty(), link.mtu)
        };
        self.routed.iter().map(rank).min().map(|(.., mtu)| mtu)
    }

    /// Whether the machine has more than one NIC or bond to the underlay.
    pub fn is_multihomed(&self) -> bool {
        self.routed.windows(2).any(|pair| pair[0].lower != pair[1].lower)
    }

    /// The addresses that may be the provider address, the likeliest first. That of a multihomed machine is on its
    /// loopback, where it outlasts the loss of a link.
    pub fn addresses(&self) -> Vec<IpNet> {
        let on_links = self.routed.iter().flat_map(|link| &link.addresses);
        match self.is_multihomed() {
            true => self.loopback.iter().chain(on_links).copied().collect(),
            false => on_links.chain(&self.loopback).copied().collect(),
        }
    }
}
