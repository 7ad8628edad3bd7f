//! The service namespace: a network namespace for the agent's DNS and health-check sockets. One veth pair,
//! the service link, joins it to the host. It ends with the process.

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::{NewLink, SetLink};
use netlink_packet_route::address::AddressFlags;
use netlink_packet_route::link::{InfoData, InfoVeth};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkVeth};

use crate::netlink::Netlink;
use crate::{Error, Namespace, address, link};

/// The name of the service link's end on the host.
pub const SERVICE_NAME: &str = "southd-service";
const INSIDE_NAME: &str = "service";

/// The service namespace.
pub type ServiceNetns = Namespace;

/// Creates the namespace and its link. The host's end is left down, so that no packet arrives before its
/// program is attached.
pub(crate) async fn create(netlink: &Netlink, addresses: &[IpNet]) -> Result<ServiceNetns, Error> {
    let namespace = Namespace::create().map_err(Error::Namespace)?;

    // ARP is off, so every guest's alias is reachable without neighbour resolution.
    let peer = LinkUnspec::new_with_name(INSIDE_NAME).setns_by_fd(namespace.descriptor()).arp(false).build();
    let pair = LinkMessageBuilder::<LinkVeth>::new(SERVICE_NAME, INSIDE_NAME);
    let pair = pair.set_info_data(InfoData::Veth(InfoVeth::Peer(peer))).arp(false).down().build();
    netlink.change("create the service link", NewLink(pair), NLM_F_CREATE | NLM_F_EXCL).await?;

    let netlink = namespace.netlink()?;
    let index =
        link::named(&netlink, INSIDE_NAME).await?.ok_or_else(|| Error::NoLink(INSIDE_NAME.into()))?.index;
    netlink
        .change("bring the service link up", SetLink(LinkUnspec::new_with_index(index).up().build()), 0)
        .await?;
    for own in addresses {
        let added = address::add(&netlink, index, *own, AddressFlags::empty()).await;
        // An IPv6 error is ignored. On a kernel without IPv6, only the IPv6 health checks fail, each with its
        // own cause.
        if own.addr().is_ipv4() {
            added?;
        }
    }
    Ok(namespace)
}
