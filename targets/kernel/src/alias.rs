//! Sets a link's alias, which binds a port to its NIC.

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::SetLink;
use rtnetlink::LinkUnspec;
use southd_tables::kernel::PORT_ALIAS;

use crate::netlink::Netlink;
use crate::{Error, Link, filter, link};

/// Sets a link's alias. If that makes it a port, it passes nothing until the agent has programmed it.
pub(crate) async fn write(netlink: &Netlink, index: u32, alias: &str) -> Result<(), Error> {
    let message = LinkUnspec::new_with_index(index).alias(alias).build();
    netlink.change("set the interface's alias", SetLink(message), 0).await?;
    if alias.starts_with(PORT_ALIAS) { filter::close(netlink, index).await } else { Ok(()) }
}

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
    Ok(write(&netlink, link.index, &choose(&link, &addresses)?).await?)
}
