//! The host's one VXLAN device (its VTEP). It is `external`: BPF programs give each packet its VNI and
//! destination.

use netlink_packet_route::RouteNetlinkMessage::NewLink;
use netlink_packet_route::link::InfoVxlan;
use nix::libc;
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::{LinkMessageBuilder, LinkVxlan};

use crate::Error;
use crate::netlink::Netlink;

pub const TUNNEL_NAME: &str = "southd-vxlan";
pub const VXLAN_PORT: u16 = 4789;
/// The device's MTU. It is high, because the programs enforce the real limit and can send ICMP errors.
const MTU: u32 = 65_000;

/// Whether an existing VXLAN device has the settings that southd needs.
pub(crate) fn fits(settings: &[InfoVxlan]) -> bool {
    settings.contains(&InfoVxlan::CollectMetadata(true)) && settings.contains(&InfoVxlan::Port(VXLAN_PORT))
}

/// Replaces the kernel's error with `PortTaken` if it means that the UDP port is in use.
pub(crate) fn taken(error: Error) -> Error {
    if matches!(error.errno(), Some(libc::EEXIST | libc::EADDRINUSE)) { Error::PortTaken } else { error }
}

/// Creates the device, down, so that no packet arrives before its program is attached.
pub(crate) async fn create(netlink: &Netlink) -> Result<(), Error> {
    let vxlan = LinkMessageBuilder::<LinkVxlan>::new(TUNNEL_NAME).collect_metadata(true).learning(false);
    let message = vxlan.port(VXLAN_PORT).udp_zero_csum6_rx(true).mtu(MTU).arp(false).down().build();
    netlink
        .change("create the VXLAN device", NewLink(message), NLM_F_CREATE | NLM_F_EXCL)
        .await
        .map_err(taken)
}
