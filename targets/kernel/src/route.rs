//! Asking the kernel where it would send a packet.

use std::net::IpAddr;

use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::GetRoute;
use netlink_packet_route::route::{RouteAttribute, RouteMessage};

use crate::netlink::Netlink;

/// The kernel answers with an error if it has no route, or one that discards.
pub(crate) async fn exists(netlink: &Netlink, to: IpAddr) -> bool {
    let mut message = RouteMessage::default();
    let (family, bits) = if to.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) };
    (message.header.address_family, message.header.destination_prefix_length) = (family, bits);
    message.attributes.push(RouteAttribute::Destination(to.into()));
    netlink.request("look up a route", GetRoute(message), 0).await.is_ok()
}
