//! The host's one VXLAN device (its VTEP). It is `external`: BPF programs give each packet its VNI and
//! destination.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};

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

/// Turns forwarding on for the device, unless it is on. `family` is `ipv4` or `ipv6`.
fn forward(family: &str, is_harmless: impl FnOnce() -> bool) -> io::Result<()> {
    let path = format!("/proc/sys/net/{family}/conf/{TUNNEL_NAME}/forwarding");
    if fs::read_to_string(&path)?.trim() == "0" && is_harmless() { fs::write(path, "1") } else { Ok(()) }
}

/// Whether a listing of `/proc/net/ipv6_route` has a route that the kernel has learned from a router advertisement.
fn has_advertised_route(mut lines: impl Iterator<Item = String>) -> bool {
    const RTF_DEFAULT_OR_ADDRCONF: u32 = 0x1_0000 | 0x4_0000;
    lines.any(|line| {
        let flags = line.split_whitespace().nth(8).and_then(|flags| u32::from_str_radix(flags, 16).ok());
        flags.is_none_or(|flags| flags & RTF_DEFAULT_OR_ADDRCONF != 0)
    })
}

/// Lets BPF programs look up the host's routes, which the kernel does only for a device that has forwarding on. No
/// packet is forwarded by that, as the device's program passes none to the host's stack.
///
/// Turning IPv6 forwarding on for any device makes the kernel delete the routes that it has learned from router
/// advertisements. So on a host that has such routes it stays off.
pub(crate) fn allow_route_lookups(ipv6: bool) -> io::Result<()> {
    let has_none = || {
        let routes = File::open("/proc/thread-self/net/ipv6_route").map(BufReader::new);
        routes.is_ok_and(|routes| !has_advertised_route(routes.lines().map(Result::unwrap_or_default)))
    };
    forward("ipv4", || true).and(if ipv6 { forward("ipv6", has_none) } else { Ok(()) })
}
