//! The messages by which nodes tell each other who holds shared addresses, and the sockets for them.
//!
//! A message is one UDP datagram of JSON between two nodes' provider addresses. Like a tunnel packet, it is believed
//! because of its source address.

use std::collections::HashSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::Poll;

use serde::{Deserialize, Serialize};
use southd_protocol::goal::Goal;
use southd_protocol::{Kind, ResourceRef, size};
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

use super::table::Announcement;

/// The port of hosts and gateways. A MUX has the next, because it may share its address with a host.
const PORT: u16 = 7643;
/// The most bytes of items in one message, so that it fits IPv6's minimum MTU.
const ITEM_BYTES: usize = 1100;

/// A later release may add members, and the others are optional.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Message {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub announcements: Vec<Announcement>,
    /// Networks, each with the sender's digest of its holders. A receiver whose own differs answers with all that it knows.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub digests: Vec<(ResourceRef, u64)>,
}

/// Splits items into messages that each fit a datagram.
pub(super) fn encode<T: Serialize>(
    items: impl IntoIterator<Item = T>,
    wrap: fn(Vec<T>) -> Message,
) -> Vec<Vec<u8>> {
    let (mut batches, mut room) = (Vec::<Vec<T>>::new(), 0);
    for item in items {
        let bytes = size::bytes(&item) + 1;
        match batches.last_mut().filter(|_| bytes <= room) {
            Some(batch) => batch.push(item),
            None => (_, room) = (batches.push_mut(vec![item]), ITEM_BYTES),
        }
        room = room.saturating_sub(bytes);
    }
    batches.into_iter().filter_map(|batch| serde_json::to_vec(&wrap(batch)).ok()).collect()
}

fn port_of(node: &ResourceRef) -> u16 {
    PORT + u16::from(node.kind == Kind::LoadBalancerMuxes)
}

/// A socket on each of this node's provider addresses.
#[derive(Default)]
pub(super) struct Peers {
    sockets: Vec<(IpAddr, UdpSocket)>,
    /// The addresses of all nodes. No other sender is heard.
    known: HashSet<IpAddr>,
}

impl Peers {
    /// Listens on exactly these addresses. Returns whether it has opened a socket.
    pub fn listen(&mut self, node: &ResourceRef, addresses: &[IpAddr]) -> io::Result<bool> {
        self.sockets.retain(|(address, _)| addresses.contains(address));
        let (before, mut result) = (self.sockets.len(), Ok(()));
        for address in addresses {
            if self.sockets.iter().all(|(open, _)| open != address) {
                let socket = std::net::UdpSocket::bind((*address, port_of(node))).and_then(|socket| {
                    socket.set_nonblocking(true)?;
                    UdpSocket::from_std(socket)
                });
                let named = |error| {
                    io::Error::other(format!("UDP {}: {error}", SocketAddr::new(*address, port_of(node))))
                };
                result =
                    result.and(socket.map(|socket| self.sockets.push((*address, socket))).map_err(named));
            }
        }
        result.map(|()| self.sockets.len() > before)
    }

    pub fn is_listening(&self) -> bool {
        !self.sockets.is_empty()
    }

    pub fn follow_goal(&mut self, goal: &Goal) {
        let nodes = [Kind::Servers, Kind::Gateways, Kind::LoadBalancerMuxes]
            .into_iter()
            .flat_map(|kind| goal.of_kind(kind));
        self.known = nodes.flat_map(|node| goal.addresses_of_node(&node.reference)).collect();
    }

    /// Where another node listens. Both ends choose IPv4 if both have it.
    pub fn address_of(&self, goal: &Goal, node: &ResourceRef) -> Option<SocketAddr> {
        let usable =
            goal.addresses_of_node(node).into_iter().filter(|address| self.socket_like(*address).is_some());
        Some(SocketAddr::new(usable.min_by_key(IpAddr::is_ipv6)?, port_of(node)))
    }

    fn socket_like(&self, other: IpAddr) -> Option<&UdpSocket> {
        self.sockets.iter().find(|(own, _)| own.is_ipv4() == other.is_ipv4()).map(|(_, socket)| socket)
    }

    /// Sends datagrams without waiting. One that is lost is made up for when the digests are next compared.
    pub fn send(&self, datagrams: &[Vec<u8>], to: SocketAddr) {
        for (socket, datagram) in self.socket_like(to.ip()).into_iter().cycle().zip(datagrams) {
            let _ = socket2::SockRef::from(socket).send_to(datagram, &to.into());
        }
    }

    /// Waits for a datagram, and gives its message unless that is unreadable or from no node. It is cancel safe.
    pub async fn receive(&self) -> Option<(Message, SocketAddr)> {
        std::future::poll_fn(|context| {
            let mut bytes = [0; 2048];
            let mut buffer = ReadBuf::new(&mut bytes);
            for (_, socket) in &self.sockets {
                if let Poll::Ready(from) = socket.poll_recv_from(context, &mut buffer) {
                    let from = from.ok().filter(|from| self.known.contains(&from.ip()));
                    return Poll::Ready(
                        from.and_then(|from| Some((serde_json::from_slice(buffer.filled()).ok()?, from))),
                    );
                }
            }
            Poll::Pending
        })
        .await
    }
}
