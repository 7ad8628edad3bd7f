//! The shaper: a veth pair on one end of which guests' packets are queued. An IFB device would not do, as it
//! hands packets back past the port's filters.

use netlink_packet_route::RouteNetlinkMessage::NewLink;
use netlink_packet_route::link::{InfoData, InfoVeth};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkVeth};

use crate::Error;
use crate::netlink::Netlink;

/// The names of the end with the queues, and of the far end, where packets come out.
pub const SHAPER_NAMES: [&str; 2] = ["southd-shaper", "southd-shaped"];
const MTU: u32 = 65_535;

pub(crate) async fn create(netlink: &Netlink) -> Result<(), Error> {
    let [near, far] = SHAPER_NAMES;
    let peer = LinkUnspec::new_with_name(far).mtu(MTU).arp(false).build();
    let pair =
        LinkMessageBuilder::<LinkVeth>::new(near, far).set_info_data(InfoData::Veth(InfoVeth::Peer(peer)));
    let message = pair.mtu(MTU).arp(false).down().build();
    netlink.change("create the shaper's devices", NewLink(message), NLM_F_CREATE | NLM_F_EXCL).await
}
