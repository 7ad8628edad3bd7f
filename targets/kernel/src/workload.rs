//! Creates ports for workloads: a veth pair for a container, or a tap for a VM. A new port is down, and
//! already has its alias.

use std::fs::OpenOptions;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::path::Path;

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::{DelQueueDiscipline, NewLink, NewRoute, SetLink};
use netlink_packet_route::address::AddressFlags;
use netlink_packet_route::link::{InfoData, InfoVeth};
use netlink_packet_route::route::{RouteAttribute, RouteProtocol};
use netlink_packet_route::tc::{TcHandle, TcMessage};
use nix::libc;
use rtnetlink::packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkVeth};

use crate::netlink::Netlink;
use crate::{Error, Link, Namespace, address, link, route};

/// The prefix of a container's port. A hash makes up the rest of the name.
pub const CONTAINER_PREFIX: &str = "sdct";

/// The settings of a container's interface.
pub struct Guest<'a> {
    pub mac: [u8; 6],
    pub mtu: u32,
    pub addresses: &'a [IpNet],
    /// The next hops of its default routes.
    pub routers: &'a [IpAddr],
}

/// A container's network namespace, and the name of one interface in it.
pub struct Container {
    namespace: Namespace,
    interface: String,
}

async fn find(netlink: &Netlink, name: &str) -> Result<Link, Error> {
    link::named(netlink, name).await?.ok_or_else(|| Error::NoLink(name.into()))
}

async fn name_port(netlink: &Netlink, port: &str, alias: &str) -> Result<(), Error> {
    crate::alias::write(netlink, find(netlink, port).await?.index, alias).await
}

impl Container {
    pub fn open(path: &Path, interface: &str) -> Result<Self, Error> {
        let found = Namespace::pinned_at(path).ok().flatten().filter(|it| it.within(|| ()).is_ok());
        let namespace = found.ok_or_else(|| Error::NoNamespace(path.into()))?;
        Ok(Self { namespace, interface: interface.into() })
    }

    /// Connects the container to the host with a veth pair.
    pub async fn plug(&self, port: &str, alias: &str) -> Result<(), Error> {
        let peer =
            LinkUnspec::new_with_name(&self.interface).setns_by_fd(self.namespace.descriptor()).build();
        let pair = LinkMessageBuilder::<LinkVeth>::new(port, &self.interface);
        let pair = pair.set_info_data(InfoData::Veth(InfoVeth::Peer(peer))).down().build();
        let netlink = Netlink::open()?;
        netlink.change("create the veth pair", NewLink(pair), NLM_F_CREATE | NLM_F_EXCL).await?;
        name_port(&netlink, port, alias).await
    }

    pub async fn configure(&self, guest: &Guest<'_>) -> Result<(), Error> {
        // Router advertisements are turned off, as everything is configured here. If /proc/sys is read-only
        // they stay on, which is harmless.
        let _ = self.namespace.set([(format!("ipv6/conf/{}/accept_ra", self.interface), "0")]);
        let netlink = self.namespace.netlink()?;
        let index = find(&netlink, &self.interface).await?.index;
        let settings = LinkUnspec::new_with_index(index).address(guest.mac.into()).mtu(guest.mtu).up();
        netlink.change("set up the container's interface", SetLink(settings.build()), 0).await?;
        for own in guest.addresses {
            address::add(&netlink, index, *own, AddressFlags::empty()).await?;
        }
        for router in guest.routers {
            let mut message = route::own(router.is_ipv4());
            message.header.protocol = RouteProtocol::Static;
            message.attributes = vec![RouteAttribute::Gateway((*router).into()), RouteAttribute::Oif(index)];
            netlink.change("add the default route", NewRoute(message), NLM_F_CREATE | NLM_F_APPEND).await?;
        }
        Ok(())
    }

    /// Reads the container's interface and its addresses.
    pub async fn read(&self) -> Result<(Link, Vec<IpNet>), Error> {
        let netlink = self.namespace.netlink()?;
        let link = find(&netlink, &self.interface).await?;
        let addresses =
            link::addresses(&netlink).await?.into_iter().filter(|(index, _)| *index == link.index);
        Ok((link.clone(), addresses.map(|(_, address)| address).collect()))
    }
}

/// Creates a persistent tap device.
pub async fn make_tap(port: &str, alias: &str, is_multi_queue: bool) -> Result<(), Error> {
    let make = || {
        let file = OpenOptions::new().read(true).write(true).open("/dev/net/tun")?;
        // `struct ifreq`: a name, then a union that begins with the flags.
        let mut request = [0u8; size_of::<libc::ifreq>()];
        let name = Some(port.as_bytes()).filter(|name| name.len() < libc::IFNAMSIZ);
        request[..port.len().min(libc::IFNAMSIZ)]
            .copy_from_slice(name.ok_or(io::Error::other("its name is too long"))?);
        let queues = if is_multi_queue { libc::IFF_MULTI_QUEUE } else { 0 };
        let flags = libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR | libc::IFF_TUN_EXCL | queues;
        request[libc::IFNAMSIZ..][..2].copy_from_slice(&(flags as u16).to_ne_bytes());
        // SAFETY: the first call gets a buffer of the size that it reads and writes, and the second a number.
        let has_failed = unsafe {
            libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) != 0
                || libc::ioctl(file.as_raw_fd(), libc::TUNSETPERSIST, 1 as libc::c_ulong) != 0
        };
        if has_failed { Err(io::Error::last_os_error()) } else { Ok(()) }
    };
    make().map_err(|source| Error::Netlink { action: "create the tap", source })?;
    name_port(&Netlink::open()?, port, alias).await
}

/// Removes the root and ingress qdiscs of a port that is down, such as libvirt's.
pub async fn clear_qdiscs(port: &str) -> Result<(), Error> {
    let netlink = Netlink::open()?;
    let index = find(&netlink, port).await?.index;
    for parent in [TcHandle::ROOT, TcHandle::INGRESS] {
        let mut message = TcMessage::with_index(index.cast_signed());
        message.header.parent = parent;
        match netlink.change("remove a qdisc", DelQueueDiscipline(message), 0).await {
            // The port has only its default qdisc there, or none.
            Err(error) if matches!(error.errno(), Some(libc::ENOENT | libc::EINVAL)) => {}
            result => result?,
        }
    }
    Ok(())
}

/// Gives a port an alternative name, unless it has that.
pub async fn tag_port(port: &Link, tag: &str) -> Result<(), Error> {
    match port.tags.iter().any(|own| own == tag) {
        true => Ok(()),
        false => link::set_tag(&Netlink::open()?, port.index, tag, true).await,
    }
}

/// The names of the ports that have an alternative name with this prefix.
pub async fn ports_tagged(prefix: &str) -> Result<Vec<String>, Error> {
    let links = link::all(&Netlink::open()?).await?.into_iter();
    Ok(links
        .filter(|link| link.tags.iter().any(|tag| tag.starts_with(prefix)))
        .map(|link| link.name)
        .collect())
}

pub async fn find_port(port: &str) -> Result<Option<Link>, Error> {
    link::named(&Netlink::open()?, port).await
}

/// Brings a port up, without an IPv6 link-local address.
pub async fn raise_port(port: &str, mtu: Option<u32>) -> Result<(), Error> {
    let netlink = Netlink::open()?;
    let index = find(&netlink, port).await?.index;
    if let Some(mtu) = mtu {
        netlink
            .change("set the port's MTU", SetLink(LinkUnspec::new_with_index(index).mtu(mtu).build()), 0)
            .await?;
    }
    link::raise(&netlink, index).await
}

/// Deletes a port. It is no error if there is none.
pub async fn delete_port(port: &str) -> Result<(), Error> {
    link::delete_named(&Netlink::open()?, port).await
}
