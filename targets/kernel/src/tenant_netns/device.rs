//! The devices that connect a tenant namespace to remote sites: VLAN, GRE and xfrm interfaces. Their underlay
//! side stays in the host's namespace.

use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage::{NewLink, SetLink};
use netlink_packet_route::link::{
    InfoData, InfoGre, InfoGre6, InfoKind, InfoMacVlan, InfoVlan, InfoXfrm, LinkAttribute, LinkInfo,
    MacVlanMode,
};
use nix::libc;
use rtnetlink::LinkUnspec;
use rtnetlink::packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_EXCL};

use super::Device;
use crate::netlink::Netlink;
use crate::{Error, Namespace, link};

const IFLA_GRE_IFLAGS: u16 = 2;
const IFLA_GRE_OFLAGS: u16 = 3;
const IFLA_GRE_IKEY: u16 = 4;
const IFLA_GRE_OKEY: u16 = 5;
const IFLA_GRE_LOCAL: u16 = 6;
const IFLA_GRE_REMOTE: u16 = 7;
const IFLA_GRE_TTL: u16 = 8;
const IFLA_GRE_FLAGS: u16 = 13;
const GRE_KEY: u16 = 0x2000;
/// Leaves out IPv6's tunnel encapsulation limit option. Many routers drop packets that have it.
const IP6_TNL_F_IGN_ENCAP_LIMIT: u32 = 1;
const TTL: u8 = 64;

fn gre_settings(local: IpAddr, remote: IpAddr, key: Option<u32>) -> impl Iterator<Item = DefaultNla> {
    let bytes = |address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let mut all =
        vec![(IFLA_GRE_LOCAL, bytes(local)), (IFLA_GRE_REMOTE, bytes(remote)), (IFLA_GRE_TTL, vec![TTL])];
    if let Some(key) = key {
        all.extend([IFLA_GRE_IFLAGS, IFLA_GRE_OFLAGS].map(|kind| (kind, GRE_KEY.to_be_bytes().into())));
        all.extend([IFLA_GRE_IKEY, IFLA_GRE_OKEY].map(|kind| (kind, key.to_be_bytes().into())));
    }
    all.extend(local.is_ipv6().then(|| (IFLA_GRE_FLAGS, IP6_TNL_F_IGN_ENCAP_LIMIT.to_ne_bytes().into())));
    all.into_iter().map(|(kind, value)| DefaultNla::new(kind, value))
}

/// The device's netlink kind and settings, and the kernel module that provides it.
fn settings(device: Device) -> (InfoKind, InfoData, &'static str) {
    match device {
        // Private mode keeps two tenants on one parent link from reaching each other.
        Device::Vlan { tag: 0, .. } => {
            (InfoKind::MacVlan, InfoData::MacVlan(vec![InfoMacVlan::Mode(MacVlanMode::Private)]), "macvlan")
        }
        Device::Vlan { tag, .. } => (InfoKind::Vlan, InfoData::Vlan(vec![InfoVlan::Id(tag)]), "8021q"),
        Device::Gre { local, remote, key } => {
            let settings = gre_settings(local, remote, key);
            match local.is_ipv4() {
                true => {
                    (InfoKind::GreTun, InfoData::GreTun(settings.map(InfoGre::Other).collect()), "ip_gre")
                }
                false => {
                    (InfoKind::GreTun6, InfoData::GreTun6(settings.map(InfoGre6::Other).collect()), "ip6_gre")
                }
            }
        }
        Device::Xfrm { id } => (InfoKind::Xfrm, InfoData::Xfrm(vec![InfoXfrm::IfId(id)]), "xfrm_interface"),
    }
}

fn identity(device: Device) -> String {
    match device {
        Device::Vlan { tag: 0, .. } => "the external interface".into(),
        Device::Vlan { tag, .. } => format!("VLAN {tag}"),
        Device::Gre { local, remote, .. } => {
            format!("the GRE tunnel from {local} to {remote} with that key")
        }
        Device::Xfrm { id } => format!("the xfrm identifier {id}"),
    }
}

/// Creates the device, down, with this `index` in the namespace `netns`.
pub(super) async fn create(
    device: Device,
    host: &Netlink,
    netns: &Namespace,
    name: &str,
    index: u32,
) -> Result<(), Error> {
    let (kind, data, module) = settings(device);
    let mut message = LinkUnspec::new_with_name(name).build();
    message.attributes.push(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(kind), LinkInfo::Data(data)]));
    let into_home = LinkAttribute::NetNsFd(netns.descriptor());
    if let Device::Vlan { parent, mac, .. } = device {
        message.header.index = index;
        message.attributes.extend([
            LinkAttribute::Link(parent),
            LinkAttribute::Address(mac.into()),
            into_home.clone(),
        ]);
    } else {
        // A tunnel is created on the host and then moved. An agent that died in between has left one behind.
        link::delete_named(host, name).await?;
    }
    let explain = |error: Error| match error.errno() {
        Some(libc::EOPNOTSUPP) => Error::NoModule(module),
        Some(libc::EEXIST | libc::EBUSY) => Error::Taken(identity(device)),
        _ => error,
    };
    host.change("create its device", NewLink(message), NLM_F_CREATE | NLM_F_EXCL).await.map_err(explain)?;
    if matches!(device, Device::Vlan { .. }) {
        return Ok(());
    }
    // A tunnel's underlay side stays in the namespace where it was created.
    let mut message = LinkUnspec::new_with_name(name).build();
    message.attributes.extend([into_home, LinkAttribute::NewIfIndex(index.cast_signed())]);
    host.change("move its device", SetLink(message), 0).await
}
