//! Reading links and their addresses.

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::{self, GetAddress, GetLink, NewAddress, NewLink};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope};
use netlink_packet_route::link::{
    InfoData, InfoKind, LinkAttribute, LinkExtentMask, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
};

use crate::netlink::Netlink;
use crate::{Error, tunnel};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkKind {
    Tap,
    Veth,
    #[default]
    Other,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub kind: LinkKind,
    pub index: u32,
    pub name: String,
    pub alias: String,
    pub mtu: u32,
    pub is_up: bool,
    pub has_carrier: bool,
    /// A veth whose other end is in another namespace.
    pub has_peer: bool,
    pub(crate) is_tunnel: bool,
}

impl Link {
    fn parse(message: RouteNetlinkMessage) -> Option<Self> {
        let NewLink(LinkMessage { header, attributes, .. }) = message else { return None };
        let (is_up, has_carrier) =
            (header.flags.contains(LinkFlags::Up), header.flags.contains(LinkFlags::LowerUp));
        let mut link = Self { index: header.index, is_up, has_carrier, ..Self::default() };
        let mut reaches_out = false;
        for attribute in attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::IfAlias(alias) => link.alias = alias,
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::LinkNetNsId(_) => reaches_out = true,
                LinkAttribute::LinkInfo(infos) => {
                    link.kind = match infos.first() {
                        Some(LinkInfo::Kind(InfoKind::Veth)) => LinkKind::Veth,
                        Some(LinkInfo::Kind(InfoKind::Tun))
                            if header.link_layer_type == LinkLayerType::Ether =>
                        {
                            LinkKind::Tap
                        }
                        _ => LinkKind::Other,
                    };
                    link.is_tunnel = (infos.iter())
                        .any(|info| matches!(info, LinkInfo::Data(InfoData::Vxlan(settings)) if tunnel::fits(settings)));
                }
                _ => {}
            }
        }
        link.has_peer = link.kind == LinkKind::Veth && reaches_out;
        Some(link)
    }
}

fn query(index: u32) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
    message
}

pub(crate) async fn all(netlink: &Netlink) -> Result<Vec<Link>, Error> {
    Ok(netlink.dump("list the links", GetLink(query(0))).await?.into_iter().filter_map(Link::parse).collect())
}

pub(crate) async fn get(netlink: &Netlink, index: u32) -> Result<Option<Link>, Error> {
    match netlink.request("read a link", GetLink(query(index)), 0).await {
        Err(error) if error.is_gone() => Ok(None),
        answers => Ok(answers?.into_iter().find_map(Link::parse)),
    }
}

/// The addresses that packets can be sent from, with their links, in the kernel's order.
pub(crate) async fn addresses(netlink: &Netlink) -> Result<Vec<(u32, IpNet)>, Error> {
    let parse = |message| {
        let NewAddress(AddressMessage { header, attributes, .. }) = message else { return None };
        let unusable = AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed;
        let find = |local| {
            attributes.iter().find_map(|attribute| match attribute {
                AddressAttribute::Local(address) if local => Some(*address),
                AddressAttribute::Address(address) if !local => Some(*address),
                _ => None,
            })
        };
        // On a point-to-point link, `Address` is the peer's.
        let address = IpNet::new(find(true).or_else(|| find(false))?, header.prefix_len).ok()?;
        (header.scope == AddressScope::Universe && !header.flags.intersects(unusable))
            .then_some((header.index, address))
    };
    let answers = netlink.dump("list the addresses", GetAddress(AddressMessage::default())).await?;
    Ok(answers.into_iter().filter_map(parse).collect())
}
