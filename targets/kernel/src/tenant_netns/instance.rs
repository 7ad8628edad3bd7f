//! One existing tenant namespace, and the steps that bring it to its desired state.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::{NewLink, SetLink};
use netlink_packet_route::link::{InfoData, InfoVeth};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkVeth};
use southd_tables::kernel::PORT_ALIAS;

use super::{INSIDE, SITE_LINK_PREFIX, SiteLink, TenantNetns, routes};
use crate::filter::Priority;
use crate::netlink::Netlink;
use crate::{CLASSES, Class, Error, Hooks, Link, Namespace, Shape, address, filter, link, shape};

/// The first interface index for devices to remote sites. It is above those of the fallback devices that
/// tunnel modules create in every namespace.
const FIRST_INDEX: u32 = 100;
/// A rate, in bytes per second, that is more than any link carries.
const UNLIMITED: u64 = 1 << 37;

/// The sysctls of a tenant namespace, under `/proc/sys/net`.
const SETTINGS: [(&str, &str); 14] = [
    ("ipv4/ip_forward", "1"),
    ("ipv6/conf/all/forwarding", "1"),
    // Routing may be asymmetric: a reply may arrive by another connection than the request left by.
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
    ("ipv4/conf/all/send_redirects", "0"),
    ("ipv4/conf/default/send_redirects", "0"),
    ("ipv4/conf/default/promote_secondaries", "1"),
    // On a shared link, the namespace must not answer ARP for the addresses of its other links.
    ("ipv4/conf/all/arp_ignore", "1"),
    ("ipv4/conf/all/arp_announce", "2"),
    // Announce addresses at once, so that neighbours learn when one has moved to this gateway.
    ("ipv4/conf/default/arp_notify", "1"),
    ("ipv6/conf/default/ndisc_notify", "1"),
    ("ipv6/conf/all/accept_dad", "0"),
    ("ipv6/conf/default/accept_dad", "0"),
    ("ipv6/conf/default/disable_ipv6", "0"),
];
/// The further sysctls of a proxy's namespace. It has no privilege, and opens many connections to few servers.
const PROXY_SETTINGS: [(&str, &str); 2] =
    [("ipv4/ip_unprivileged_port_start", "0"), ("ipv4/tcp_tw_reuse", "1")];
/// Neighbour sysctls with which a dead neighbour is noticed within ten seconds.
const PROBING: [(&str, &str); 2] = [("base_reachable_time_ms", "3000"), ("delay_first_probe_time", "1")];

/// The errors in applying a tenant namespace: one for the namespace as a whole, and one for each device.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Faults {
    pub whole: Option<String>,
    pub ways: BTreeMap<String, String>,
}

/// An open tenant namespace.
pub(super) struct Instance {
    pub namespace: Arc<Namespace>,
    pub netlink: Netlink,
    /// The last state that was applied without an error.
    pub applied: Option<Arc<TenantNetns>>,
    /// Whether the kernel is assumed to still have that state.
    pub is_trusted: bool,
}

type Links = BTreeMap<String, Link>;

fn found<'a>(links: &'a Links, name: &str) -> Result<&'a Link, Error> {
    links.get(name).ok_or_else(|| Error::NoLink(name.into()))
}

impl Instance {
    fn of(namespace: Namespace) -> Result<Self, Error> {
        Ok(Self {
            netlink: namespace.netlink()?,
            namespace: Arc::new(namespace),
            applied: None,
            is_trusted: false,
        })
    }

    /// Opens the namespace that is mounted at `path`, if there is one.
    pub fn adopt(path: &std::path::Path) -> Result<Option<Self>, Error> {
        Namespace::pinned_at(path).map_err(Error::Namespace)?.map(Self::of).transpose()
    }

    pub fn create(path: &std::path::Path, mounts: &crate::Mounts) -> Result<Self, Error> {
        let namespace = Namespace::create().map_err(Error::Namespace)?;
        mounts.pin(&namespace, path).map_err(Error::Namespace)?;
        Self::of(namespace)
    }

    async fn links(&self) -> Result<Links, Error> {
        Ok(link::all(&self.netlink).await?.into_iter().map(|link| (link.name.clone(), link)).collect())
    }

    /// Deletes all its devices to remote sites.
    pub async fn empty(&self) -> Result<(), Error> {
        self.remove_devices(&self.links().await?, &BTreeMap::new()).await
    }

    async fn remove_devices(&self, links: &Links, kept: &BTreeMap<String, SiteLink>) -> Result<(), Error> {
        for name in
            links.keys().filter(|name| name.starts_with(SITE_LINK_PREFIX) && !kept.contains_key(*name))
        {
            link::delete_named(&self.netlink, name).await?;
        }
        Ok(())
    }

    /// Brings the namespace to the desired state. `host` is a netlink socket in the host's namespace.
    pub async fn apply(
        &self,
        host: &Netlink,
        name: &str,
        netns: &TenantNetns,
        hooks: Hooks<'_>,
    ) -> Result<Faults, Error> {
        self.namespace.set(SETTINGS.map(|(name, value)| (name.into(), value)))?;
        let (mut links, changes) = (self.links().await?, host.changes());
        self.remove_devices(&links, &netns.ways).await?;
        let port = self.join(host, name, netns, &links).await?;
        if let Some(nic) = &netns.nic {
            self.namespace.set(PROXY_SETTINGS.map(|(name, value)| (name.into(), value)))?;
            let alias = format!("{PORT_ALIAS}{nic}");
            if !port.alias.starts_with(&alias) {
                crate::alias::write(host, port.index, &alias).await?;
            }
        }
        let hooks = if netns.nic.is_some() { Hooks::default() } else { hooks };
        let mut faults = self.create_devices(host, netns, &links).await;
        if host.changes() != changes {
            links = self.links().await?;
        }
        let (addresses, inside) = (link::addresses(&self.netlink).await?, found(&links, INSIDE)?);
        let attached = filter::read(&self.netlink, inside.index, Priority::Main).await?.own;
        if attached != hooks.ids() {
            filter::write(&self.netlink, inside.index, Priority::Main, attached, hooks).await?;
        }
        let loopback = found(&links, "lo")?;
        self.set_up(loopback, loopback.mtu, &addresses, &netns.on_loopback, None).await?;
        self.set_up(inside, netns.mtu, &addresses, &netns.addresses, inbound(netns, &links)).await?;
        for (name, way) in &netns.ways {
            let Some(link) = links.get(name) else { continue };
            let probing = ["ipv4", "ipv6"]
                .map(|family| PROBING.map(|(key, value)| (format!("{family}/neigh/{name}/{key}"), value)));
            let probing =
                self.namespace.set(probing.into_iter().flatten().filter(|_| !way.neighbours.is_empty()));
            let result =
                self.set_up(link, way.mtu, &addresses, &way.addresses, way.outbound.map(Shape::at)).await;
            faults.ways.extend(result.and(probing).err().map(|error| (name.clone(), error.to_string())));
        }
        for (link, error) in routes::apply(&self.namespace, &self.netlink, netns, &links).await? {
            match link.as_str() {
                INSIDE => faults.whole.get_or_insert(error.to_string()),
                _ => faults.ways.entry(link).or_insert(error.to_string()),
            };
        }
        set_mtu(host, &port, netns.mtu).await?;
        if netns.is_open && !port.is_up {
            link::raise(host, port.index).await?;
        }
        Ok(faults)
    }

    /// Returns the host's end of the veth pair. It creates the pair again unless both ends exist with the
    /// right MAC.
    async fn join(
        &self,
        host: &Netlink,
        name: &str,
        netns: &TenantNetns,
        links: &Links,
    ) -> Result<Link, Error> {
        if let Some(port) =
            link::named(host, name).await?.filter(|_| links.get(INSIDE).is_some_and(|it| it.mac == netns.mac))
        {
            return Ok(port);
        }
        link::delete_named(&self.netlink, INSIDE).await?;
        link::delete_named(host, name).await?;
        let peer = LinkUnspec::new_with_name(INSIDE)
            .setns_by_fd(self.namespace.descriptor())
            .address(netns.mac.into());
        let pair = LinkMessageBuilder::<LinkVeth>::new(name, INSIDE);
        let pair = pair.set_info_data(InfoData::Veth(InfoVeth::Peer(peer.build()))).down().build();
        host.change("create its port", NewLink(pair), NLM_F_CREATE | NLM_F_EXCL).await?;
        link::named(host, name).await?.ok_or_else(|| Error::NoLink(name.into()))
    }

    async fn create_devices(&self, host: &Netlink, netns: &TenantNetns, links: &Links) -> Faults {
        let mut faults = Faults::default();
        let free = (FIRST_INDEX..).filter(|index| links.values().all(|link| link.index != *index));
        for ((name, way), index) in netns.ways.iter().filter(|(name, _)| !links.contains_key(*name)).zip(free)
        {
            let created = super::device::create(way.device, host, &self.namespace, name, index).await;
            faults.ways.extend(created.err().map(|error| (name.clone(), error.to_string())));
        }
        faults
    }

    /// Sets a link's MTU, addresses and shaping, and brings it up. The addresses come first, so that it
    /// announces them.
    async fn set_up(
        &self,
        link: &Link,
        mtu: u32,
        held: &[(u32, IpNet)],
        addresses: &BTreeSet<IpNet>,
        shape: Option<Shape>,
    ) -> Result<(), Error> {
        set_mtu(&self.netlink, link, mtu).await?;
        let addressed = address::apply(&self.netlink, link.index, held, addresses).await;
        if shape.is_some() || link.has_htb {
            let (held, wanted) = (
                shape::read(&self.netlink, link.index).await?,
                shape.as_ref().map(crate::shape::held).unwrap_or_default(),
            );
            if held != wanted {
                shape::write(&self.netlink, link.index, &held, &wanted).await?;
            }
        }
        if !link.is_up && link.mac == [0; 6] {
            // A tunnel gets no link-local address. It needs none, and announcing one would trigger the
            // tunnel's setup.
            link::raise(&self.netlink, link.index).await?;
        } else if !link.is_up {
            self.netlink
                .change("bring a device up", SetLink(LinkUnspec::new_with_index(link.index).up().build()), 0)
                .await?;
        }
        addressed
    }
}

async fn set_mtu(netlink: &Netlink, link: &Link, mtu: u32) -> Result<(), Error> {
    if link.mtu == mtu {
        return Ok(());
    }
    netlink.change("set an MTU", SetLink(LinkUnspec::new_with_index(link.index).mtu(mtu).build()), 0).await
}

/// The shaping of inbound traffic: one class for each device that has a limit, and one for all other packets.
fn inbound(netns: &TenantNetns, links: &Links) -> Option<Shape> {
    let class = |(name, way): (&String, &SiteLink)| {
        Some((u16::try_from(links.get(name)?.index).ok()?, Class::at(way.inbound?)))
    };
    let mut shape = Shape::at(UNLIMITED);
    shape.classes.extend(netns.ways.iter().filter_map(class).filter(|(number, _)| CLASSES.contains(number)));
    (shape.classes.len() > 1).then_some(shape)
}
