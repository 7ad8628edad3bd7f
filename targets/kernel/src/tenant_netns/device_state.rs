//! Reads the state of a tenant namespace's devices: carrier, counters and neighbour reachability.

use std::collections::BTreeMap;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage::{GetNeighbour, NewNeighbour};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use rtnetlink::packet_core::NLM_F_CREATE;

use super::{INSIDE, SiteLink, TenantNetns};
use crate::netlink::Netlink;
use crate::{CLASSES, Error, Traffic, address, link, shape};

/// The observed state of a device to a remote site.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reading {
    /// Whether it is up and has a carrier.
    pub is_running: bool,
    /// Whether each neighbour is reachable. One whose entry is stale or missing is left out.
    pub answers: BTreeMap<IpAddr, bool>,
    pub traffic: Traffic,
    /// The packets that its rate limits have dropped.
    pub limited_in: u64,
    pub limited_out: u64,
}

pub(super) async fn read(netlink: &Netlink, netns: &TenantNetns) -> Result<BTreeMap<String, Reading>, Error> {
    let (links, mut readings) = (link::all_counted(netlink).await?, BTreeMap::new());
    let inbound = match links.iter().find(|link| link.name == INSIDE && link.has_htb) {
        Some(inside) => shape::drops(netlink, inside.index).await?,
        None => BTreeMap::new(),
    };
    for link in links {
        let Some(way) = netns.ways.get(&link.name) else { continue };
        let outbound = if link.has_htb { shape::drops(netlink, link.index).await? } else { BTreeMap::new() };
        let reading = Reading {
            is_running: link.is_up && link.has_carrier,
            answers: probe(netlink, link.index, way).await,
            traffic: link.traffic,
            limited_in: u16::try_from(link.index)
                .ok()
                .and_then(|class| inbound.get(&class))
                .copied()
                .unwrap_or(0),
            limited_out: outbound.get(CLASSES.start()).copied().unwrap_or(0),
        };
        readings.insert(link.name, reading);
    }
    Ok(readings)
}

/// Reads each neighbour's state, and makes the kernel probe it again.
async fn probe(netlink: &Netlink, index: u32, way: &SiteLink) -> BTreeMap<IpAddr, bool> {
    let mut verdicts = BTreeMap::new();
    for neighbour in &way.neighbours {
        let mut message = NeighbourMessage::default();
        message.header.family = address::family(neighbour.is_ipv4());
        message.header.ifindex = index;
        message.attributes.push(NeighbourAttribute::Destination(match *neighbour {
            IpAddr::V4(address) => NeighbourAddress::Inet(address),
            IpAddr::V6(address) => NeighbourAddress::Inet6(address),
        }));
        let answer = netlink.request("read a neighbour", GetNeighbour(message.clone()), 0).await;
        verdicts.extend(match answer.ok().and_then(|mut answers| answers.pop()) {
            Some(NewNeighbour(found)) => match found.header.state {
                NeighbourState::Reachable | NeighbourState::Permanent => Some((*neighbour, true)),
                // Incomplete counts as failed, because traffic turns a failed entry into an incomplete one at
                // once.
                NeighbourState::Failed | NeighbourState::Incomplete => Some((*neighbour, false)),
                _ => None,
            },
            _ => None,
        });
        // This flag makes the kernel resolve the neighbour as if it had a packet to send.
        message.header.flags = NeighbourFlags::Use;
        let _ = netlink.request("probe a neighbour", NewNeighbour(message), NLM_F_CREATE).await;
    }
    verdicts
}
