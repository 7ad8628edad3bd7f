//! A network namespace of the agent's own, joined to the machine by one veth pair. It ends with the process.

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::{NewLink, SetLink};
use netlink_packet_route::address::AddressFlags;
use netlink_packet_route::link::{InfoData, InfoVeth};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkVeth};

use crate::netlink::Netlink;
use crate::{Error, Namespace, address, link};

/// The machine's end of the pair.
pub const SERVICE_NAME: &str = "southd-service";
const INSIDE_NAME: &str = "service";

pub type Annex = Namespace;

/// The machine's end is left down, so that no packet arrives before its program is there.
pub(crate) async fn create(netlink: &Netlink, addresses: &[IpNet]) -> Result<Annex, Error> {
    let annex = Namespace::create().map_err(Error::Namespace)?;

    // With no neighbours to ask for, every alias is on the link at once.
    let peer = LinkUnspec::new_with_name(INSIDE_NAME).setns_by_fd(annex.descriptor()).arp(false).build();
    let pair = LinkMessageBuilder::<LinkVeth>::new(SERVICE_NAME, INSIDE_NAME);
    let pair = pair.set_info_data(InfoData::Veth(InfoVeth::Peer(peer))).arp(false).down().build();
    netlink.change("create the service link", NewLink(pair), NLM_F_CREATE | NLM_F_EXCL).await?;

    let netlink = annex.netlink()?;
    let index =
        link::named(&netlink, INSIDE_NAME).await?.ok_or_else(|| Error::NoLink(INSIDE_NAME.into()))?.index;
    netlink
        .change("bring the service link up", SetLink(LinkUnspec::new_with_index(index).up().build()), 0)
        .await?;
    for own in addresses {
        let added = address::add(&netlink, index, *own, AddressFlags::empty()).await;
        // A kernel without IPv6 fails only the probes that need it, each with its own cause.
        if own.addr().is_ipv4() {
            added?;
        }
    }
    Ok(annex)
}
