//! A network namespace of the agent's own, joined to the machine by one veth pair. It ends with the process.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{NewAddress, NewLink, SetLink};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{InfoData, InfoVeth};
use nix::sched::{CloneFlags, setns, unshare};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkVeth};

use crate::netlink::Netlink;
use crate::{Error, link};

/// The machine's end of the pair.
pub const SERVICE_NAME: &str = "southd-service";
const INSIDE_NAME: &str = "service";
const OWN_NAMESPACE: &str = "/proc/thread-self/ns/net";

pub struct Annex {
    inside: File,
    outside: File,
}

impl Annex {
    /// The machine's end is left down, so that no packet arrives before its program is there.
    pub(crate) async fn create(netlink: &Netlink, addresses: &[IpNet]) -> Result<Self, Error> {
        let outside = File::open(OWN_NAMESPACE).map_err(Error::Namespace)?;
        let made = std::thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .map_err(io::Error::from)
                .and_then(|()| File::open(OWN_NAMESPACE))
        });
        let inside =
            made.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map_err(Error::Namespace)?;
        let annex = Self { inside, outside };

        // With no neighbours to ask for, every alias is on the link at once.
        let peer =
            LinkUnspec::new_with_name(INSIDE_NAME).setns_by_fd(annex.inside.as_raw_fd()).arp(false).build();
        let pair = LinkMessageBuilder::<LinkVeth>::new(SERVICE_NAME, INSIDE_NAME);
        let pair = pair.set_info_data(InfoData::Veth(InfoVeth::Peer(peer))).arp(false).down().build();
        netlink.change("create the service link", NewLink(pair), NLM_F_CREATE | NLM_F_EXCL).await?;

        let netlink = annex.within(Netlink::open).map_err(Error::Namespace)??;
        let found = link::all(&netlink).await?.into_iter().find(|link| link.name == INSIDE_NAME);
        let index = found.ok_or_else(|| Error::NoLink(INSIDE_NAME.into()))?.index;
        netlink
            .change("bring the service link up", SetLink(LinkUnspec::new_with_index(index).up().build()), 0)
            .await?;
        for address in addresses {
            let mut message = AddressMessage::default();
            let family = if address.addr().is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
            (message.header.family, message.header.prefix_len) = (family, address.prefix_len());
            (message.header.index, message.header.flags) = (index, AddressHeaderFlags::Nodad);
            message.attributes.push(AddressAttribute::Local(address.addr()));
            let added = netlink.change("address the service link", NewAddress(message), NLM_F_CREATE).await;
            // A kernel without IPv6 fails only the probes that need it, each with its own cause.
            if family == AddressFamily::Inet {
                added?;
            }
        }
        Ok(annex)
    }

    /// Runs `open` inside. The sockets that it opens stay there.
    pub fn within<T>(&self, open: impl FnOnce() -> T) -> io::Result<T> {
        setns(&self.inside, CloneFlags::CLONE_NEWNET)?;
        let opened = open();
        setns(&self.outside, CloneFlags::CLONE_NEWNET)
            .expect("a thread that could leave its namespace can return");
        Ok(opened)
    }
}
