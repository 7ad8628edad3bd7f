//! Attaches XDP programs. It uses netlink, so that they outlive the process.

use std::os::fd::AsRawFd;

use netlink_packet_route::RouteNetlinkMessage::{self, SetLink};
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

fn request(index: u32, fd: i32, mode: XdpMode) -> RouteNetlinkMessage {
    let xdp = LinkAttribute::Xdp(vec![LinkXdp::Fd(fd), LinkXdp::Flags(mode as u32)]);
    SetLink(LinkUnspec::new_with_index(index).append_extra_attribute(xdp).build())
}

/// Attaches a program in native mode, or else in generic mode. In that case it also returns the driver's reason.
///
/// One that is `held` in native mode is replaced atomically. One in generic mode must go before the driver can be
/// asked, and for that moment the link's tc programs get its packets.
pub(crate) async fn attach(
    netlink: &Netlink,
    index: u32,
    held: Option<Xdp>,
    program: Program<'_>,
) -> Result<(Xdp, Option<String>), Error> {
    let request = |mode| request(index, program.fd.as_raw_fd(), mode);
    let attach = async |mode| {
        netlink
            .change("attach the XDP program", request(mode), 0)
            .await
            .map(|()| Xdp { id: program.id, mode })
    };
    match held {
        Some(Xdp { mode: XdpMode::Native, .. }) => return Ok((attach(XdpMode::Native).await?, None)),
        Some(generic) => detach(netlink, index, generic).await?,
        None => {}
    }
    match netlink.change_explained(request(XdpMode::Native)).await {
        Ok(()) => Ok((Xdp { id: program.id, mode: XdpMode::Native }, None)),
        Err(refusal) => Ok((attach(XdpMode::Generic).await?, Some(refusal))),
    }
}

pub(crate) async fn detach(netlink: &Netlink, index: u32, held: Xdp) -> Result<(), Error> {
    netlink.change("remove the XDP program", request(index, -1, held.mode), 0).await
}
