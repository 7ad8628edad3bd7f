//! Host routes into the VXLAN device, for the VIPs and public addresses that this machine announces by ARP.
//!
//! A machine does not hear its own ARP requests. So these routes bring the packets of the host and of its guests to the
//! programs on that device. They go away with the device.

use std::collections::BTreeSet;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage::{DelRoute, NewRoute};
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteMetric, RouteScope};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_REPLACE};

use super::Kernel;
use crate::{Error, TUNNEL_NAME, route};

/// The metric that tells these routes from southd's others.
const METRIC: u32 = 8301;

/// One such route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LocalRoute {
    pub address: IpAddr,
    /// The source of the host's own packets.
    pub source: Option<IpAddr>,
    pub mtu: u32,
}

impl LocalRoute {
    fn message(self, tunnel: u32) -> RouteMessage {
        let mut message = route::own(self.address.is_ipv4());
        message.header.destination_prefix_length = if self.address.is_ipv4() { 32 } else { 128 };
        message.header.scope = RouteScope::Link;
        message.attributes = vec![
            RouteAttribute::Destination(self.address.into()),
            RouteAttribute::Oif(tunnel),
            RouteAttribute::Priority(METRIC),
            RouteAttribute::Metrics(vec![RouteMetric::Mtu(self.mtu)]),
        ];
        message.attributes.extend(self.source.map(|source| RouteAttribute::PrefSource(source.into())));
        message
    }

    fn parse(message: &RouteMessage) -> Option<Self> {
        let (mut address, mut source, mut mtu) = (None, None, 0);
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Destination(found) => address = route::plain(found),
                RouteAttribute::PrefSource(found) => source = route::plain(found),
                RouteAttribute::Metrics(metrics) if let [RouteMetric::Mtu(found)] = metrics[..] => {
                    mtu = found
                }
                _ => {}
            }
        }
        message.attributes.contains(&RouteAttribute::Priority(METRIC)).then_some(Self {
            address: address?,
            source,
            mtu,
        })
    }
}

impl Kernel {
    /// Makes `wanted` the only such routes.
    pub async fn route_locally(&mut self, wanted: &BTreeSet<LocalRoute>) -> Result<(), Error> {
        let tunnel = match self.tunnel() {
            Some(link) => link.index,
            None if wanted.is_empty() => return Ok(()),
            None => return Err(Error::NoLink(TUNNEL_NAME.into())),
        };
        let held: BTreeSet<_> = route::list_own().await?.iter().filter_map(LocalRoute::parse).collect();
        for route in held.difference(wanted) {
            self.netlink.change("remove a route", DelRoute(route.message(tunnel)), 0).await?;
        }
        for route in wanted.difference(&held) {
            let added = self.netlink.change(
                "add its route",
                NewRoute(route.message(tunnel)),
                NLM_F_CREATE | NLM_F_REPLACE,
            );
            added.await.map_err(|error| Error::About(route.address.into(), Box::new(error)))?;
        }
        Ok(())
    }
}
