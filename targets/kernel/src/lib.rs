//! Links, qdiscs and tc filters, over rtnetlink.
//!
//! This crate knows no resource and no role. It changes only its own tunnel device, its own filters,
//! and the alias of a link when asked to.

mod filter;
mod kernel;
mod link;
mod netlink;
mod route;
mod tunnel;
mod watch;

use std::io;

pub use filter::{Hooks, Program};
pub use kernel::{Desired, Kernel, Outcomes, set_alias};
pub use link::{Link, LinkKind};
pub use tunnel::{TUNNEL_NAME, VXLAN_PORT};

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
