//! Links, qdiscs, tc filters and XDP programs, over rtnetlink.
//!
//! This crate knows no resource and no role. It changes only its own devices, its own programs,
//! and the alias of a link when asked to.

mod annex;
mod filter;
mod kernel;
mod link;
mod netlink;
mod route;
mod tunnel;
mod watch;
mod xdp;

use std::io;

pub use annex::{Annex, SERVICE_NAME};
pub use filter::{Hooks, Program};
pub use kernel::{Desired, Kernel, Outcomes, set_alias};
pub use link::{Link, LinkKind};
pub use tunnel::{TUNNEL_NAME, VXLAN_PORT};
pub use xdp::{Xdp, XdpMode};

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
    #[error("UDP port {VXLAN_PORT} is taken by another VXLAN device or socket; remove that")]
    PortTaken,
    #[error("another XDP program is attached; remove that")]
    XdpTaken,
    #[error("cannot make a network namespace: {0}; that needs CAP_SYS_ADMIN")]
    Namespace(io::Error),
}

impl Error {
    fn errno(&self) -> Option<i32> {
        match self {
            Self::Netlink { source, .. } => source.raw_os_error(),
            _ => None,
        }
    }

    /// Whether the link went away meanwhile. Its event is on the way.
    fn is_gone(&self) -> bool {
        self.errno() == Some(nix::libc::ENODEV)
    }
}
