//! The routes of a tenant namespace.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{self, DelRoute, GetRoute, NewRoute};
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_REPLACE};

use super::{INSIDE, Path, TenantNetns};
use crate::batch::{BATCH, Batcher};
use crate::netlink::Netlink;
use crate::route::{PROTOCOL, own, plain};
use crate::{Error, Link, Namespace};

fn message((prefix, metric): (IpNet, u32), path: Path<u32>) -> RouteMessage {
    let mut message = own(prefix.addr().is_ipv4());
    message.header.destination_prefix_length = prefix.prefix_len();
    message.attributes =
        vec![RouteAttribute::Destination(prefix.network().into()), RouteAttribute::Priority(metric)];
    match path {
        Path::Unreachable => message.header.kind = RouteType::Unreachable,
        Path::Prohibited => message.header.kind = RouteType::Prohibit,
        Path::By { link, next_hop, is_learned } => {
            if is_learned {
                message.header.protocol = RouteProtocol::Bgp;
            }
            message.attributes.push(RouteAttribute::Oif(link));
            message.attributes.extend(next_hop.map(|address| RouteAttribute::Gateway(address.into())));
            match next_hop {
                Some(_) => message.header.flags = RouteFlags::Onlink,
                None => message.header.scope = RouteScope::Link,
            }
        }
    }
    message
}

fn parse(message: RouteNetlinkMessage) -> Option<Route> {
    let NewRoute(RouteMessage { header, attributes, .. }) = message else { return None };
    let is_learned = header.protocol == RouteProtocol::Bgp;
    if header.table != RouteHeader::RT_TABLE_MAIN || !(is_learned || u8::from(header.protocol) == PROTOCOL) {
        return None;
    }
    let mut destination: IpAddr = match header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        _ => Ipv6Addr::UNSPECIFIED.into(),
    };
    let (mut metric, mut link, mut next_hop) = (0, 0, None);
    for attribute in attributes {
        match attribute {
            RouteAttribute::Destination(address) => destination = plain(&address)?,
            RouteAttribute::Gateway(address) => next_hop = plain(&address),
            RouteAttribute::Oif(index) => link = index,
            RouteAttribute::Priority(priority) => metric = priority,
            _ => {}
        }
    }
    let path = match header.kind {
        RouteType::Unreachable => Path::Unreachable,
        RouteType::Prohibit => Path::Prohibited,
        _ => Path::By { link, next_hop, is_learned },
    };
    Some(((IpNet::new(destination, header.destination_prefix_length).ok()?, metric), path))
}

type Route = ((IpNet, u32), Path<u32>);

/// Sends one request for each route, in batches. Returns the position and the error of each that was refused.
async fn write(
    namespace: &Namespace,
    netlink: &Netlink,
    action: &'static str,
    routes: &[Route],
    request: fn(RouteMessage) -> RouteNetlinkMessage,
    flags: u16,
) -> Result<Vec<(usize, Error)>, Error> {
    let (failed, mut refused) = (|source| Error::Netlink { action, source }, Vec::new());
    if routes.is_empty() {
        return Ok(refused);
    }
    let batcher = namespace.within(Batcher::open).map_err(Error::Namespace)?.map_err(failed)?;
    for (start, some) in (0..).step_by(BATCH).zip(routes.chunks(BATCH)) {
        let errors = batcher.change(some.iter().map(|(key, hop)| request(message(*key, *hop))), flags);
        refused
            .extend(errors.map_err(failed)?.into_iter().map(|(place, error)| (start + place, failed(error))));
        tokio::task::consume_budget().await;
    }
    netlink.count(routes.len() - refused.len());
    Ok(refused)
}

/// Writes a namespace's routes, and returns the first error for each link. It adds before it removes, so that
/// a prefix whose metric changes always has a route.
pub(super) async fn apply(
    namespace: &Namespace,
    netlink: &Netlink,
    netns: &TenantNetns,
    links: &BTreeMap<String, Link>,
) -> Result<BTreeMap<String, Error>, Error> {
    let answers = netlink.dump("list the routes", GetRoute(RouteMessage::default())).await?;
    let mut held: BTreeMap<_, _> = answers.into_iter().filter_map(parse).collect();
    let (mut missing, mut names, mut faults) = (Vec::new(), Vec::new(), BTreeMap::new());
    for (key, path) in &netns.routes {
        let (name, hop) = match *path {
            Path::By { ref link, next_hop, is_learned } => {
                let Some(found) = links.get(link) else { continue };
                (link.as_str(), Path::By { link: found.index, next_hop, is_learned })
            }
            Path::Unreachable => (INSIDE, Path::Unreachable),
            Path::Prohibited => (INSIDE, Path::Prohibited),
        };
        if held.remove(key) != Some(hop) {
            missing.push((*key, hop));
            names.push(name);
        }
    }
    for (place, error) in
        write(namespace, netlink, "add the route", &missing, NewRoute, NLM_F_CREATE | NLM_F_REPLACE).await?
    {
        // The position comes from the kernel's answer, so it is checked.
        let Some((name, (key, _))) = names.get(place).zip(missing.get(place)) else { return Err(error) };
        faults.entry((*name).into()).or_insert(Error::About(key.0, Box::new(error)));
    }
    held.retain(|_, hop| !(matches!(hop, Path::By { is_learned: true, .. }) && netns.keeps_learned));
    let removal = |mut request: RouteMessage| {
        request.header.flags = RouteFlags::empty();
        DelRoute(request)
    };
    let refused = write(namespace, netlink, "remove a route", &Vec::from_iter(held), removal, 0).await?;
    refused.into_iter().next().map_or(Ok(faults), |(_, error)| Err(error))
}
