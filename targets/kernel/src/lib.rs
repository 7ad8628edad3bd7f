//! Manages links, namespaces, routes, qdiscs, tc filters and XDP programs, over rtnetlink.
//!
//! This crate knows nothing of the goal's resources or of the node's role. It changes only its own devices, routes,
//! qdiscs and programs. On request it also sets a link's alias or promiscuous mode, or creates a workload's port.

mod address;
mod alias;
mod batch;
mod compat;
mod filter;
mod ipsec_policy;
mod kernel;
mod link;
mod namespace;
mod netlink;
mod own_links;
mod promiscuous;
mod route;
mod service_netns;
mod shape;
mod shaper;
mod speed;
mod tenant_netns;
mod tunnel;
mod watch;
mod workload;
mod xdp;
mod xfrm;

use std::io;

pub use alias::set_alias;
pub use compat::*;
pub use filter::{Hooks, Priority, Program};
pub use ipsec_policy::has_ipsec_policy_for;
pub use kernel::{Desired, Kernel, LocalRoute, Outcomes};
pub use link::{Link, LinkKind, Traffic, unknown_kinds};
pub use namespace::{Mounts, Namespace};
pub use own_links::is_own_link;
pub use route::Route;
pub use service_netns::{SERVICE_NAME, ServiceNetns};
pub use shape::{CLASSES, Class, Shape, class_id};
pub use shaper::SHAPER_NAMES;
pub use tenant_netns::{
    Device, Faults, INSIDE, PORT_PREFIX, Path, Reading, SITE_LINK_PREFIX, SiteLink, TenantNamespaces,
    TenantNetns, is_named,
};
pub use tunnel::{TUNNEL_NAME, VXLAN_PORT};
pub use workload::{
    CONTAINER_PREFIX, Container, Guest, clear_qdiscs, delete_port, find_port, make_tap, ports_tagged,
    raise_port, tag_port,
};
pub use xdp::{Xdp, XdpMode};
pub use xfrm::{IpsecRouting, XFRM_ID, XFRM_MARK, XFRM_NAME};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action}: {source}")]
    Netlink { action: &'static str, source: io::Error },
    #[error("there is no interface {0:?}")]
    NoLink(String),
    #[error(
        "it has an `ingress` qdisc, which has no egress hook; remove that with `tc qdisc del dev NAME ingress`"
    )]
    IngressQdisc,
    #[error("it has another root qdisc; remove that with `tc qdisc del dev NAME root`")]
    RootQdisc,
    #[error("UDP port {VXLAN_PORT} is taken by another VXLAN device or socket; remove that")]
    PortTaken,
    #[error("another XDP program is attached; remove that")]
    XdpTaken,
    #[error("the uplink lacks the filter that keeps clear text in")]
    Unguarded,
    #[error(
        "a routing rule before priority {}, or a route in table {}, leads marked packets past {XFRM_NAME}; remove that",
        xfrm::PRIORITY,
        xfrm::TABLE
    )]
    Diverted,
    #[error("cannot make a network namespace: {0}; that needs CAP_SYS_ADMIN")]
    Namespace(io::Error),
    #[error("{0:?} is not a network namespace that can be entered")]
    NoNamespace(std::path::PathBuf),
    #[error("{0}: {1}")]
    About(ipnet::IpNet, Box<Error>),
    #[error("this kernel lacks the module {0}; install or load it")]
    NoModule(&'static str),
    #[error("{0} is in use by another connection or device on this machine")]
    Taken(String),
}

impl Error {
    /// Whether the kernel has refused to make something because it exists.
    pub fn is_existing(&self) -> bool {
        self.errno() == Some(nix::libc::EEXIST)
    }

    fn errno(&self) -> Option<i32> {
        match self {
            Self::Netlink { source, .. } => source.raw_os_error(),
            _ => None,
        }
    }

    /// Whether the link has been deleted meanwhile. An event will report that.
    fn is_gone(&self) -> bool {
        self.errno() == Some(nix::libc::ENODEV)
    }
}
