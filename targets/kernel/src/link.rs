//! Reads links and their addresses from the kernel, and brings links up or deletes them.

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::{
    self, DelLink, DelLinkProp, GetAddress, GetLink, NewAddress, NewLink, NewLinkProp, SetLink,
};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope};
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoBridge, InfoData, InfoKind, InfoVlan, LinkAttribute,
    LinkExtentMask, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, Prop, VlanProtocol,
};
use rtnetlink::LinkUnspec;
use rtnetlink::packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL};
use southd_tables::kernel::TAG_PREFIX;

use crate::netlink::Netlink;
use crate::{Error, Xdp, tunnel, xdp};

/// The alternative name of a link on which southd has turned promiscuous mode on.
pub(crate) const PROMISCUOUS_TAG: &str = "southd-promiscuous";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkKind {
    Tap,
    Veth,
    #[default]
    Other,
}

/// What a device is in the stack of an uplink.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Layer {
    /// A NIC, or any other device that has none under it.
    #[default]
    Bottom,
    /// The loopback or a dummy device.
    Loopback,
    /// A bond or a team.
    Bond,
    Bridge {
        filters_vlans: bool,
    },
    /// An 802.1Q device.
    Vlan {
        parent: u32,
        id: u16,
    },
}

impl Layer {
    fn of(infos: &[LinkInfo], parent: Option<u32>) -> Self {
        let data =
            infos.iter().find_map(|info| if let LinkInfo::Data(data) = info { Some(data) } else { None });
        match (infos.first(), data, parent) {
            (Some(LinkInfo::Kind(kind)), ..) if kind.to_string() == "team" => Self::Bond,
            (Some(LinkInfo::Kind(InfoKind::Bond)), ..) => Self::Bond,
            (Some(LinkInfo::Kind(InfoKind::Dummy)), ..) => Self::Loopback,
            (_, Some(InfoData::Bridge(settings)), _) => {
                Self::Bridge { filters_vlans: settings.contains(&InfoBridge::VlanFiltering(true)) }
            }
            (_, Some(InfoData::Vlan(settings)), Some(parent))
                if settings.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Q)) =>
            {
                let id =
                    settings.iter().find_map(|it| if let InfoVlan::Id(id) = it { Some(*id) } else { None });
                id.map_or(Self::Bottom, |id| Self::Vlan { parent, id })
            }
            _ => Self::Bottom,
        }
    }
}

/// A network interface, as the kernel reports it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub kind: LinkKind,
    pub index: u32,
    pub name: String,
    pub alias: String,
    /// The alternative names that southd has given it.
    pub tags: Vec<String>,
    pub mtu: u32,
    pub mac: [u8; 6],
    pub xdp: Option<Xdp>,
    pub is_up: bool,
    pub has_carrier: bool,
    /// Whether it is a veth whose other end is in another namespace.
    pub has_peer: bool,
    pub(crate) layer: Layer,
    /// The bond or the bridge that it is a port of.
    pub(crate) master: Option<u32>,
    pub(crate) traffic: Traffic,
    /// Whether it is a VXLAN device with the settings that southd needs.
    pub(crate) is_tunnel: bool,
    pub(crate) has_htb: bool,
    /// Whether its root qdisc is `noqueue`, which libvirt gives to taps.
    pub(crate) has_no_queue: bool,
    pub(crate) is_promiscuous: bool,
    /// Whether it was southd that turned promiscuous mode on.
    pub(crate) has_promiscuous_tag: bool,
}

/// A link's counters. The drops include errors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub dropped_in: u64,
    pub dropped_out: u64,
}

impl Link {
    fn parse(message: RouteNetlinkMessage) -> Option<Self> {
        let NewLink(LinkMessage { header, attributes, .. }) = message else { return None };
        let (is_up, has_carrier) =
            (header.flags.contains(LinkFlags::Up), header.flags.contains(LinkFlags::LowerUp));
        let mut link = Self { index: header.index, is_up, has_carrier, ..Self::default() };
        link.is_promiscuous = header.flags.contains(LinkFlags::Promisc);
        let reaches_out = attributes.iter().any(|it| matches!(it, LinkAttribute::LinkNetNsId(_)));
        let parent = attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Link(parent) if !reaches_out => Some(*parent),
            _ => None,
        });
        if header.flags.contains(LinkFlags::Loopback) {
            link.layer = Layer::Loopback;
        }
        for attribute in attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::IfAlias(alias) => link.alias = alias,
                LinkAttribute::Qdisc(kind) => {
                    (link.has_htb, link.has_no_queue) = (kind == "htb", kind == "noqueue")
                }
                LinkAttribute::PropList(names) => {
                    let names = names
                        .into_iter()
                        .filter_map(|it| if let Prop::AltIfName(name) = it { Some(name) } else { None });
                    link.tags = names.filter(|name| name.starts_with(TAG_PREFIX)).collect();
                    link.has_promiscuous_tag = link.tags.iter().any(|tag| tag == PROMISCUOUS_TAG);
                }
                LinkAttribute::Stats64(counts) => {
                    link.traffic = Traffic {
                        bytes_in: counts.rx_bytes,
                        bytes_out: counts.tx_bytes,
                        dropped_in: counts.rx_dropped + counts.rx_errors,
                        dropped_out: counts.tx_dropped + counts.tx_errors,
                    }
                }
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::Address(mac) => link.mac = mac.try_into().unwrap_or_default(),
                LinkAttribute::Xdp(attributes) => link.xdp = xdp::parse(&attributes),
                LinkAttribute::Controller(master) => link.master = Some(master),
                LinkAttribute::LinkInfo(infos) => {
                    link.layer = Layer::of(&infos, parent);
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
    list(netlink, query(0)).await
}

/// Like `all`, but with each link's `traffic`.
pub(crate) async fn all_counted(netlink: &Netlink) -> Result<Vec<Link>, Error> {
    list(netlink, LinkMessage::default()).await
}

async fn list(netlink: &Netlink, query: LinkMessage) -> Result<Vec<Link>, Error> {
    Ok(netlink.dump("list the links", GetLink(query)).await?.into_iter().filter_map(Link::parse).collect())
}

pub(crate) async fn get(netlink: &Netlink, index: u32) -> Result<Option<Link>, Error> {
    one(netlink, query(index)).await
}

pub(crate) async fn named(netlink: &Netlink, name: &str) -> Result<Option<Link>, Error> {
    let mut message = query(0);
    message.attributes.push(LinkAttribute::IfName(name.into()));
    one(netlink, message).await
}

async fn one(netlink: &Netlink, query: LinkMessage) -> Result<Option<Link>, Error> {
    match netlink.request("read a link", GetLink(query), 0).await {
        Err(error) if error.is_gone() => Ok(None),
        answers => Ok(answers?.into_iter().find_map(Link::parse)),
    }
}

/// The usable source addresses, with their links' indexes, in the kernel's order.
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
        // `Local` is preferred, because on a point-to-point link `Address` is the peer's.
        let address = IpNet::new(find(true).or_else(|| find(false))?, header.prefix_len).ok()?;
        (header.scope == AddressScope::Universe && !header.flags.intersects(unusable))
            .then_some((header.index, address))
    };
    let answers = netlink.dump("list the addresses", GetAddress(AddressMessage::default())).await?;
    Ok(answers.into_iter().filter_map(parse).collect())
}

/// Brings one of southd's own devices up, without an IPv6 link-local address.
pub(crate) async fn raise(netlink: &Netlink, index: u32) -> Result<(), Error> {
    let no_address = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
    let quiet = LinkUnspec::new_with_index(index)
        .append_extra_attribute(LinkAttribute::AfSpecUnspec(vec![no_address]));
    // An error is ignored: a kernel without IPv6 refuses this, and adds no link-local address anyway.
    let _ = netlink.change("", SetLink(quiet.build()), 0).await;
    let up = LinkUnspec::new_with_index(index).up().build();
    netlink.change("bring a device up", SetLink(up), 0).await
}

/// Returns those kinds of device that the kernel does not support. It tests by creating one of each, so call
/// it only in a throwaway namespace.
pub async fn unknown_kinds(kinds: &[&'static str]) -> Result<Vec<&'static str>, Error> {
    let (netlink, mut unknown) = (Netlink::open()?, Vec::new());
    for kind in kinds {
        let mut message = LinkMessage::default();
        message
            .attributes
            .push(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Other(kind.to_string()))]));
        // A supported kind may fail too, for lack of a setting, but with another error.
        let made = netlink.change("", NewLink(message), NLM_F_CREATE).await;
        unknown
            .extend(made.is_err_and(|error| error.errno() == Some(nix::libc::EOPNOTSUPP)).then_some(*kind));
    }
    Ok(unknown)
}

/// Gives a link an alternative name, or takes that away.
pub(crate) async fn set_tag(netlink: &Netlink, index: u32, tag: &str, is_wanted: bool) -> Result<(), Error> {
    let names = LinkAttribute::PropList(vec![Prop::AltIfName(tag.into())]);
    let message = LinkUnspec::new_with_index(index).append_extra_attribute(names).build();
    match is_wanted {
        true => {
            netlink
                .change("name the link", NewLinkProp(message), NLM_F_CREATE | NLM_F_EXCL | NLM_F_APPEND)
                .await
        }
        false => netlink.change("remove a name of the link", DelLinkProp(message), 0).await,
    }
}

pub(crate) async fn delete(netlink: &Netlink, index: u32) -> Result<(), Error> {
    netlink.change("delete a device", DelLink(LinkUnspec::new_with_index(index).build()), 0).await
}

pub(crate) async fn delete_named(netlink: &Netlink, name: &str) -> Result<(), Error> {
    match netlink.change("delete a device", DelLink(LinkUnspec::new_with_name(name).build()), 0).await {
        Err(error) if error.is_gone() => Ok(()),
        result => result,
    }
}
