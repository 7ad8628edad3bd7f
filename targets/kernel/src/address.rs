//! Adds and removes the IP addresses of southd's own links.

use std::collections::BTreeSet;

use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelAddress, NewAddress};
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressMessage};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_REPLACE};

use crate::Error;
use crate::netlink::Netlink;

pub(crate) fn family(is_ipv4: bool) -> AddressFamily {
    if is_ipv4 { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn message(index: u32, address: IpNet) -> AddressMessage {
    let mut message = AddressMessage::default();
    (message.header.family, message.header.prefix_len) =
        (family(address.addr().is_ipv4()), address.prefix_len());
    message.header.index = index;
    message.attributes.push(AddressAttribute::Local(address.addr()));
    message
}

/// Adds an address to a link, without duplicate address detection.
pub(crate) async fn add(
    netlink: &Netlink,
    index: u32,
    address: IpNet,
    flags: AddressFlags,
) -> Result<(), Error> {
    let mut request = message(index, address);
    request.attributes.push(AddressAttribute::Flags(flags | AddressFlags::Nodad));
    let added = netlink.change("add an address", NewAddress(request), NLM_F_CREATE | NLM_F_REPLACE);
    added.await.map_err(|error| Error::About(address, Box::new(error)))
}

/// Makes `wanted` the only addresses of a link, without prefix routes. `held` is the current addresses of all
/// links.
pub(crate) async fn apply(
    netlink: &Netlink,
    index: u32,
    held: &[(u32, IpNet)],
    wanted: &BTreeSet<IpNet>,
) -> Result<(), Error> {
    let held: Vec<_> = held.iter().filter(|(link, _)| *link == index).map(|(_, address)| *address).collect();
    // Remove in reverse order, because removing a primary IPv4 address may also remove its secondaries.
    for address in held.iter().rev().filter(|address| !wanted.contains(address)) {
        match netlink.change("remove an address", DelAddress(message(index, *address)), 0).await {
            Err(error) if error.errno() != Some(nix::libc::EADDRNOTAVAIL) => return Err(error),
            _ => {}
        }
    }
    let mut result = Ok(());
    for address in wanted.iter().filter(|address| !held.contains(address)) {
        result = result.and(add(netlink, index, *address, AddressFlags::Noprefixroute).await);
    }
    result
}
