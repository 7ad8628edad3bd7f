//! Sets a link's alias, which binds a port to its NIC.

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::SetLink;
use rtnetlink::LinkUnspec;

use crate::netlink::Netlink;
use crate::{Error, Link, link};

/// Sets the alias of the link `name` to what `choose` returns for that link and its addresses.
pub async fn set_alias<E: From<Error>>(
    name: &str,
    choose: impl FnOnce(&Link, &[IpNet]) -> Result<String, E>,
) -> Result<(), E> {
    let netlink = Netlink::open()?;
    let link = link::all(&netlink).await?.into_iter().find(|link| link.name == name);
    let link = link.ok_or_else(|| Error::NoLink(name.to_owned()))?;
    let addresses = link::addresses(&netlink).await?.into_iter().filter(|(index, _)| *index == link.index);
    let addresses: Vec<_> = addresses.map(|(_, address)| address).collect();
    let message = LinkUnspec::new_with_index(link.index).alias(choose(&link, &addresses)?).build();
    Ok(netlink.change("set the interface's alias", SetLink(message), 0).await?)
}
