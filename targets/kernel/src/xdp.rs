//! Attaches XDP programs. It uses netlink, so that they outlive the process.

use std::os::fd::AsRawFd;

use netlink_packet_route::RouteNetlinkMessage::SetLink;
use netlink_packet_route::link::{LinkAttribute, LinkXdp, XdpAttached};
use rtnetlink::LinkUnspec;

use crate::netlink::Netlink;
use crate::{Error, Program};

/// Where an XDP program runs. Each value is that of the mode's `XDP_FLAGS_` bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpMode {
    Generic = 2,
    Native = 4,
}

/// The XDP program that is attached to a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Xdp {
    pub id: u32,
    pub mode: XdpMode,
}

pub(crate) fn parse(attributes: &[LinkXdp]) -> Option<Xdp> {
    let id = attributes.iter().find_map(|it| if let LinkXdp::ProgId(id) = it { Some(*id) } else { None })?;
    let is_generic = attributes.contains(&LinkXdp::Attached(XdpAttached::SocketBuffer));
    Some(Xdp { id, mode: if is_generic { XdpMode::Generic } else { XdpMode::Native } })
}

async fn set(
    netlink: &Netlink,
    action: &'static str,
    index: u32,
    fd: i32,
    mode: XdpMode,
) -> Result<(), Error> {
    let xdp = LinkAttribute::Xdp(vec![LinkXdp::Fd(fd), LinkXdp::Flags(mode as u32)]);
    netlink
        .change(action, SetLink(LinkUnspec::new_with_index(index).append_extra_attribute(xdp).build()), 0)
        .await
}

/// Attaches a program in native mode, or else in generic mode. If one is already `held`, it is replaced
/// atomically in its own mode.
pub(crate) async fn attach(
    netlink: &Netlink,
    index: u32,
    held: Option<Xdp>,
    program: Program<'_>,
) -> Result<Xdp, Error> {
    let attempt = async |mode| {
        set(netlink, "attach the XDP program", index, program.fd.as_raw_fd(), mode)
            .await
            .map(|()| Xdp { id: program.id, mode })
    };
    match held {
        Some(held) => attempt(held.mode).await,
        None => match attempt(XdpMode::Native).await {
            Err(_) => attempt(XdpMode::Generic).await,
            attached => attached,
        },
    }
}

pub(crate) async fn detach(netlink: &Netlink, index: u32, held: Xdp) -> Result<(), Error> {
    set(netlink, "remove the XDP program", index, -1, held.mode).await
}
