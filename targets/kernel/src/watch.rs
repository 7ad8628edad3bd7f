//! Listens to netlink events. An event only marks something to be read again, so reordered or lost events
//! cannot leave wrong state.

use std::collections::BTreeSet;

use futures_util::stream::LocalBoxStream;
use futures_util::{FutureExt, StreamExt};
use netlink_packet_route::RouteNetlinkMessage::{self, *};
use rtnetlink::MulticastGroup;
use rtnetlink::packet_core::NetlinkPayload;

use crate::Error;

/// What may have changed since it was last read.
#[derive(Default, PartialEq)]
pub(crate) struct Stale {
    pub all_links: bool,
    pub all_filters: bool,
    pub addresses: bool,
    pub default_routes: bool,
    pub links: BTreeSet<u32>,
    pub filters: BTreeSet<u32>,
}

impl Stale {
    pub(crate) fn everything() -> Self {
        Self { all_links: true, all_filters: true, addresses: true, ..Self::default() }
    }

    /// Returns whether the event matters. Of routes, only the default ones do.
    fn note(&mut self, event: NetlinkPayload<RouteNetlinkMessage>) -> bool {
        match event {
            NetlinkPayload::InnerMessage(NewRoute(route) | DelRoute(route)) => {
                let is_default = route.header.destination_prefix_length == 0;
                self.default_routes |= is_default;
                return is_default;
            }
            NetlinkPayload::InnerMessage(NewLink(link) | DelLink(link)) => {
                self.links.insert(link.header.index);
            }
            NetlinkPayload::InnerMessage(NewAddress(_) | DelAddress(_)) => self.addresses = true,
            NetlinkPayload::InnerMessage(
                NewTrafficFilter(tc)
                | DelTrafficFilter(tc)
                | NewQueueDiscipline(tc)
                | DelQueueDiscipline(tc)
                | DelTrafficChain(tc)
                | NewTrafficClass(tc)
                | DelTrafficClass(tc),
            ) => {
                self.filters.insert(tc.header.index.cast_unsigned());
            }
            NetlinkPayload::Overrun(_) => *self = Self::everything(),
            _ => {}
        }
        true
    }
}

/// A subscription to link, address, route and tc events. It has its own socket, so that a flood of events cannot
/// crowd out the answer to a request.
pub(crate) struct Watch(LocalBoxStream<'static, NetlinkPayload<RouteNetlinkMessage>>);

impl Watch {
    pub(crate) fn open() -> Result<Self, Error> {
        use MulticastGroup::*;
        let (connection, _, events) =
            rtnetlink::new_multicast_connection(&[Link, Tc, Ipv4Ifaddr, Ipv6Ifaddr, Ipv4Route, Ipv6Route])
                .map_err(|source| Error::Netlink { action: "subscribe to link events", source })?;
        tokio::spawn(connection);
        Ok(Self(events.map(|(event, _)| event.payload).boxed_local()))
    }

    /// Waits for an event, and adds it and any others that are queued to `stale`.
    pub(crate) async fn wait(&mut self, stale: &mut Stale) {
        loop {
            let Some(event) = self.0.next().await else {
                *stale = Stale::everything();
                match Self::open() {
                    Ok(again) => break *self = again,
                    Err(_) => std::future::pending().await,
                }
            };
            if stale.note(event) {
                break;
            }
        }
        while let Some(Some(event)) = self.0.next().now_or_never() {
            stale.note(event);
        }
    }
}
