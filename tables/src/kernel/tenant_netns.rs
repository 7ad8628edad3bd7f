//! The network namespace of one virtual gateway: its addresses, its links to sites, and its routes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

/// The start of a tenant namespace's name. The machine's end of its veth has the same name.
pub const PORT_PREFIX: &str = "sdgw";
/// The start of the name of a link to a site. The name is unique on the machine, because some links are made there and
/// then moved.
pub const SITE_LINK_PREFIX: &str = "sdgx";
/// The name of the veth's end inside a tenant namespace.
pub const INSIDE: &str = "network";

/// The desired state of one tenant namespace.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TenantNetns {
    /// Whether the machine's end of the veth has the switch's programs. It is not brought up before then.
    pub is_open: bool,
    /// The MAC of the interface `INSIDE`. `mtu` and `addresses` are that interface's too.
    pub mac: [u8; 6],
    pub mtu: u32,
    pub addresses: BTreeSet<IpNet>,
    pub on_loopback: BTreeSet<IpNet>,
    /// The links to sites, by name. A device is never changed once made, so a different `device` needs a different
    /// name.
    pub ways: BTreeMap<String, SiteLink>,
    /// The routes, by prefix and metric. The metric must not be 0.
    pub routes: BTreeMap<(IpNet, u32), Path>,
    /// Whether learned routes that the kernel already has are kept, besides those in `routes`.
    pub keeps_learned: bool,
    /// For a namespace that runs a proxy and routes nothing, the name of the NIC whose port it is.
    pub nic: Option<String>,
}

/// A link from a tenant namespace to a site.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SiteLink {
    pub device: Device,
    pub mtu: u32,
    pub addresses: BTreeSet<IpNet>,
    /// The neighbours whose reachability is probed each time the link is read.
    pub neighbours: BTreeSet<IpAddr>,
    /// The rate limit towards the site, in bytes per second.
    pub outbound: Option<u64>,
    /// The rate limit from the site. It is enforced on `INSIDE`, in the class whose number is this link's index.
    pub inbound: Option<u64>,
}

/// The kind of device that carries a link to a site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Device {
    /// A VLAN on the link with the index `parent`. The tag 0 means untagged.
    Vlan {
        parent: u32,
        tag: u16,
        mac: [u8; 6],
    },
    Gre {
        local: IpAddr,
        remote: IpAddr,
        key: Option<u32>,
    },
    Xfrm {
        id: u32,
    },
}

/// Where a route leads. `L` names a link, which is `INSIDE` or a link to a site. The next hop is taken to be on that
/// link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path<L = String> {
    By { link: L, next_hop: Option<IpAddr>, is_learned: bool },
    Unreachable,
    Prohibited,
}
