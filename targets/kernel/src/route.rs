//! southd's own routes in the main table, and route lookups.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{self, DelRoute, GetRoute, NewRoute};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteProtocol, RouteType,
};
use rtnetlink::packet_core::{NLM_F_APPEND, NLM_F_CREATE};
use southd_tables::kernel::DefaultRoute;
pub use southd_tables::kernel::Route;

use crate::Error;
use crate::netlink::Netlink;

/// Whether the host has a route to an address. A blackhole or unreachable route does not count.
pub(crate) async fn exists(netlink: &Netlink, to: IpAddr) -> bool {
    look_up(netlink, to).await.is_ok()
}

/// The index of the link that packets for `to` leave by.
pub(crate) async fn link_to(netlink: &Netlink, to: IpAddr) -> Option<u32> {
    Some(find(netlink, to).await?.ifindex)
}

/// The default routes of IPv4 and IPv6. They are found by looking up reserved addresses, which match no other route.
pub(crate) async fn defaults(netlink: &Netlink) -> [Option<DefaultRoute>; 2] {
    let (ipv4, ipv6) = (Ipv4Addr::new(240, 0, 0, 1), Ipv6Addr::new(0x3fff, 0xfff, 0, 0, 0, 0, 0, 1));
    [find(netlink, ipv4.into()).await, find(netlink, ipv6.into()).await]
}

async fn find(netlink: &Netlink, to: IpAddr) -> Option<DefaultRoute> {
    let NewRoute(route) = look_up(netlink, to).await.ok()?.pop()? else { return None };
    let (mut ifindex, mut source) = (None, None);
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::Oif(index) => ifindex = Some(*index),
            RouteAttribute::PrefSource(address) => source = plain(address),
            _ => {}
        }
    }
    Some(DefaultRoute { ifindex: ifindex?, source })
}

/// The indexes of the links of all next hops of the route that matches `to`.
pub(crate) async fn links_to(netlink: &Netlink, to: IpAddr) -> Vec<u32> {
    let mut message = question(to);
    message.header.flags = RouteFlags::FibMatch;
    let answers = netlink.request("look up a route", GetRoute(message), 0).await;
    let Some(NewRoute(route)) = answers.ok().and_then(|mut all| all.pop()) else { return Vec::new() };
    let links = |attribute| match attribute {
        RouteAttribute::Oif(index) => vec![index],
        RouteAttribute::MultiPath(hops) => hops.iter().map(|hop| hop.interface_index).collect(),
        _ => Vec::new(),
    };
    route.attributes.into_iter().flat_map(links).collect()
}

async fn look_up(netlink: &Netlink, to: IpAddr) -> Result<Vec<RouteNetlinkMessage>, Error> {
    netlink.request("look up a route", GetRoute(question(to)), 0).await
}

fn question(to: IpAddr) -> RouteMessage {
    let mut message = RouteMessage::default();
    let (family, bits) = if to.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) };
    (message.header.address_family, message.header.destination_prefix_length) = (family, bits);
    message.attributes.push(RouteAttribute::Destination(to.into()));
    message
}

/// The routing protocol number that identifies a route as southd's.
pub(crate) const PROTOCOL: u8 = 83;
/// The metric of southd's routes. It is high, so that an operator's route to the same prefix wins.
const METRIC: u32 = 8300;

pub(crate) fn plain(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(address) => Some(IpAddr::from(*address)),
        RouteAddress::Inet6(address) => Some(IpAddr::from(*address)),
        _ => None,
    }
}

/// The start of a message about one of southd's routes.
pub(crate) fn own(is_ipv4: bool) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = crate::address::family(is_ipv4);
    (message.header.protocol, message.header.table) =
        (RouteProtocol::from(PROTOCOL), RouteHeader::RT_TABLE_MAIN);
    message.header.kind = RouteType::Unicast;
    message
}

fn message(route: Route) -> RouteMessage {
    let mut message = own(route.next_hop.is_ipv4());
    message.header.destination_prefix_length = route.destination.prefix_len();
    message.attributes = vec![
        RouteAttribute::Destination(route.destination.network().into()),
        RouteAttribute::Gateway(route.next_hop.into()),
        RouteAttribute::Priority(METRIC),
    ];
    message
}

fn parse(message: &RouteMessage) -> Option<Route> {
    let (mut destination, mut next_hop) = (None, None);
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Destination(address) => destination = plain(address),
            RouteAttribute::Gateway(address) => next_hop = plain(address),
            RouteAttribute::Priority(metric) if *metric != METRIC => return None,
            _ => {}
        }
    }
    // A default route has no destination attribute, so the next hop supplies the family.
    let destination = IpNet::new(destination.or(next_hop)?, message.header.destination_prefix_length).ok()?;
    let route = Route { destination: destination.trunc(), next_hop: next_hop? };
    (u8::from(message.header.protocol) == PROTOCOL).then_some(route)
}

/// All of southd's routes in the main table.
pub(crate) async fn list_own() -> Result<Vec<RouteMessage>, Error> {
    let (netlink, mut all) = (Netlink::open_with(true)?, Vec::new());
    for is_ipv4 in [true, false] {
        let answers = match netlink.dump("list the routes", GetRoute(own(is_ipv4))).await {
            // The table does not exist until it has a route.
            Err(error) if error.errno() == Some(nix::libc::ENOENT) => Vec::new(),
            answers => answers?,
        };
        all.extend(
            answers.into_iter().filter_map(|it| if let NewRoute(route) = it { Some(route) } else { None }),
        );
    }
    Ok(all)
}

/// Makes `wanted` southd's only routes by a next hop. Returns the routes that the kernel refused, and the number of
/// changes.
pub(crate) async fn apply(wanted: &BTreeSet<Route>) -> Result<(BTreeMap<Route, String>, u64), Error> {
    let (netlink, held) = (Netlink::open()?, BTreeSet::from_iter(list_own().await?.iter().filter_map(parse)));
    for route in held.difference(wanted) {
        netlink.change("remove a route", DelRoute(message(*route)), 0).await?;
    }
    let mut refused = BTreeMap::new();
    for route in wanted.difference(&held) {
        let added =
            netlink.change("add the route", NewRoute(message(*route)), NLM_F_CREATE | NLM_F_APPEND).await;
        refused.extend(added.err().map(|error| (*route, error.to_string())));
    }
    let changed = held.symmetric_difference(wanted).count() - refused.len();
    Ok((refused, changed as u64))
}
